"""The Riccati reference, and the checks that it shares with LQR and the command line."""

import json

import jax
import jax.test_util
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given

import rhpg_jax as rhpg
from rhpg_jax import Status
from tests.helpers import DI, KEY, errors, matrices, radius, random_plant, relative_errors, scipy_optimum, seeds
from tests.plant_cases import GOOD, REFUSED, TRACED_FAULTS

pytestmark = pytest.mark.float64


def test_the_papers_values():
    solution = rhpg.dare(5, 0.33, 1, 1)
    assert (solution.K[0, 0], solution.P[0, 0]) == pytest.approx((14.5482, 221.4271), abs=5e-5)
    assert np.linalg.norm(rhpg.dare(*matrices(rhpg.load_plant("two-state"))).P, 2) == pytest.approx(15.38, abs=5e-3)


@pytest.mark.parametrize("case", GOOD)
def test_plants_as_people_have_them(case):
    plant, gain, tolerance = GOOD[case]
    solution = rhpg.dare(*plant)  # test_cli.py puts the same cases through LQR and solve
    assert solution.ok
    np.testing.assert_allclose(solution.K, [gain], atol=tolerance)


def test_cost_matrices_of_the_special_cases():
    np.testing.assert_allclose(rhpg.dare(2, 1, 0, 1).P, [[3]])
    np.testing.assert_allclose(rhpg.dare([[0, 1], [0, 0]], DI[1], 1, 1).P, np.diag([1, 2]), atol=1e-12)


@pytest.mark.parametrize("entry", [rhpg.dare, rhpg.LQR])
@pytest.mark.parametrize("case", REFUSED)
def test_refusals_name_the_cause(entry, case):
    plant, complaint = REFUSED[case]
    with pytest.raises(ValueError, match=complaint):
        entry(*plant)


def learn(*plant):
    return rhpg.solve(rhpg.LQR(*plant), rhpg.LeastSquares(), KEY)


@pytest.mark.parametrize("entry", [rhpg.dare, pytest.param(learn, marks=pytest.mark.slow)])
def test_traced_faults_come_back_as_a_status(entry):
    cases = [(*DI, np.eye(2), [[1]]), *(plant for plant, _ in TRACED_FAULTS)]
    batch = [np.array(column, float) for column in zip(*cases, strict=True)]
    expected = [Status.OK, *(status for _, status in TRACED_FAULTS)]
    assert jax.jit(jax.vmap(entry))(*batch).status.tolist() == expected


@given(seeds)
def test_faults_stay_faults_in_other_coordinates(seed):
    T = scipy.linalg.expm(np.random.default_rng(seed).normal(size=(2, 2)))
    inverse = np.linalg.inv(T)
    for A, B, Q in [(*DI, np.diag([0, 1])), (np.diag([2, 0.5]), DI[1], np.eye(2))]:
        assert not jax.jit(rhpg.dare)(T @ A @ inverse, T @ B, inverse.T @ Q @ inverse, np.eye(1)).ok


@given(seeds)
def test_agrees_with_scipy_in_any_units_and_at_any_scale(seed):
    A, B, Q, R, S = random_plant(seed)
    rng = np.random.default_rng(seed)
    x, scale = 10 ** rng.uniform(-5, 5, (3, 1)), 10 ** rng.uniform(-12, 12)
    K, P = scipy_optimum(A, B, Q, R, S)
    solution = rhpg.dare(A * x / x.T, B * x, scale * Q / x / x.T, scale * R, scale * S / x)
    assert solution.ok
    assert relative_errors(solution.K * x.T, K) < 1e-8
    assert relative_errors(solution.P * x * x.T / scale, P) < 1e-8
    assert radius(A, B, solution.K * x.T) < 1


@given(seeds)
def test_a_singular_r_agrees_with_scipy_in_any_units(seed):
    A, B, Q, _, S = random_plant(seed)
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(B.shape[1], seed % B.shape[1]))
    R, u = factor @ factor.T, 10 ** rng.uniform(-4, 4, (1, B.shape[1]))
    solution = rhpg.dare(A, B * u, Q, R * u * u.T)
    assert solution.ok
    assert relative_errors(solution.K * u.T, scipy_optimum(A, B, Q, R, 0 * S)[0]) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("method", [rhpg.OnePoint(30_000), rhpg.TwoPoint(2000)], ids=["one-point", "two-point"])
def test_gradient_methods_learn_with_a_singular_r(method):
    result = rhpg.solve(rhpg.LQR(1.5, 1, 1, 0), method, KEY, horizon=3)
    assert result.ok
    assert result.K[0, 0] == pytest.approx(1.5, abs=0.05)


def test_a_singular_r_needs_a_terminal_cost_and_is_outside_the_theory():
    with pytest.raises(ValueError, match="Raise terminal"):
        rhpg.LQR(1.5, 1, 1, 0, terminal=0)
    found = rhpg.theory.bounds(rhpg.LQR(1.5, 1, 1, 0), 0.1)
    assert found.horizon is None
    assert "R is singular" in found.failed_assumptions[0]


@pytest.mark.slow
def test_derivatives_match_finite_differences():
    def solution(A, B, Q, R, S):
        found = rhpg.dare(A, B, (Q + Q.T) / 2, (R + R.T) / 2, S)
        return found.K, found.P

    jax.test_util.check_grads(jax.jit(solution), random_plant(3), 1, ("fwd", "rev"), eps=1e-6, atol=1e-6, rtol=1e-6)


def test_second_derivative_of_the_scalar_closed_form():
    def closed_form(a):
        return (a**2 + (a**4 + 4) ** 0.5) / 2

    ours = jax.grad(jax.grad(lambda a: rhpg.dare(a, 1, 1, 1).P[0, 0]))(1.7)
    np.testing.assert_allclose(ours, jax.grad(jax.grad(closed_form))(1.7), rtol=1e-9)


@pytest.mark.slow
def test_a_failed_plant_does_not_spoil_the_gradient_of_a_batch():
    def total(q, B):
        return jax.numpy.nansum(jax.vmap(lambda b: rhpg.dare(2, b, q, 1).P)(B))

    np.testing.assert_allclose(jax.grad(total)(1.0, np.array([1.0, 0])), (1 + 3 / 5**0.5) / 2)


@pytest.mark.parametrize("weight", [1e-5, 1e-6, 1e-7])
def test_float32_does_not_vouch_for_an_ill_determined_gain(weight):
    plant = DI[0], [[1, 0.5], [0.3, 1]], [[1, 3], [3, 9]], weight * np.eye(2)
    assert "float64" in rhpg.dare(*map(np.float32, plant)).message


def test_evaluate_against_scipys_lyapunov_solver():
    A, B, Q, R, S = random_plant(5)
    (K_star, P_star), covariance = scipy_optimum(A, B, Q, R, S), np.diag([1.0, 2, 3])
    gains = np.stack([K_star + 0.01, K_star + 50])
    found = rhpg.evaluate(rhpg.LQR(A, B, Q, R, S, covariance=covariance), gains)
    K = gains[0]
    P = scipy.linalg.solve_discrete_lyapunov((A - B @ K).T, Q + K.T @ R @ K - S @ K - K.T @ S.T)
    np.testing.assert_allclose(found.cost_gap, [np.trace((P - P_star) @ covariance), np.inf], rtol=1e-6)
    np.testing.assert_allclose(found.relative_error, relative_errors(gains, K_star))
    np.testing.assert_allclose(found.spectral_radius, radius(A, B, gains))


@pytest.mark.slow
def test_public_plants(plant_file):
    contents = json.loads(plant_file.read_text())
    solution, K = rhpg.dare(*(contents[name] for name in "ABQR")), np.array(contents["expected"]["K"])
    assert solution.ok
    assert errors(solution.K, K) <= (1e-9 if "K_zero" in contents.get("flags", []) else 1e-7 * np.linalg.norm(K))
