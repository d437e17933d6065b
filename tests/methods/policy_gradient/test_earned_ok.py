"""Equilibria far from zero, plants that are slow beside their sampling, and the error bar."""

import jax
import numpy as np
import pytest

import rhpg_jax as rhpg
from rhpg_jax import Status
from tests.helpers import KEY, errors, optimal_gain, relative_errors
from tests.measured_plants import cart, far_equilibrium, fast_sampling, optimum

pytestmark = pytest.mark.slow

HEATER = far_equilibrium()[2:]
UNSTABLE = np.array([[1.1, 0.3], [0, 0.9]]), np.array([[0.01], [1.0]])
# The equilibrium, the centre of x0, and the input that holds the equilibrium.
PLACES = [([1000, -300], [1000, -300], 0), ([20, 20], [0, 0], 0), ([0, 0], [100, 30], 0), ([20, 20], [20, 20], 50)]


def plant(A, B, rest=(0, 0), start=(0, 0), trim=0, **options):
    rest, start, trim = np.array(rest, float), np.array(start, float), float(trim)

    def step(x, u, key=None):
        return rest + A @ (x - rest) + B @ (u - trim) + (0 if key is None else 0.1 * jax.random.normal(key, (2,)))

    def cost(x, u):
        return (x - rest) @ (x - rest) + (u - trim) @ (u - trim)

    return rhpg.Simulator(step, cost, lambda key: start + jax.random.normal(key, (2,)), inputs=1, **options)


def learn(problem, method, runs=8, **options):
    return jax.device_get(rhpg.solve(problem, method, KEY, runs=runs, **options))


@pytest.mark.float64
@pytest.mark.parametrize(
    "make",
    [lambda K: rhpg.DiscountAnnealing(3000, tolerance=0.01), lambda K: rhpg.PolicyGradient(3000, initial_gain=1.3 * K)],
    ids=["annealing", "policy gradient"],
)
def test_the_equilibrium_may_lie_anywhere(make):
    for A, B in HEATER, UNSTABLE:
        for rest, start, trim in [([20, 20], [20, 20], 0), *PLACES]:
            result = learn(plant(A, B, rest, start, trim), make(optimum(A, B)))
            assert result.ok.all()
            assert relative_errors(result.K, optimum(A, B)).max() < 0.01
            np.testing.assert_allclose(result.feedforward - result.K @ np.array(rest, float), trim, atol=0.01)


@pytest.mark.float64
def test_fast_sampling_gets_long_rollouts():
    problem, method, A, B = fast_sampling()
    result = rhpg.solve(problem, method, KEY)
    assert result.ok
    assert relative_errors(result.K, optimum(A, B)) < 0.01


def test_max_steps_is_never_a_silent_limit():
    statuses = {}
    for dt in 0.003, 0.01, 0.012, 0.015, 0.04:
        result = learn(plant(*cart(dt), max_steps=200), rhpg.DiscountAnnealing(2000))
        assert (relative_errors(result.K, optimum(*cart(dt)))[result.ok] < 0.1).all()
        statuses[dt] = set(result.status.tolist())
    assert (statuses[0.003], statuses[0.04]) == ({Status.TOO_SHORT}, {Status.OK})


def test_a_slow_noisy_plant_gets_long_rollouts():
    A, B = cart(0.01)
    method = rhpg.PolicyGradient(1500, initial_gain=optimum(A, B))
    result = learn(plant(A, B, max_steps=2000, noisy=True), method, runs=2)
    assert (result.simulated_steps / result.queries > 500).all()
    assert relative_errors(result.K, optimum(A, B)).max() < 0.1


def test_a_rough_gain_is_not_taken_for_a_bias_of_short_rollouts():
    problem = rhpg.load_plant("two-state", process_noise=0.1)  # under K* it settles in ten steps
    result = learn(problem, rhpg.PolicyGradient(30_000, points=1, initial_gain=0.8 * optimal_gain(problem)), runs=32)
    assert result.ok.all()
    assert (result.simulated_steps / result.queries).max() < 200


@pytest.mark.parametrize(("points", "noise", "loose"), [(1, 0, 0.5), (2, 0.1, 0.1)])
def test_the_bar_covers_and_the_tolerance_sorts_the_runs(points, noise, loose):
    problem = rhpg.load_plant("two-state", process_noise=noise)
    K = optimal_gain(problem)
    result, strict = (
        learn(problem, rhpg.PolicyGradient(steps, points=points, initial_gain=0.8 * K, tolerance=tolerance), runs=32)
        for steps, tolerance in [(20_000 // points**3, loose), (300, 1e-3)]
    )
    assert (np.abs(result.K - K) <= 2 * result.K_error).mean() > 0.85
    assert np.median(errors(result.K_error, 0)) < 3 * np.median(errors(result.K, K))
    assert result.ok.mean() > 0.9
    assert relative_errors(result.K, K)[result.ok].max() < loose
    assert (strict.status == Status.INACCURATE).all()


def test_every_episode_is_counted():
    played = []

    def episode(policy, steps, seed):
        played.append(steps)
        x, costs = 5 + np.random.default_rng(seed).normal(size=1), []
        for _ in range(steps):
            u = policy(x)
            costs.append((x - 5) @ (x - 5) + u @ u)
            x = 5 + 0.5 * (x - 5) + u
        return costs

    problem = rhpg.PythonSimulator(episode, states=1, inputs=1, max_steps=30)
    result = rhpg.solve(problem, rhpg.PolicyGradient(200, tolerance=0.05), KEY)
    assert result.ok
    assert result.queries == len(played)
    assert result.K[0, 0] == pytest.approx(0.26556, rel=0.05)
