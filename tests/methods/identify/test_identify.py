import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

import rhpg_jax as rhpg
from rhpg_jax import Status
from tests.helpers import KEY, optimal_gain, random_plant, relative_errors, scipy_optimum, seeds
from tests.measured_plants import cart, optimum

pytestmark = pytest.mark.float64


def allowed_steps(problem):
    size = problem.n + problem.m
    return 3 * (size * (size + 1) // 2 + size + 1)


def identify(problem, steps):
    return jax.device_get(rhpg.solve(problem, rhpg.Identify(steps), KEY))


@given(seeds)
def test_any_plant_in_any_units_to_rounding(seed):
    A, B, Q, R, S = random_plant(seed, n=2, m=1)
    x, u = np.split(10.0 ** np.random.default_rng(seed).uniform(-2, 2, 3), [2])
    problem = rhpg.LQR(A * x / x[:, None], B * u / x[:, None], Q * np.outer(x, x), R * u**2, S * np.outer(x, u))
    result = identify(problem, allowed_steps(problem))
    assert result.ok
    assert result.simulated_steps == allowed_steps(problem)
    assert relative_errors(result.K * u / x, scipy_optimum(A, B, Q, R, S)[0]) < 1e-6


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda problem: rhpg.solve(problem, rhpg.Identify(5), KEY), "at least 6"),
        (lambda problem: rhpg.solve(problem, rhpg.Identify(), KEY, horizon=3), "takes no horizon"),
        (lambda problem: rhpg.solve(problem, rhpg.Identify(sigma=[1, 2]), KEY), "sigma has shape"),
        (lambda problem: rhpg.Identify(steps=2.5), "whole number"),
    ],
)
def test_bad_settings(make, complaint):
    with pytest.raises(ValueError, match=complaint):
        make(rhpg.load_plant("scalar"))


@pytest.mark.slow
def test_public_plants(plant_file):
    problem = rhpg.load_plant(plant_file)
    contents = json.loads(plant_file.read_text())
    expected = np.array(contents["expected"]["K"])
    result = identify(problem, allowed_steps(problem))
    assert result.ok
    allowed = 1e-9 if "K_zero" in contents.get("flags", []) else 1e-6 * np.linalg.norm(expected)
    assert np.linalg.norm(result.K - expected) <= allowed


@pytest.mark.slow
def test_error_bars_hold_the_truth_under_both_kinds_of_noise():
    problem = rhpg.load_plant("two-state", process_noise=0.1, cost_noise=1.0)
    few, many = (jax.device_get(rhpg.solve(problem, rhpg.Identify(n), KEY, runs=200)) for n in (1000, 16_000))
    for result in (few, many):
        assert result.ok.all()
        assert 0.91 < np.mean(np.abs(result.K - optimal_gain(problem)) < 1.96 * result.K_error) < 0.99
    assert 3 < few.K_error.mean() / many.K_error.mean() < 5
    strict = rhpg.solve(problem, rhpg.Identify(1000, tolerance=1e-4), KEY, runs=200)
    assert (strict.status == Status.INACCURATE.value).all()


def scalar_step(drift, cubic, x, u):
    return 1.2 * x + u + drift + cubic * x**3


def scalar_cost(weight, x, u):
    return weight * (x @ x + u @ u) - 3.0


def scalar_start(key):
    return 0.1 * jax.random.normal(key, (1,))


@pytest.mark.slow
def test_feedforward_and_faults_on_a_simulator():
    def learn(drift=0.05, cubic=0.0, weight=1.0, tolerance=0.01):
        step, cost = jax.tree_util.Partial(scalar_step, drift, cubic), jax.tree_util.Partial(scalar_cost, weight)
        problem = rhpg.Simulator(step, cost, scalar_start, inputs=1)
        return jax.device_get(rhpg.solve(problem, rhpg.Identify(300, tolerance=tolerance), KEY))

    result = learn()
    assert result.ok
    assert result.simulated_steps == 300
    np.testing.assert_allclose([result.K[0, 0], result.feedforward[0]], [0.79353, -0.05571], atol=1e-5)
    nonlinear = learn(cubic=3.0)
    assert nonlinear.ok
    assert abs(nonlinear.K[0, 0] / 0.79353 - 1) < 0.005
    assert learn(cubic=3.0, tolerance=1e-5).status == Status.NOT_QUADRATIC
    assert learn(weight=-1.0).status == Status.NOT_CONVEX
    assert learn(weight=0.0).status == Status.NOT_CONVEX
    assert learn(drift=jnp.nan).status == Status.NON_FINITE_COST


@pytest.mark.slow
def test_inverted_pendulum_in_a_thousand_steps():
    import gymnasium

    from tests.problems.python.test_real_simulators import linearisation, stays_up, unit_cost

    env = gymnasium.make("InvertedPendulum-v5")
    result = rhpg.solve(rhpg.from_gymnasium(env, cost=unit_cost), rhpg.Identify(steps=1000), KEY, runs=20)
    A, B = linearisation(env.unwrapped.model)
    assert result.ok.all()
    assert result.simulated_steps.max() <= 1000
    assert relative_errors(result.K, scipy_optimum(A @ A, A @ B + B, np.eye(4), np.eye(1))[0]).max() < 0.01
    assert stays_up(env, lambda x: result.policy(x)[0])


def linear_step(A, B, rest, x, u):
    return rest + A @ (x - rest) + B @ u


def cost_about(rest, x, u):
    return (x - rest) @ (x - rest) + u @ u


def start_near(rest, key):
    return rest + jax.random.normal(key, (2,))


@pytest.mark.slow
@pytest.mark.parametrize(("dt", "rest"), [(0.001, 0.0), (0.1, 350.0), (0.001, 350.0)])
def test_rounding_is_not_noise(dt, rest):
    A, B = cart(dt)
    jax.config.update("jax_enable_x64", False)  # until the test ends
    step = jax.tree_util.Partial(linear_step, np.float32(A), np.float32(B), rest)
    cost, start = (jax.tree_util.Partial(function, rest) for function in (cost_about, start_near))
    result = jax.device_get(rhpg.solve(rhpg.Simulator(step, cost, start, inputs=1), rhpg.Identify(), KEY, runs=10))
    assert set(result.status.tolist()) <= {Status.OK, Status.LOW_PRECISION}
    assert result.ok.all() or (dt, rest) == (0.001, 350.0)
    assert (relative_errors(result.K, optimum(A, B))[result.ok] < 0.03).all()


@pytest.mark.slow
def test_a_saddle_point_on_a_simulator():
    A, B = cart(0.1)
    G = 0.1 * np.eye(2)

    def learn(gamma):
        step = jax.tree_util.Partial(linear_step, A, B, 0.0)
        cost, start = (jax.tree_util.Partial(function, 0.0) for function in (cost_about, start_near))
        return rhpg.solve(rhpg.WorstCase(rhpg.Simulator(step, cost, start, inputs=1), G, gamma), rhpg.Identify(), KEY)

    result = learn(3.0)
    assert result.ok
    best = scipy_optimum(A, np.hstack([B, G]), np.eye(2), np.diag([1, -9.0, -9.0]))[0]
    assert relative_errors(result.K, best[:1]) < 1e-6
    assert learn(0.5).status == Status.GAMMA_TOO_SMALL
