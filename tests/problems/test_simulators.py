import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rhpg_jax as rhpg
from rhpg_jax import Status
from tests.helpers import KEY, relative_errors, scipy_optimum

GOLDEN = np.array([[(1 + 5**0.5) / 2]])  # the optimal gain of x' = 2x + u with unit weights


def cart_pole(x, u):
    _, speed, angle, rate = x
    push = (u[0] + 0.05 * rate**2 * jnp.sin(angle)) / 1.1
    swing = (9.8 * jnp.sin(angle) - jnp.cos(angle) * push) / (2 / 3 - 0.05 * jnp.cos(angle) ** 2 / 1.1)
    return x + 0.02 * jnp.array([speed, push - 0.05 * swing * jnp.cos(angle) / 1.1, rate, swing])


def unit_cost(x, u):
    return x @ x + u @ u


def uniform(size, n, key):
    return size * jax.random.uniform(key, (n,), minval=-1)


@pytest.mark.slow
def test_nonlinear_cart_pole_is_balanced_from_zero():
    problem = rhpg.Simulator(cart_pole, unit_cost, lambda key: uniform(0.02, 4, key), inputs=1)
    result = rhpg.solve(problem, rhpg.LeastSquares(), KEY, runs=4)
    A, B = (np.asarray(J, float) for J in jax.jacobian(cart_pole, (0, 1))(jnp.zeros(4), jnp.zeros(1)))
    assert result.ok.all()
    assert relative_errors(result.K, scipy_optimum(A, B, np.eye(4), np.eye(1))[0]).max() < 0.01
    x = jax.lax.fori_loop(0, 1000, lambda _, x: cart_pole(x, -result.K[0] @ x), jnp.array([0, 0, 0.3, 0]))
    assert jnp.abs(x).max() < 1e-3


def saturating(limit, poison, x, u, key=None):
    shake = 0 if key is None else 0.02 * jax.random.normal(key)
    return jnp.where(x[0] > poison, jnp.nan, 1.2 * x + jnp.clip(u, -limit, limit) + shake)


def draw_one(key):
    return uniform(1.0, 1, key)


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.slow
def test_saturation_and_nan_get_a_status(noisy):
    method = rhpg.LeastSquares(queries=10_000 if noisy else None)

    def status(limit, poison):
        step = jax.tree_util.Partial(saturating, limit, poison)
        problem = rhpg.Simulator(step, unit_cost, draw_one, inputs=1, max_steps=100, noisy=noisy)
        return rhpg.solve(problem, method, KEY).status

    assert status(1e3, 1e9) == Status.OK
    assert status(0.5, 1e9) == Status.NOT_QUADRATIC
    assert status(1e3, 0.5) == Status.NON_FINITE_COST


def two_modes(pole, reach, x, u):
    return jnp.array([pole, 0.5]) * x + jnp.array([reach, 1]) * u


def weighted(weight, constant, x, u):
    return weight * x[0] ** 2 + x[1] ** 2 + u @ u + constant


def in_units(unit, key):
    return jnp.array([unit, 1]) * uniform(1.0, 2, key)


@pytest.mark.parametrize(
    ("pole", "reach", "weight", "constant", "unit", "status"),
    [
        pytest.param(1.05, 1.0, 1.0, 1.0, 1.0, Status.OK, id="a constant in the cost"),
        pytest.param(1.0, 1e-3, 1.0, 0.0, 0.03, Status.OK, id="slower than max_steps, in small units"),
        pytest.param(1.05, 0.0, 0.0, 0.0, 1.0, Status.UNSTABLE, id="an unstable state without a cost"),
        pytest.param(1.05, 1.0, 1.0, 0.0, 0.0, Status.DEGENERATE_X0, id="a state that starts at zero"),
    ],
)
@pytest.mark.float64
@pytest.mark.slow
def test_every_state_must_come_to_rest(pole, reach, weight, constant, unit, status):
    bind = jax.tree_util.Partial
    functions = bind(two_modes, pole, reach), bind(weighted, weight, constant), bind(in_units, unit)
    assert rhpg.solve(rhpg.Simulator(*functions, inputs=1, max_steps=200), rhpg.LeastSquares(), KEY).status == status


@pytest.mark.slow
def test_an_episode_that_ends_early_is_not_taken_for_rest():
    def episode(policy, steps, seed):
        x, cost = np.random.default_rng(seed).uniform(-0.1, 0.1, 1), 0.0
        for _ in range(min(steps, 10)):
            u = policy(x)
            x, cost = 1.05 * x + u, cost + x @ x + 1000 * u @ u
        return cost

    problem = rhpg.PythonSimulator(episode, states=1, inputs=1)
    result = rhpg.solve(problem, rhpg.LeastSquares(), KEY)
    assert result.status == Status.ENDED_EARLY
    assert not result.stabilizes
    assert result.K[0, 0] == pytest.approx(0.0151, rel=0.01)  # it went on after the stages that gave nothing


@pytest.mark.slow
def test_a_noisy_simulator_that_holds_no_matrices():
    def step(x, u, key):
        return 2 * x + u + 0.05 * jax.random.normal(key, (1,))

    problem = rhpg.Simulator(step, unit_cost, draw_one, inputs=1, max_steps=100, noisy=True)
    result = rhpg.solve(problem, rhpg.OnePoint(20_000), KEY, horizon=6, runs=4)
    assert result.ok.all()
    assert relative_errors(result.K, GOLDEN).max() < 0.05


class Doubler:
    """x' = 2x + u in plain Python, counting its calls."""

    def __init__(self):
        self.seeds, self.steps, self.failure = [], 0, None

    def __call__(self, policy, steps, seed):
        self.seeds.append(seed)
        self.steps += steps
        if self.failure is not None and len(self.seeds) == 20:
            raise self.failure
        x, cost = np.random.default_rng(seed).uniform(-1, 1, 1), 0.0
        for _ in range(steps):
            u = policy(x)
            x, cost = 2 * x + u, cost + x @ x + u @ u
        return cost + x @ x


@pytest.mark.parametrize(
    ("method", "horizon", "tolerance"),
    [
        (rhpg.LeastSquares(), None, 1e-4),
        pytest.param(rhpg.OnePoint(600, baseline=True), 6, 0.1, marks=pytest.mark.slow),
        (rhpg.TwoPoint(100, 0.1, optax.sgd(0.1)), 6, 0.01),
    ],
    ids=["least-squares", "one-point", "two-point"],
)
def test_python_simulator_counts_every_episode(method, horizon, tolerance):
    plant = Doubler()
    problem = rhpg.PythonSimulator(plant, states=1, inputs=1, max_steps=60)
    result = rhpg.solve(problem, method, KEY, horizon=horizon, runs=2)
    assert result.ok.all()
    assert relative_errors(result.K, GOLDEN).max() < tolerance
    assert (result.queries.sum(), result.simulated_steps.sum()) == (len(plant.seeds), plant.steps)
    met_twice = len(plant.seeds) - len(set(plant.seeds))
    repeated_by_check = 7  # the episodes of 60 steps that hold 400 excited ones
    assert met_twice == 2 * (repeated_by_check + (6 * 100 if isinstance(method, rhpg.TwoPoint) else 0))

    plant.seeds, plant.failure = [], KeyError("the rig is offline")
    with pytest.raises(KeyError) as caught:
        rhpg.solve(problem, method, KEY, horizon=horizon, runs=2)
    assert caught.value is plant.failure
    assert len(plant.seeds) == 20


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda: rhpg.Simulator(lambda x, u: u, unit_cost, draw_one, inputs=2), r"step returns shape \(2,\)"),
        (lambda: rhpg.Simulator(lambda x, u: x, lambda x, u: x, draw_one, inputs=1), "cost returns shape"),
        (lambda: rhpg.Simulator(None, unit_cost, draw_one, inputs=1), "step must be a function"),
        (lambda: rhpg.PythonSimulator(Doubler(), states=0, inputs=1), "states must be positive"),
    ],
)
def test_bad_simulators_name_the_cause(call, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        call()


def test_numpy_in_a_jax_simulator_points_to_the_python_one():
    with pytest.raises(TypeError, match="PythonSimulator"):
        rhpg.Simulator(lambda x, u: np.sin(x) + u, unit_cost, draw_one, inputs=1)


@pytest.mark.slow
def test_a_noisy_simulator_takes_just_the_steps_that_are_counted():
    def counted(x):
        stepped.append(x.size)
        return x

    def step(x, u, key):
        return 2 * jax.pure_callback(counted, x, x, vmap_method="expand_dims") + u + 0.1 * jax.random.normal(key, (1,))

    stepped, method = [], rhpg.LeastSquares(queries=1100)
    problem = rhpg.Simulator(step, unit_cost, lambda key: uniform(2, 1, key), inputs=1, max_steps=100, noisy=True)
    stepped.clear()
    result = rhpg.solve(problem, method, KEY, runs=6, devices=jax.devices()[:1])
    assert sum(stepped) == pytest.approx(float(result.simulated_steps.sum()), rel=0.01)
