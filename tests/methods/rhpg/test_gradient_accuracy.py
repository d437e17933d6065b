"""The error bar and the tolerance of gradient methods, their units, and their feedforward."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rhpg_jax as rhpg
from rhpg_jax import Status
from tests.helpers import KEY, errors, matrices, optimal_gain, relative_errors

TWO_STATE, SCALAR = rhpg.load_plant("two-state"), rhpg.load_plant("scalar")
slow = pytest.mark.slow


def learn(problem, method, horizon=6, runs=64):
    return jax.device_get(rhpg.solve(problem, method, KEY, horizon=horizon, runs=runs))


def assert_bars_fit(result, optimum, widest=3):
    """Two standard errors hold the truth nine times in ten, and are not far too wide."""
    miss = np.abs(result.K - optimum)
    assert (miss <= 2 * result.K_error).mean() > 0.9
    assert np.median(errors(result.K_error, 0)) < widest * np.median(errors(result.K, optimum))


def test_one_points_bar_covers_and_its_tolerance_sorts_the_runs():
    optimum = optimal_gain(TWO_STATE)
    loose, tight = (learn(TWO_STATE, rhpg.OnePoint(10_000, tolerance=tolerance)) for tolerance in (0.3, 0.01))
    assert_bars_fit(loose, optimum)
    assert loose.ok.all()
    assert relative_errors(loose.K, optimum).max() < 0.3
    assert (tight.status == Status.INACCURATE).all()
    assert "K_error=" in repr(tight)


@slow
@pytest.mark.parametrize(
    "method", [rhpg.TwoPoint(5000), rhpg.OnePoint(5000, baseline=True)], ids=["two-point", "baseline"]
)
def test_bars_under_noise(method):
    problem = rhpg.load_plant("two-state", process_noise=0.1, cost_noise=1)
    assert_bars_fit(learn(problem, method), optimal_gain(problem))


@slow
def test_a_horizon_far_too_short_is_not_ok_though_each_stage_changes_less_than_its_noise():
    cart = rhpg.LQR([[1, 0.002], [0, 1]], [[2e-6], [0.002]], 1, 1, cost_noise=0.01)
    result = learn(cart, rhpg.OnePoint(10_000, baseline=True, tolerance=0.1), horizon=100, runs=8)
    assert relative_errors(result.K, optimal_gain(cart)).min() > 0.5
    assert (result.status == Status.INACCURATE).all()


def test_the_bar_without_measured_scales_sees_noise_and_steps_that_are_too_small():
    optimizer, optimum = optax.sgd(lambda i: 0.03 / (i + 100.0)), 0.33 * 300 * 5 / (1 + 0.33**2 * 300)
    good, timid = (learn(SCALAR, rhpg.OnePoint(20_000, 3.0, optimizer, step_scale=s), horizon=1) for s in (1, 0.03))
    assert_bars_fit(good, optimum)
    assert errors(timid.K, optimum).min() > 1
    assert (3 * timid.K_error > np.abs(timid.K - optimum)).mean() > 0.8  # the pace is a rough guide


def in_units(problem, x, u):
    """The same problem with state i counted in units of 1 / x[i], and input j in units of 1 / u[j]."""
    A, B, Q, R, _ = matrices(problem)
    weights = Q / np.outer(x, x), R / np.outer(u, u)
    return rhpg.LQR(
        A * x[:, None] / x,
        B * x[:, None] / u,
        *weights,
        None,
        problem.terminal / np.outer(x, x),
        covariance=np.diag(x**2),
    )


@pytest.mark.parametrize("method", [rhpg.TwoPoint(200), rhpg.OnePoint(5000)], ids=["two", "one"])
@slow
def test_defaults_do_not_depend_on_the_units(method):
    def error(scales):
        x, u = scales[:2], scales[2:]
        result = learn(in_units(TWO_STATE, x, u), method)
        assert result.ok.all()
        return np.median(relative_errors(result.K / u[:, None] * x, optimal_gain(TWO_STATE)))

    usual = error(np.ones(4))
    assert usual > 1e-4  # or rounding would decide
    for factor in (1e3, 1e-3):
        for rescaled in np.eye(4):
            assert 1 / 3 < error(factor**rescaled) / usual < 3


@slow
@pytest.mark.float64
def test_public_plants_are_accurate_or_not_ok(request):
    folder = request.config.getoption("plants") or pytest.skip("needs --plants")
    folder = request.config.invocation_params.dir / folder
    uneven = rhpg.load_plant(folder / "darex_2_2.json")  # its two inputs differ greatly in curvature
    result = learn(uneven, rhpg.TwoPoint(10_000, tolerance=0.01), horizon=30, runs=8)
    assert result.ok.all()
    assert relative_errors(result.K, optimal_gain(uneven)).max() < 0.01
    for name in ("darex_2_2", "darex_2_2_eps1", "darex_2_3", "darex_1_3", "cg_toy", "recht_double_integrator"):
        problem = rhpg.load_plant(folder / f"{name}.json")
        result, optimum = (
            learn(problem, rhpg.OnePoint(20_000, tolerance=0.1), horizon=30, runs=8),
            optimal_gain(problem),
        )
        assert np.isfinite(result.K).all()
        assert (errors(result.K, optimum)[result.ok] <= 0.1 * np.linalg.norm(optimum)).all()
        assert (np.abs(result.K - optimum) <= 3 * result.K_error).mean() > 0.9


class Flips(rhpg.GradientMethod):
    def estimate(self, query, gain, noise, sigma):
        x0, cost = query(gain, sigma * jnp.sign(noise))
        return -cost * jnp.outer(jnp.sign(noise) / sigma, x0)


def off_trim(setpoint=0.0, bonus=0.0):
    """x' = 1.2x + u + 0.05 with the cost x^2 + u^2, with x counted from `setpoint`."""
    return rhpg.Simulator(
        lambda x, u: 1.2 * (x - setpoint) + setpoint + u + 0.05,
        lambda x, u: (x - setpoint) @ (x - setpoint) + u @ u - bonus,
        lambda key: setpoint + 0.2 * jax.random.normal(key, (1,)),
        inputs=1,
        max_steps=100,
    )


@pytest.mark.parametrize(
    ("method", "setpoint", "bonus"),
    [
        (rhpg.TwoPoint(3000, tolerance=0.01), 3.0, 1.0),
        (rhpg.OnePoint(200_000), 3.0, 1.0),
        (Flips(200_000), 0.0, 0.0),
        (rhpg.TwoPoint(3000, 0.1, optax.sgd(0.03), feedforward=True), 0.0, 0.0),
    ],
    ids=["two-point", "one-point", "own estimator", "own optimizer"],
)
@slow
def test_gradient_methods_learn_the_feedforward(method, setpoint, bonus):
    result = learn(off_trim(setpoint, bonus), method, horizon=12, runs=4)
    assert result.ok.all()
    np.testing.assert_allclose(result.K, 0.79353, atol=0.02)
    np.testing.assert_allclose(result.policy(np.array([setpoint])), -0.05571, atol=0.004)


def test_an_estimator_or_optimizer_made_for_one_shape_keeps_it():
    class Preconditioned(Flips):
        def estimate(self, query, gain, noise, sigma):
            return super().estimate(query, gain, noise, sigma) @ jnp.eye(1)

    def shape_seen(method):
        return method._checked()._plan(off_trim()._description, 1).problem.n

    assert shape_seen(Flips(10)) == 2
    assert shape_seen(Preconditioned(10)) == shape_seen(Flips(10, 0.1, optax.sgd(0.1))) == 1
