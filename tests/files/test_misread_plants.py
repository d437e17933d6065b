"""A file's D, MATLAB's numbers, and the results of an earlier design: each can make a plant mean something else."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.signal

import rhpg_jax as rhpg
from rhpg_jax._files.plants import load_named_plant
from tests.helpers import ROOT, optimal_gain

pytestmark = pytest.mark.filterwarnings("error")

CASES = ROOT / "tests/cases"
A, B, C = np.array([[0.0, 1], [3, -0.4]]), np.array([[0.0], [2]]), np.array([[1.0, 0]])
PLANT = {"A": A, "B": B, "Q": np.eye(2), "R": 1.0}
P = scipy.linalg.solve_continuous_are(A, B, np.eye(2), 1)
AD, BD, *_ = scipy.signal.cont2discrete((A, B, C, 0), 0.1)


@pytest.fixture(params=[".mat", ".npz"])
def save(request, tmp_path):
    def write(variables):
        path = tmp_path / f"plant{request.param}"
        scipy.io.savemat(path, variables) if request.param == ".mat" else np.savez(path, **variables)
        return path

    return write


def read(source, discretize=None, **roles):
    return load_named_plant(source, roles, discretize, lambda _: None)


def test_a_number_in_a_mat_file_multiplies_the_identity(save):
    np.testing.assert_allclose(optimal_gain(rhpg.load_plant(CASES / "scalar_Q.mat")), [[1.73547, 2.05197]], rtol=3e-6)
    path = save({"A": AD, "B": np.eye(2), "Q": 2, "Rw": 3, "S": 0, "Qf": 5, "E": 2})
    problem = rhpg.load_plant(path, R="Rw", E="E")
    np.testing.assert_array_equal([problem.Q, problem.R, problem.terminal], np.multiply.outer([2, 3, 5], np.eye(2)))
    np.testing.assert_allclose(problem.A, AD / 2, rtol=1e-6)


def test_the_solution_of_lqr_proves_continuous_time():
    path = CASES / "workspace_P_is_continuous.mat"
    with pytest.raises(ValueError, match=r"continuous time.*P solves the continuous Riccati equation.*--discretize"):
        rhpg.load_plant(path)
    np.testing.assert_allclose(optimal_gain(rhpg.load_plant(path, discretize=0.01)), [[3.26913, 1.86141]], rtol=3e-6)


@pytest.mark.parametrize("design", [{"X": P}, {"riccati": P, "Ts": 0.1}, {"K": B.T @ P}, {"F": -B.T @ P}])
@pytest.mark.parametrize("weights", [{}, {"Q": 7}])
def test_any_result_of_lqr_proves_it_under_any_name(save, design, weights):
    with pytest.raises(ValueError, match="continuous time"):
        rhpg.load_plant(save(PLANT | design), **weights)


def test_other_matrices_prove_nothing(save):
    assert not read(save(PLANT | {"P": 1.01 * P, "K": B.T @ P + 0.01})).continuous
    assert not read(save(PLANT | {"P": P, "discrete": True})).continuous
    assert not read(save({"A": 1, "B": 1, "Q": 3, "R": 1, "limit": 3})).continuous  # 3 solves the continuous equation


def test_the_solution_of_dlqr_shows_discrete_time(save):
    path = save(PLANT | {"A": AD, "B": BD, "P": scipy.linalg.solve_discrete_are(AD, BD, np.eye(2), 1)})
    assert read(path).reason == "P solves the discrete Riccati equation"
    with pytest.warns(UserWarning, match="though P solves the discrete"):
        rhpg.load_plant(path, discretize=0.1)


@pytest.mark.parametrize(
    ("variables", "roles", "name"),
    [
        ({"C": C, "D": -0.05}, {"C": None}, "D"),
        ({"c": C, "d": -0.05}, {"C": None}, "d"),
        ({"C": C, "D": 0, "Cd": C, "Dd": 1}, {"C": "Cd"}, "Dd"),
        ({"B2": BD, "C2": C, "D21": 0, "D22": 1}, {"B": "B2", "C": "C2"}, "D22"),
        ({"H": np.eye(2), "D": [[0], [1]]}, {"C": "H"}, "D"),
    ],
)
def test_a_feedthrough_is_refused_until_it_is_subtracted(save, variables, roles, name):
    path = save(PLANT | {"A": AD, "B": BD} | variables)
    with pytest.raises(ValueError, match=f"^{name} is not zero.*--D 0"):
        read(path, **roles)
    assert "C" in read(path, D=0, **roles).extras
    assert not read(path).warnings  # feedback on the state does not meet D


def test_the_feedthrough_of_a_system_object(tmp_path):
    matio = pytest.importorskip("matio")
    from matio.utils.matclass import MatlabOpaque

    data = MatlabOpaque({"a": AD, "b": BD, "c": C, "d": 0.5, "Ts": 0.1}, "ltipack.ssdata")
    matio.save_to_mat(tmp_path / "ss.mat", {"sys": MatlabOpaque({"Data_": data}, "ss")}, version="v7")
    with pytest.raises(ValueError, match=r"sys\.D is not zero"):
        read(tmp_path / "ss.mat", Q=1, R=1, C=None)


def test_what_is_left_out_of_the_plant_gets_a_warning(save):
    plant = PLANT | {"A": AD, "B": BD}
    assert "D is ignored" in read(save(plant | {"D": 1}), C=[[1, 0]]).warnings[0]
    assert "InputDelay is ignored" in read(save(plant | {"InputDelay": 3})).warnings[0]
    assert not read(save(plant | {"C": C, "D": 0, "delay": 0}), C=None).warnings


@pytest.mark.parametrize("G", [np.array([0.5, 1.0]), 2.0])
def test_a_disturbance_is_sampled_as_an_input_is(save, G):
    plant = read(
        save(PLANT | {"A": 2 * A, "B": 2 * B, "G": np.reshape(G, (-1, 1)) if np.ndim(G) else G}), 0.1, E=2, G=None
    )
    matrix = G[:, None] if np.ndim(G) else G * np.eye(2)
    np.testing.assert_allclose(plant.extras["G"], scipy.signal.cont2discrete((A, matrix / 2, C, 0), 0.1)[1])
    assert "G" not in read(save(PLANT | {"g": 9.81}), G=None).extras
