"""The options of `solve` that go beyond a plain gain."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

import rhpg_jax as rhpg
from tests.helpers import ROOT

CASES = ROOT / "tests/cases"


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ((CASES / "feedthrough.json", "--outputs"), "D is not zero"),
        ((CASES / "workspace_P_is_continuous.mat",), "P solves the continuous Riccati equation"),
        (("run.csv",), "rhpg-jax fit FILE"),
        (("scalar", "--D", 0), "--D needs --outputs"),
        (("scalar", "--order", "auto"), "--order needs --method identify"),
        (("scalar", "--outputs", 1, "--method", "identify", "--order", 1, "--window", 3), "cannot go with --order"),
        (("scalar", "--gamma", 2), "has no G"),
        (("scalar", "--G", 1, "--gamma", 2, "--outputs", 1), "cannot go with --outputs"),
        (("two-state", "--G", "[[1, 0]]", "--gamma", 2), "G has shape (1, 2)"),
        (("scalar", "--limits", 1, "-1e3"), "1 is not below -1000"),
        (("scalar", "--limits", 0, 1, "--limits", 0, 2), "the plant has 1 input."),
        (("scalar", "--out", "gain.c"), "must end in"),
    ],
)
def test_refusals(cli, arguments, complaint):
    Path("run.csv").write_text("t;u;y\n0;1;0,5\n1;0;0,7\n")
    assert complaint in cli("solve", *arguments, status=2)


def test_limits_reach_the_header_and_the_file_and_a_thin_margin_is_told(cli):
    report = cli("solve", "scalar", "--limits", "-inf", 2.5, "--out", "gain.h", "--out", "gain.npz", "--json")
    controller = rhpg.load_result("gain.npz").controller
    inputs = [controller.step(controller.reset(), x)[1].item() for x in (-1.0, 1.0)]
    np.testing.assert_allclose(inputs, [2.5, -report["K"][0][0]])
    assert report["limits"] == [[None, 2.5]] and "2.5" in Path("gain.h").read_text()
    # The loop is 0.33 K / (z - 5), and its disk margin is the least of 2 |1 + L| / |1 - L| over the unit circle.
    loop = 0.33 * report["K"][0][0] / (np.exp(1j * np.linspace(0, np.pi, 1001)) - 5)
    assert report["disk_margin"] == pytest.approx(np.min(2 * np.abs((1 + loop) / (1 - loop))), rel=1e-3)
    assert "thin" in report["warnings"][0] and "warning: The disk margin" in cli.errors


@pytest.mark.slow
def test_a_tolerance_reaches_the_methods_that_hold_one_gain(cli):
    options = ("--method", "discount-annealing", "--steps", 2000, "--json")
    assert cli("solve", "two-state", *options, "--tolerance", 1e-14, status=1)["status"] == "inaccurate"


@pytest.mark.slow
def test_the_worst_case(cli):
    A, B = np.array([[2.0, 1], [1, 1]]), np.array([[1.0, 0], [1, 1]])
    Path("game.json").write_text(json.dumps({"A": A.tolist(), "B": B.tolist(), "Q": 1, "R": 1, "G": 1}))
    both, weight = np.hstack([B, np.eye(2)]), np.diag([1, 1, -(2.549**2), -(2.549**2)])
    P = scipy.linalg.solve_discrete_are(A, both, np.eye(2), weight)
    expected = np.linalg.solve(weight + both.T @ P @ both, both.T @ P @ A)

    report = cli("solve", "game.json", "--gamma", 2.549, "--json", "--plot", "game.png")
    np.testing.assert_allclose(report["K"] + report["K_disturbance"], expected, atol=1e-6)
    np.testing.assert_allclose(report["K_optimal"], expected[:2], atol=1e-9)
    assert report["worst_case_gain"] == pytest.approx(2.42, abs=0.005)

    text = cli("solve", "game.json", "--gamma", 2, "--out", "game.h", "--plot", "unmet.png", status=1)
    assert "gamma_too_small" in text and "game.h is not written" in cli.errors and not Path("game.h").exists()

    found = cli("solve", "game.json", "--G", "G", "--json")
    assert found["gamma"] == pytest.approx(1.1 * 2.317, rel=0.03) and found["worst_case_gain"] < found["gamma"]


@pytest.mark.slow
def test_an_order_gives_an_lqg_controller(cli):
    options = "--method", "identify", "--order", "auto", "--out", "lqg.h", "--out", "lqg.npz", "--plot", "lqg.png"
    report = cli("solve", CASES / "feedthrough.json", "--outputs", "--D", 0, *options, "--json")
    assert report["window"] is None and "Kalman" in report["convention"] and "Kalman" in Path("lqg.h").read_text()
    plant, (A, B, C, D) = (
        json.loads((CASES / "feedthrough.json").read_text()),
        rhpg.load_result("lqg.npz").controller.state_space(),
    )
    own_A, own_B, own_C = (np.array(plant[name]) for name in "ABC")
    loop = np.block([[own_A + own_B @ D @ own_C, own_B @ C], [B @ own_C, A]])
    assert np.abs(np.linalg.eigvals(loop)).max() == pytest.approx(report["spectral_radius"])
    assert report["spectral_radius"] < 1


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [("--gamma", 4.6), ()], ids=["given", "found"])
def test_a_game_gets_the_horizon_that_it_needs_and_its_file_the_sample_time(cli, gamma):
    Path("plant.json").write_text(json.dumps({"A": 0.9, "B": 0.2, "Q": 1, "R": 1, "dt": 0.1}))
    options = "--G", 1, *gamma, "--method", "two-point", "--steps", 2000, "--out", "gain.npz", "--json"
    report = cli("solve", "plant.json", *options)
    B, R = np.array([[0.2, 1]]), np.diag([1, -(report["gamma"] ** 2)])
    P = scipy.linalg.solve_discrete_are([[0.9]], B, [[1]], R)
    np.testing.assert_allclose(report["K"], np.linalg.solve(R + B.T @ P @ B, 0.9 * B.T @ P)[:1], rtol=0.01)
    assert report["worst_case_gain"] < report["gamma"]
    assert json.loads(str(np.load("gain.npz")["about"]))["notes"]["dt"] == 0.1


@pytest.mark.slow
def test_an_order_serves_a_plant_with_more_states_than_a_fitted_cost_allows(cli):
    first = np.eye(1, 110)
    np.savez("plant.npz", A=0.5 * np.eye(110), B=first.T, C=first, Q=first.T @ first, R=1, dt=1)
    assert cli("solve", "plant.npz", "--outputs", "--method", "identify", "--order", 1, "--json")["ok"]
