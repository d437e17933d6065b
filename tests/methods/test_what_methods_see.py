"""A simulator in plain Python holds no matrices that a method could read, and sees every step that is taken."""

import itertools

import jax
import numpy as np
import pytest

import rhpg_jax as rhpg
from rhpg_jax._protocols.method import Method, Oracle, Stage
from rhpg_jax._protocols.problem import Problem
from tests.helpers import KEY, scipy_optimum

pytestmark = pytest.mark.float64
OPTIMUM = scipy_optimum(np.array([[1.3]]), np.eye(1), np.eye(1), np.eye(1))[0][0, 0]
METHODS = [
    (rhpg.OnePoint(300, baseline=True), 4),
    (rhpg.TwoPoint(200), 6),
    (rhpg.LeastSquares(), None),
    (rhpg.Identify(400), None),
    (rhpg.PolicyGradient(200, initial_gain=1.3), None),
    (rhpg.DiscountAnnealing(400), None),
]
each_method = pytest.mark.parametrize(("method", "horizon"), METHODS, ids=[type(m).__name__ for m, _ in METHODS])


class Witness:
    """x' = 1.3x + u, which keeps a log. Given the log of another, it repeats those costs whatever happens."""

    def __init__(self, script=None, tell=list):
        self.log, self.script, self.tell = [], script and itertools.cycle(script), tell
        self.problem = rhpg.PythonSimulator(self.episode, states=1, inputs=1, max_steps=40)

    def episode(self, policy, steps, seed):
        x, costs = np.random.default_rng(seed).normal(size=1), []
        for _ in range(steps):
            u = policy(x)
            costs.append(x @ x + u @ u)
            x = 1.3 * x + u if self.script is None else 0.5 * x + 0.01 * u
        self.log.append(costs)
        return self.tell(costs if self.script is None else np.resize(next(self.script), steps))


@pytest.mark.slow
@each_method
def test_all_is_counted_and_only_a_method_that_says_so_sees_later_states(method, horizon):
    real = Witness()
    result = rhpg.solve(real.problem, method, KEY, horizon=horizon)
    assert result.ok
    assert abs(result.K[0, 0] - OPTIMUM) < 0.15
    assert (result.queries, result.simulated_steps) == (len(real.log), sum(map(len, real.log)))

    # PolicyGradient's first check, like the last of all, judges states but tells the method nothing.
    replayed = rhpg.solve(Witness(real.log).problem, method, KEY, horizon=horizon)
    assert np.array_equal(replayed.K, result.K) == (method.sees == "costs")


@pytest.mark.slow
def test_a_total_is_enough_to_identify_but_not_to_discount():
    witness = Witness(tell=lambda costs: sum(costs) + 5 * costs[-1])
    result = rhpg.solve(witness.problem, rhpg.Identify(400), KEY)
    assert result.ok
    assert abs(result.K[0, 0] - OPTIMUM) < 1e-8
    assert sum(map(len, witness.log)) <= 400
    with pytest.raises(ValueError, match="cost of each step"):
        rhpg.solve(witness.problem, rhpg.DiscountAnnealing(400), KEY)


@each_method
def test_no_method_is_handed_the_model_and_only_one_is_handed_recordings(method, horizon, monkeypatch):
    class Seen(Exception):
        pass

    def look(self, memory, stage):
        raise Seen(stage)

    monkeypatch.setattr(type(method), "_begin", look)
    with pytest.raises(Seen) as caught:
        jax.eval_shape(
            lambda: rhpg.solve(rhpg.LQR(np.eye(7) / 2, np.ones(7), 1, 1), unset(method), KEY, horizon=horizon)
        )
    (stage,) = caught.value.args
    assert isinstance(stage, Stage)
    assert isinstance(stage.oracle, Oracle)
    assert (stage.oracle.record is not None) == (method.sees == "states")
    parts = jax.tree.leaves(stage, is_leaf=lambda part: isinstance(part, Problem))
    assert not any(isinstance(part, Problem) or getattr(part, "ndim", 0) > 0 for part in parts)


def unset(method: Method):
    return method._with(initial_gain=None) if hasattr(method, "initial_gain") else method
