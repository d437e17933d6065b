"""Lags and delays are found, and nothing else is taken for one."""

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import strategies
from jax.tree_util import Partial

import rhpg_jax as rhpg
from rhpg_jax import Status
from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._problems import hidden_state, tuning
from tests import environments, measured_plants
from tests.helpers import KEY, random_plant, scipy_optimum

CART = measured_plants.cart(0.1)
hides_a_state = jax.jit(hidden_state.hides_a_state)


def simulate(rng, A, B, lag=0, delay=0, late=0, noise=0, lasting=0, sensor_noise=0, tick=0, friction=0, curve=0):
    """States, inputs and excitation of 8 episodes of 160 steps, under half the optimal gain."""
    K = scipy_optimum(A, B, np.eye(2), np.eye(1))[0] / 2
    states, seen, inputs = [rng.normal(size=(8, 2))] * (late + 1), [], [np.zeros((8, 1))] * delay
    excitation, force, disturbance = 3**0.5 * rng.uniform(-1, 1, (8, 160, 1)), 0, 0
    for time in range(160):
        y, x = states[-1 - late] + sensor_noise * rng.normal(size=(8, 2)), states[-1]
        seen.append(tick * np.round(y / tick) if tick else y)
        inputs.append(np.linalg.norm(K) * excitation[:, time] - seen[-1] @ K.T)
        force = lag * force + (1 - lag) * inputs[-1 - delay]
        disturbance = lasting * disturbance + noise * rng.normal(size=(8, 2))
        x = (x - curve * (x - np.sin(x))) @ A.T + force @ B.T + disturbance
        states.append(x - np.clip(x, -friction, friction) * [0, 1])
    return np.stack(seen, axis=1), np.stack(inputs[delay:], axis=1), excitation


def is_flagged(states, inputs, excitation):
    return bool(hides_a_state(states, inputs, excitation, np.ones((8, 160), bool)))


def share_flagged(plant, trials, **faults):
    return np.mean(
        [is_flagged(*simulate(np.random.default_rng(seed), *plant(seed), **faults)) for seed in range(trials)]
    )


def stable_plant(seed):
    A, B, *_ = random_plant(seed, 2, 1)
    return 0.95 * A / max(np.abs(np.linalg.eigvals(A)).max(), 0.95), B


HARMLESS = [
    {},
    {"noise": 0.1},
    {"sensor_noise": 0.2},
    {"sensor_noise": 1.0},
    {"noise": 0.1, "lasting": 0.9},
    {"noise": 0.03, "lasting": 0.99, "sensor_noise": 0.1},
    {"tick": 0.05},
    {"friction": 0.01},
    {"curve": 0.1},
]


@pytest.mark.parametrize("faults", HARMLESS, ids=str)
def test_a_cart_whose_whole_state_is_measured_is_not_flagged(faults):
    assert share_flagged(lambda _: CART, 4, **faults) == 0


@pytest.mark.slow
def test_under_two_percent_of_fully_measured_plants_are_flagged():
    shares = [share_flagged(plant, 50, **faults) for faults in HARMLESS for plant in (lambda _: CART, stable_plant)]
    print(f"flagged: {round(50 * sum(shares))} of {50 * len(shares)}")
    assert np.mean(shares) < 0.02


@pytest.mark.parametrize("hidden", [{"lag": 0.5}, {"lag": 0.8}, {"delay": 1}, {"delay": 4}, {"late": 2}], ids=str)
@pytest.mark.parametrize("faults", [{}, {"noise": 0.01, "lasting": 0.9, "sensor_noise": 0.02}], ids=["exact", "noisy"])
def test_lags_and_delays_are_flagged(hidden, faults):
    assert share_flagged(lambda _: CART, 3, **hidden, **faults) == 1


@hypothesis.settings(max_examples=8)
@hypothesis.given(
    exponents=strategies.lists(strategies.integers(-8, 8), min_size=3, max_size=3), delay=strategies.integers(0, 1)
)
def test_the_verdict_holds_in_any_units_and_about_any_point(exponents, delay):
    states, inputs, excitation = simulate(np.random.default_rng(0), *CART, delay=delay)
    units = 10.0 ** np.array(exponents)
    assert is_flagged((states + 350) * units[:2], (inputs - 40) * units[2], excitation) == bool(delay)


@pytest.mark.parametrize("freedom", [5, 24, 300])
def test_the_bound_is_a_quantile_of_chi_square(freedom):
    exact = scipy.stats.chi2.isf(scipy.stats.norm.sf(tuning.CHANCE_ERRORS), freedom)
    assert hidden_state._chi_square_bound(freedom) == pytest.approx(exact, rel=0.05)


@jax.jit
def verdict(problem, gain):
    return problem._check_stability(gain, RandomStream.start(jnp.uint32(0), jnp.uint32(0)))


def verdict_on(A, B, lag=0.0, curve=0.0, tick=0.0):
    """Without noise, and under the small gain of a costly input."""
    A, B = np.array(A), np.array(B)

    def step(own, state, u):
        force = own["lag"] * state[1] + (1 - own["lag"]) * u
        return own["A"] @ (state[0] - own["curve"] * (state[0] - jnp.sin(state[0]))) + own["B"] @ force, force

    def measure(own, state):
        return jnp.where(own["tick"] > 0, own["tick"] * jnp.round(state[0] / own["tick"]), state[0])

    own = {"A": A, "B": B, "lag": lag, "curve": curve, "tick": tick}
    own = {name: jnp.asarray(value, float) for name, value in own.items()}
    problem = rhpg.Simulator(
        Partial(step, own),
        measured_plants.cost,
        lambda key: (jax.random.normal(key, (2,)), jnp.zeros(1)),
        to_state=Partial(measure, own),
        inputs=1,
        max_steps=200,
    )
    return Status(int(verdict(problem, jnp.asarray(scipy_optimum(A, B, np.eye(2), 100 * np.eye(1))[0], float))))


@pytest.mark.parametrize(
    "A", [[[-0.2, 0.4], [0.5, 0.5]], [[0.8, 0.3], [0.1, 0.06]]], ids=["swamped by x0", "a state follows the actuator"]
)
def test_without_noise_only_a_lag_that_matters_is_flagged(A):
    B = [[-0.4], [-1.4]]
    assert verdict_on(A, B, lag=0.4) == Status.HIDDEN_STATE
    for harmless in {}, {"lag": 0.003}, {"curve": 0.5}, {"tick": 0.01}:
        assert verdict_on(A, B, **harmless) == Status.OK, harmless


@pytest.mark.slow
def test_a_slow_actuator_is_named_within_the_budget():
    result = rhpg.solve(measured_plants.slow_actuator()[0], rhpg.LeastSquares(queries=3000), KEY, runs=3)
    assert (result.status == Status.HIDDEN_STATE).all()
    assert (result.queries <= 3000).all()


@pytest.mark.slow
def test_a_late_sensor_is_named_in_gymnasium():
    problem, method, _ = environments.late_sensor()
    result = rhpg.solve(problem, method, KEY)
    assert result.status == Status.HIDDEN_STATE
    assert "order=" in result.message


@pytest.mark.slow
def test_a_pendulum_that_resets_itself_is_named_and_the_advice_cures_it():
    def step(state, u):
        (angle, rate), time = state
        rate = jnp.clip(rate + 0.05 * (15 * jnp.sin(angle) + 3 * jnp.clip(u[0], -2, 2)), -8, 8)
        moved = jnp.array([(angle + 0.05 * rate + np.pi) % (2 * np.pi) - np.pi, rate])
        return jnp.where(time == 199, jnp.array([0.6, 0.3]), moved), (time + 1) % 200

    def learn(max_steps):
        problem = rhpg.Simulator(
            step,
            measured_plants.cost,
            lambda key: (0.01 * jax.random.normal(key, (2,)), 0),
            to_state=lambda state: state[0],
            inputs=1,
            max_steps=max_steps,
        )
        return rhpg.solve(problem, rhpg.LeastSquares(), KEY, runs=3)

    assert (learn(1000).status == Status.STATE_JUMPS).all()
    cured, A, B = learn(199), np.array([[1.0375, 0.05], [0.75, 1]]), np.array([[0.0075], [0.15]])
    assert cured.ok.all()
    np.testing.assert_allclose(cured.K[0], scipy_optimum(A, B, np.eye(2), np.eye(1))[0], rtol=0.01)
