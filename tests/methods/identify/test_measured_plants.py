"""Plants as they are measured. Most tests share one cart, whose faults are numbers, and so one compiled program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rhpg_jax as rhpg
from rhpg_jax import Status
from tests import environments, measured_plants
from tests.helpers import KEY, relative_errors
from tests.measured_plants import cart, cost, optimum

pytestmark = [pytest.mark.slow, pytest.mark.float64]
A, B = cart(0.1)
NO_FAULTS = {"white": 0.0, "sensor": 0.0, "gust": 0.0, "lag": 0.0, "delay": 0, "random_gain": 0.0}


def step(faults, state, u, key):
    x, _, gust, force, inputs = state
    noise, inputs = jax.random.normal(key, (7,)), jnp.concatenate([u, inputs[:-1]])
    force = faults["lag"] * force + (1 - faults["lag"]) * inputs[faults["delay"]]
    x = A @ x + B[:, 0] * force * (1 + faults["random_gain"] * noise[6]) + gust + faults["white"] * noise[:2]
    return x, faults["sensor"] * noise[2:4], 0.9 * gust + faults["gust"] * noise[4:6], force, inputs


def start(key):
    return jax.random.normal(key, (2,)), jnp.zeros(2), jnp.zeros(2), jnp.zeros(()), jnp.zeros(6)


def learn(steps, **faults):
    faulty = jax.tree_util.Partial(step, NO_FAULTS | faults)
    problem = rhpg.Simulator(faulty, cost, start, to_state=lambda state: state[0] + state[1], inputs=1, noisy=True)
    return jax.device_get(rhpg.solve(problem, rhpg.Identify(steps), KEY, runs=20))


def assert_consistent(result, best, share_ok=0.8):
    """Also prints the figures of the manual's table."""
    error = np.median(relative_errors(result.K, best))
    covered = (np.abs(result.K - best) < 1.96 * result.K_error)[result.ok].mean()
    print(f"\n{result.ok.sum()} of {result.ok.size} OK, median error {error:.2%}, bars hold {covered:.0%}")
    assert result.ok.mean() >= share_ok
    assert error < 0.05
    assert covered >= 0.85
    assert (result.status != Status.HIDDEN_STATE.value).all()


@pytest.mark.parametrize("fault", [{"sensor": 0.2}, {"gust": 0.1}, {"white": 0.1}], ids=str)
def test_noise_leaves_no_bias(fault):
    assert_consistent(learn(200_000, **fault), optimum(A, B))


def test_a_slow_drift_under_sensor_noise():
    problem, method, *plant = measured_plants.drifting()
    assert_consistent(jax.device_get(rhpg.solve(problem, method, KEY, runs=20)), optimum(*plant))


@pytest.mark.parametrize(
    "faults",
    [{"lag": 0.5, "white": 0.01}, {"lag": 0.5, "sensor": 0.1}, {"delay": 1}, {"delay": 5, "gust": 0.01}],
    ids=str,
)
def test_lags_and_delays_are_hidden_states(faults):
    result = learn(20_000, **faults)
    assert not result.ok.any()
    assert np.mean(result.status == Status.HIDDEN_STATE.value) >= 0.9


@pytest.mark.parametrize("spread", [1.0, 3.0, 4.0])
def test_a_gain_that_is_unstable_in_the_mean_square_is_never_ok(spread):
    feedback = B @ optimum(A, B)
    second_moments = np.kron(A - feedback, A - feedback) + spread**2 * np.kron(feedback, feedback)
    is_stable = np.abs(np.linalg.eigvals(second_moments)).max() < 1
    result = learn(100_000, random_gain=spread, white=0.01)
    assert is_stable == (spread == 1)
    assert np.mean(result.status == (Status.OK if is_stable else Status.RANDOM_PLANT).value) >= 0.9
    assert is_stable or not result.ok.any()


def test_a_cost_of_the_true_state_behind_noisy_sensors():
    def episode(policy, steps, seed):
        rng = np.random.default_rng(seed)
        x, costs = rng.normal(size=2), []
        for _ in range(steps):
            u = policy(x + 0.4 * rng.normal(size=2))
            costs.append(cost(x, u))
            x = A @ x + B @ u
        return costs

    problem = rhpg.PythonSimulator(episode, states=2, inputs=1, noisy=True, max_steps=200)
    result = rhpg.solve(problem, rhpg.Identify(40_000), KEY)
    assert result.ok
    assert relative_errors(result.K, optimum(A, B)) < 0.04


def test_a_late_sensor_without_noise():
    result = rhpg.solve(environments.late_sensor()[0], rhpg.Identify(), KEY, runs=10)
    assert (result.status == Status.HIDDEN_STATE.value).all()


def test_an_input_range_off_zero_with_a_known_cost():
    result = rhpg.solve(environments.heater()[0], rhpg.Identify(cost=lambda x, u: cost(x, u - 40)), KEY)
    assert result.ok
    np.testing.assert_allclose([result.K[0, 0], result.feedforward[0]], [0.39928, 40], rtol=1e-4)


def python_plant(discount=1.0, noise=0.0, x0=None):
    A, B = np.array([[1.02, 0.1], [-0.05, 0.95]]), np.array([[0], [0.2]])

    def episode(policy, steps, seed):
        rng = np.random.default_rng(seed)
        x, costs = rng.normal(size=2) if x0 is None else np.array(x0), []
        for t in range(steps):
            u = policy(x)
            costs.append(discount**t * (4 * x @ x + u @ u))
            x = A @ x + B @ u + noise * rng.normal(size=2)
        return costs

    return rhpg.PythonSimulator(episode, states=2, inputs=1, max_steps=200, noisy=noise > 0)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("method", [rhpg.Identify(), rhpg.Identify(10_000, order=2)], ids=["state", "order"])
def test_a_discounted_cost_is_named(method, noise):
    assert rhpg.solve(python_plant(0.9, noise), method, KEY).status == rhpg.Status.NOT_QUADRATIC
    assert not rhpg.solve(python_plant(0.95, noise), method, KEY).ok
    assert rhpg.solve(python_plant(1, noise), method, KEY).ok


@pytest.mark.slow
def test_a_failure_from_one_fixed_start_is_blamed_on_it():
    assert rhpg.solve(python_plant(noise=0.05, x0=[1.0, 0]), rhpg.Identify(), KEY).status == rhpg.Status.DEGENERATE_X0
