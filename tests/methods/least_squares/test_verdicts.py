"""A good status means a good gain, a bad one names its cause, and a failed run hands back what it can."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial

import rhpg_jax as rhpg
from benchmarks import noise
from benchmarks.trust import ideal
from rhpg_jax import Status
from tests.helpers import KEY, radius, relative_errors, scipy_optimum


def linear(A, B, drift, shake, x, u, key=None):
    return A @ x + B @ u + drift + (0 if key is None else shake * jax.random.normal(key, x.shape))


def quadratic(Q, R, setpoint, bonus, fence, x, u):
    return jnp.where(jnp.abs(x[0]) > fence, jnp.inf, (x - setpoint) @ Q @ (x - setpoint) + u @ R @ u - bonus)


def around(centre, key):
    return centre + jax.random.uniform(key, centre.shape, minval=-1)


def simulator(A, B, Q=1, R=1, *, drift=0, shake=0, setpoint=0, bonus=0, fence=np.inf, centre=0, max_steps=40):
    """The problem, and its matrices."""
    A, B, Q, R = (np.atleast_2d(matrix).astype(float) for matrix in (A, B, Q, R))
    parts = (linear, A, B, drift, shake), (quadratic, Q, R, setpoint, bonus, fence), (around, np.full(len(A), centre))
    functions = (Partial(part, *(jnp.asarray(array, float) for array in arrays)) for part, *arrays in parts)
    return rhpg.Simulator(*functions, inputs=len(R), max_steps=max_steps, noisy=shake > 0), (A, B, Q, R)


def learn(*matrices, **options):
    problem, plant = simulator(*matrices, **options)
    return rhpg.solve(problem, rhpg.LeastSquares(), KEY), plant


@pytest.mark.parametrize(
    "options",
    [{"drift": 0.05}, {"bonus": 100}, {"setpoint": 3}, {"centre": 20}, {"drift": -1, "setpoint": 2, "bonus": -5}],
    ids=str,
)
def test_offsets_move_only_the_feedforward(options):
    result, _ = learn(1.2, 1, **options)
    drift, setpoint = options.get("drift", 0), options.get("setpoint", 0)
    rest = (setpoint - 0.2 * drift) / 1.04  # the cheapest equilibrium, where u = -0.2 x - drift
    assert result.ok
    assert result.K[0, 0] == pytest.approx(0.79353, rel=1e-3)
    assert result.feedforward[0] == pytest.approx(
        (0.79353 - 0.2) * rest - drift, abs=2e-3 if "centre" in options else 1e-4
    )


@pytest.mark.parametrize(("a", "b"), [(1.01, 0.01), (1.008, 0.02), (0.999, 0.01)])
def test_rollouts_that_are_too_short_are_bootstrapped(a, b):
    result, plant = learn(a, b)
    assert result.ok
    assert relative_errors(result.K, scipy_optimum(*plant)[0]) < 1e-3
    assert result.horizon > 80
    assert float(result.simulated_steps) <= 40 * result.queries


def test_a_plant_too_slow_even_for_that_asks_for_more_steps():
    result, _ = learn(1.0001, 1e-4)
    assert result.status == Status.TOO_SHORT
    assert "max_steps" in result.message


def test_episodes_that_end_early_are_left_out():
    result, plant = learn(1.1, 2, fence=1.6)  # which the usual exploration crosses
    assert result.ok
    assert relative_errors(result.K, scipy_optimum(*plant)[0]) < 1e-3
    assert learn(1.1, 2, fence=0.5)[0].status == Status.ENDED_EARLY


def test_a_reward_is_told_from_a_cost():
    assert learn(1.2, 1, -1, -1)[0].status == Status.NOT_CONVEX


def test_a_gain_of_zero_is_no_loss_of_precision():
    for result in learn(0.5, 1, 0)[0], learn(0, 1)[0], rhpg.solve(rhpg.LQR(0.5, 1, 0, 1), rhpg.LeastSquares(), KEY):
        assert result.ok
        assert abs(result.K[0, 0]) < 1e-5


def test_a_failed_run_hands_back_its_last_stabilising_gain(tmp_path):
    def solve(steps):
        """A stage blows up if it goes past 200 steps."""
        optimizer = optax.sgd(lambda i: jnp.where(i < 200, 0.02, 100.0))
        return rhpg.solve(rhpg.LQR(2, 1, 1, 1), rhpg.TwoPoint(steps, 0.1, optimizer), KEY, horizon=4)

    whole, late, early = (solve(np.array(steps)) for steps in ([200] * 4, [260, 200, 200, 200], [200, 200, 200, 260]))
    assert (whole.ok, whole.stabilizes, whole.dropped_stages) == (True, True, 0)
    assert (late.ok, late.stabilizes, late.dropped_stages) == (False, True, 1)
    np.testing.assert_array_equal(late.gains[:3], whole.gains[1:])
    assert radius(np.array([[2]]), np.eye(1), late.K) < 1
    assert "1 stage before the last" in late.message
    assert (early.ok, early.stabilizes, early.K[0, 0]) == (False, False, 0)
    assert "K is 0" in early.message
    rhpg.save_result(late, tmp_path / "late.mat")
    assert rhpg.load_result(tmp_path / "late.mat").message == late.message


@pytest.mark.slow
@pytest.mark.parametrize(("a", "b", "gain"), [(1.01, 0.01, 2.397), (1.008, 0.02, 1.461)])
def test_noisy_rollouts_that_are_too_short_are_bootstrapped(a, b, gain):
    result = rhpg.solve(simulator(a, b, shake=1e-4)[0], rhpg.LeastSquares(queries=20_000), KEY)
    assert result.ok
    assert result.K[0, 0] == pytest.approx(gain, rel=0.01)
    assert result.queries <= 20_000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cause", "status"),
    [
        ("seeded noise", Status.UNEXPECTED_NOISE),
        ("unseeded noise", Status.UNEXPECTED_NOISE),
        ("a sine", Status.NOT_QUADRATIC),
    ],
)
def test_noise_that_nobody_declared_is_told_from_a_nonlinear_plant(cause, status):
    def episode(policy, steps, seed):
        rng = np.random.default_rng(seed)
        x, cost, source = rng.normal(size=1), 0.0, rng if cause == "seeded noise" else elsewhere
        for _ in range(steps):
            u = policy(x)
            cost += x @ x + u @ u
            x = 2 * np.sin(x) + u if cause == "a sine" else 2 * x + u + 0.3 * source.normal()
        played.append(steps)
        return cost + x @ x

    elsewhere, played = np.random.default_rng(0), []
    result = rhpg.solve(rhpg.PythonSimulator(episode, states=1, inputs=1, max_steps=50), rhpg.LeastSquares(), KEY)
    assert result.status == status
    assert result.queries == len(played)


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.parametrize("setup", [ideal.Setup(2, 1, 30, False), ideal.Setup(2, 1, 200, True)], ids=str)
def test_no_random_plant_is_wrong_with_ok(setup):
    outcomes = [ideal.attempt(setup, seed) for seed in range(40)]
    assert [outcome for outcome in outcomes if outcome.is_wrong] == []
    assert sum(outcome.status == Status.OK for outcome in outcomes) >= 24


@pytest.fixture
def plants(request):
    if (folder := request.config.getoption("plants")) is None:
        pytest.skip("needs --plants")
    return folder


@pytest.mark.slow
@pytest.mark.float64
def test_a_noisy_public_plant_is_solved_with_honest_bars(plants):
    measured = noise.measure(plants / "darex_1_5.json", runs=10, seed=0)
    assert (measured.status == 0).mean() >= 0.8
    assert measured.errors.max() < noise.TOLERANCE
    assert measured.covered.mean() >= 0.85
    assert measured.steps.max() <= 3 * np.median(measured.steps)


@pytest.mark.slow
@pytest.mark.float64
def test_a_loop_far_slower_than_max_steps_is_no_false_alarm(plants):
    contents = json.loads((plants / "darex_1_7.json").read_text())
    result, _ = learn(*(contents[name] for name in "ABQR"), max_steps=1000)
    assert result.ok
    assert relative_errors(result.K, np.array(contents["expected"]["K"])) < 1e-6
