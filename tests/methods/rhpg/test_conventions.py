"""Optax's conventions, and the ways in which people write a method of their own."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rhpg_jax as rhpg
from tests.helpers import KEY

SCALAR = rhpg.load_plant("scalar")
SGD = optax.sgd(0.01)


class Bowl(rhpg.GradientMethod):
    """The exact gradient of (K - 3)^2, so that optax alone can give the answer."""

    def estimate(self, query, gain, noise, sigma):
        query(gain)
        return 2 * (gain - 3)


def by_optax(optimizer, steps):
    def step(carry, _):
        update, state = optimizer.update(2 * (carry[0] - 3), carry[1], carry[0])
        return (carry[0] + update, state), None

    with jax.numpy_dtype_promotion("standard"):
        return jax.lax.scan(step, (jnp.zeros((1, 1)), optimizer.init(jnp.zeros((1, 1)))), length=steps)[0]


def test_multi_steps():
    optimizer = optax.MultiSteps(SGD, 4)
    result = rhpg.solve(SCALAR, Bowl(42, 1.0, optimizer), KEY, horizon=1, kernel=True)
    np.testing.assert_allclose(result.K, 3 * (1 - 0.98**10), rtol=1e-5)


@pytest.mark.parametrize("kernel", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_schedule_free_optimizer_gives_its_evaluation_iterate(kernel):
    optimizer = optax.contrib.schedule_free_sgd(0.01)
    training, state = by_optax(optimizer, 150)
    evaluation = optax.contrib.schedule_free_eval_params(state, training)
    assert abs(evaluation - training) > 0.01
    result = rhpg.solve(SCALAR, Bowl(150, 1.0, optimizer), KEY, horizon=1, kernel=kernel)
    np.testing.assert_allclose(result.K, evaluation, rtol=1e-4)


@pytest.mark.parametrize(
    ("optimizer", "reason"),
    [
        (optax.lbfgs(), "line search"),
        (optax.chain(SGD, optax.scale_by_backtracking_linesearch(5)), "line search"),
        (optax.lookahead(SGD, 5, 0.5), "a fast and a slow gain"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(optimizer, reason):
    with pytest.raises(ValueError, match=reason):
        rhpg.solve(SCALAR, rhpg.OnePoint(10, 1.0, optimizer), KEY, horizon=1)


@pytest.mark.slow
def test_the_value_is_the_cost_itself_beside_a_baseline():
    def update(gradient, state, params=None, *, value, **_):
        count, total = state
        return jnp.where(count == 999, jnp.full_like(gradient, (total + value) / 1000), 0), (count + 1, total + value)

    averager = optax.GradientTransformationExtraArgs(lambda _: (0, 0.0), update)
    result = rhpg.solve(SCALAR, rhpg.OnePoint(1000, 1.0, averager, baseline=True, batch=8), KEY, horizon=1, history=1)
    assert result.history.K[0, 0, 0] == pytest.approx(1 + 300 * 25 + 1 + 300 * 0.33**2, rel=0.03)


class Towards(rhpg.GradientMethod):
    def estimate(self, query, gain, noise, sigma):
        query(gain)
        return 2 * (gain - {"three": 3.0, "four": 4.0}[self.target])


@dataclasses.dataclass
class OnlyFields(Towards):
    steps: int
    sigma: float
    optimizer: optax.GradientTransformation
    target: str = "three"


@dataclasses.dataclass(frozen=True)
class Frozen(Towards):
    target: str
    steps: int = 10

    def __post_init__(self):
        super().__init__(self.steps, 1.0, SGD)


class ByHand(Towards):
    def __init__(self, target):
        super().__init__(1, 1.0, SGD)
        self.steps, self.target, self.tolerance = 10, target, -1.0  # its own use of that name


class AsReleased(ByHand):
    _static = (*rhpg.GradientMethod._static, "target")


@pytest.mark.parametrize(
    "make",
    [
        lambda target: OnlyFields(10, 1.0, SGD, target),
        *(pytest.param(kind, marks=pytest.mark.slow) for kind in (Frozen, ByHand, AsReleased)),
    ],
)
def test_subclasses_may_be_dataclasses_and_hold_text(make):
    for target, value in [("three", 3), ("four", 4)]:
        result = jax.jit(lambda method: rhpg.solve(SCALAR, method, KEY, horizon=1))(make(target))
        np.testing.assert_allclose(result.K, value * (1 - 0.98**10), rtol=1e-5)


def test_a_dataclasss_settings_are_checked():
    with pytest.raises(ValueError, match="steps must be positive"):
        rhpg.solve(SCALAR, OnlyFields(-1, 1.0, SGD), KEY, horizon=1)
    with pytest.raises(TypeError, match="has no steps"):
        rhpg.solve(SCALAR, dataclasses.make_dataclass("Bare", [], bases=(Towards,))(), KEY, horizon=1)


def test_a_query_whose_answer_is_ignored_is_played_all_the_same():
    class Wasteful(rhpg.OnePoint):
        def estimate(self, query, gain, noise, sigma):
            for _ in range(3):
                query(gain)
            return super().estimate(query, gain, noise, sigma)

    def episode(policy, steps, seed):
        played.append(seed)
        x, cost = np.random.default_rng(seed).normal(size=1), 0.0
        for _ in range(steps):
            u = policy(x)
            x, cost = 0.5 * x + u, cost + x @ x + u @ u
        return cost

    played = []
    problem = rhpg.PythonSimulator(episode, states=1, inputs=1, max_steps=20)
    result = rhpg.solve(problem, Wasteful(5, 1.0, SGD), KEY, horizon=2)
    assert result.queries == len(played) >= 2 * 5 * 4
