import json

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given

import rhpg_jax as rhpg
from rhpg_jax import Status
from tests.helpers import (
    KEY,
    errors,
    optimal_gain,
    radius,
    random_plant,
    relative_errors,
    rms_error,
    scipy_optimum,
    seeds,
)


class Unchecked(rhpg.LQR):
    """Takes the model's veto away, so that a good status must be earned from costs alone."""

    def _check_stability(self, gain, stream, steps=None, slowest=None):
        return jnp.int32(0)


def learn(*plant):
    return rhpg.solve(Unchecked(*plant), rhpg.LeastSquares(), KEY)


def awkward_plant(seed):
    """Slow, weakly seen, or in very different units, with its optimal gain."""
    rng = np.random.default_rng(seed)
    A, B, Q, R, S = random_plant(seed)
    if seed % 3 == 1:
        period = 10 ** rng.uniform(-4, -1)
        A, B = scipy.linalg.expm(A * period), B * period
    if seed % 3 == 2:  # a slow mode, stable or not, that the cost hardly sees
        A[0], A[:, 0], Q[0], Q[:, 0], S[0] = 0, 0, 0, 0, 0
        A[0, 0], Q[0, 0] = 1 + rng.choice([-1, 1]) * 10 ** rng.uniform(-4, -1), 10 ** rng.uniform(-9, -2)
    x, u = 10 ** rng.uniform(-3, 3, (3, 1)) ** (seed % 3 == 0), 10 ** rng.uniform(-2, 2, (2, 1))
    K = scipy_optimum(A, B, Q, R, S)[0]
    return (A * x / x.T, B * x / u.T, Q / x / x.T, R / u / u.T, S / x / u.T), K * u / x.T


@pytest.mark.float64
@given(seeds)
def test_random_plants_with_cross_terms_within_30d_queries(seed):
    plant = random_plant(seed)
    result = learn(*plant)
    assert result.ok
    assert relative_errors(result.K, scipy_optimum(*plant)[0]) < 1e-6
    assert result.queries <= 30 * 15


@pytest.mark.float64
@given(seeds)
def test_awkward_plants_are_solved_from_costs_alone(seed):
    plant, K = awkward_plant(seed)
    result = learn(*plant)
    assert result.ok
    assert relative_errors(result.K, K) < 1e-5
    assert radius(*plant[:2], result.K) < 1


@pytest.mark.float64
@given(seeds)
def test_coordinates_change_the_gain_and_the_cost_scale_does_not(seed):
    A, B, Q, R, S = random_plant(seed)
    rng = np.random.default_rng(seed + 1)
    T, scale = scipy.linalg.expm(rng.normal(size=(3, 3))), 10 ** rng.uniform(-8, 8)
    inverse, K = np.linalg.inv(T), np.asarray(learn(A, B, Q, R, S).K)
    moved = learn(T @ A @ inverse, T @ B, inverse.T @ Q @ inverse, R, inverse.T @ S)
    assert relative_errors(moved.K, K @ inverse) < 1e-6
    assert relative_errors(learn(A, B, scale * Q, scale * R, scale * S).K, K) < 1e-8


@pytest.mark.slow
def test_float32_is_accurate_or_asks_for_float64():
    statuses = []
    for seed in range(60):
        plant, K = awkward_plant(seed)
        result = rhpg.solve(rhpg.LQR(*plant), rhpg.LeastSquares(), KEY)
        statuses.append(int(result.status))
        if result.ok:
            assert relative_errors(result.K, K) < 1e-3
            assert radius(*plant[:2], result.K) < 1
        else:
            assert "float64" in result.message
    assert statuses.count(Status.OK) > 10
    assert statuses.count(Status.LOW_PRECISION) > 5


@pytest.mark.float64
@pytest.mark.parametrize(("plant", "gain"), [((2, 1, 0, 1), 1.5), ((0.5, 1, 0, 1), 0), ((0, 1, 1, 1), 0)])
def test_unseen_modes_and_zero_gains(plant, gain):
    result = learn(*plant)
    assert result.ok
    assert result.K[0, 0] == pytest.approx(gain, abs=1e-9)


@pytest.mark.float64
def test_a_fixed_horizon_gives_the_riccati_recursion():
    problem = rhpg.load_plant("two-state")
    result = rhpg.solve(problem, rhpg.LeastSquares(), KEY, horizon=4)
    P, (A, B, Q, R) = problem.terminal, (problem.A, problem.B, problem.Q, problem.R)
    for learnt in result.gains[::-1]:
        K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        P = Q + A.T @ P @ (A - B @ K)
        np.testing.assert_allclose(learnt, K, rtol=1e-9)
    assert result.queries == 4 * 13


def test_too_large_a_plant_is_refused_with_the_alternative():
    with pytest.raises(ValueError, match="up to 100.*OnePoint"):
        rhpg.solve(rhpg.LQR(np.eye(100) / 2, np.ones(100), 1, 1), rhpg.LeastSquares(), KEY)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "horizon"), [({"cost_noise": 5.0}, None), ({"process_noise": 0.3, "x0": "sphere"}, 6)]
)
def test_noisy_error_falls_as_root_queries_and_the_bar_covers(noise, horizon):
    problem, rms = rhpg.load_plant("two-state", **noise), []
    for budget in (4000, 36_000):
        result = rhpg.solve(problem, rhpg.LeastSquares(queries=budget), KEY, horizon=horizon, runs=100)
        assert result.ok.mean() > 0.95
        assert ((result.queries <= budget) & (result.queries > 0.95 * budget)).all()
        covered = np.abs(np.asarray(result.K) - optimal_gain(problem)) < 1.96 * result.K_error
        assert 0.9 < covered[result.ok].mean() < 0.985
        rms.append(rms_error(result, problem))
    assert 2.3 < rms[0] / rms[1] < 4


@pytest.mark.slow
def test_a_slow_mode_does_not_hide_under_cost_noise():
    problem = rhpg.LQR(np.diag([0.999, 0.5]), [0.1, 1], np.diag([1e-2, 1]), 1, cost_noise=1.0)
    result = rhpg.solve(problem, rhpg.LeastSquares(queries=20_000), KEY, runs=40)
    assert result.ok.mean() > 0.5
    assert relative_errors(result.K, optimal_gain(problem))[result.ok].max() < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [None, 30])
def test_errors_that_a_slow_mode_passes_on_are_not_ok(horizon):
    """With so little exploration, noise in earlier gains biases the last one by several times its standard error."""
    problem = rhpg.LQR(np.diag([0.5, 1.001]), np.eye(2), np.diag([1, 0]), 0.05, cost_noise=1.0)
    optimum = optimal_gain(problem) if horizon is None else rhpg.theory.riccati_recursion(problem, horizon)[0][0]
    rough, precise = (
        rhpg.solve(problem, rhpg.LeastSquares(queries=20_000, sigma=sigma), KEY, horizon=horizon, runs=12)
        for sigma in (2.0, 2000.0)
    )
    assert np.median(relative_errors(rough.K, np.asarray(optimum))) > 0.1
    assert not rough.ok.any()
    assert np.median(relative_errors(precise.K, np.asarray(optimum))) < 0.1
    assert precise.ok.mean() > 0.5
    assert relative_errors(precise.K, np.asarray(optimum))[precise.ok].max() < 0.1


@pytest.mark.slow
def test_overwhelming_noise_is_not_ok():
    result = rhpg.solve(rhpg.load_plant("two-state", cost_noise=5.0), rhpg.LeastSquares(), KEY)
    assert result.status == Status.UNEXPECTED_NOISE
    assert "`queries`" in result.message


@pytest.mark.slow
@pytest.mark.float64
def test_public_plants(plant_file):
    problem, contents = rhpg.load_plant(plant_file), json.loads(plant_file.read_text())
    K = np.array(contents["expected"]["K"])
    result = rhpg.solve(problem, rhpg.LeastSquares(), KEY)
    size = problem.n + problem.m
    assert result.ok
    assert errors(result.K, K) <= (1e-9 if "K_zero" in contents.get("flags", []) else 1e-6 * np.linalg.norm(K))
    assert result.queries <= 30 * size * (size + 1) / 2
