"""Integral action around a plant with a zero at 1."""

import hypothesis
import jax
import numpy as np
import pytest
from hypothesis import strategies

import rhpg_jax as rhpg
from rhpg_jax import Status
from rhpg_jax._problems.wrappers.zeros import has_zero_at_one
from tests.helpers import KEY, random_plant, seeds
from tests.measured_plants import cost

A, B, SPEED = np.array([[1, 0.1], [0, 0.9]], np.float32), np.array([[0], [0.1]], np.float32), [[0, 1]]


@pytest.mark.parametrize("wrap", [lambda plant: plant, lambda plant: rhpg.OutputFeedback(plant, np.eye(2))])
def test_a_known_plant_is_refused(wrap):
    plant = wrap(rhpg.LQR(A, B, 1, 1))
    with pytest.raises(ValueError, match="zero at 1"):
        rhpg.IntegralAction(plant, SPEED, 1.0)
    assert rhpg.IntegralAction(plant, [[1, 0]], 1.0).n == 3


@hypothesis.given(seed=seeds, outputs=strategies.integers(1, 2))
def test_a_zero_at_one_is_a_steady_gain_that_loses_rank_in_any_units(seed, outputs):
    rng = np.random.default_rng(seed)
    (A, B, *_), C = random_plant(seed, 4, 2), rng.normal(size=(outputs, 4))
    steady = np.linalg.solve(np.eye(4) - A, B)
    blind = C - np.outer(
        np.eye(outputs)[0], C[0] @ steady @ np.linalg.pinv(steady)
    )  # its first row sees no steady input
    units = 2.0 ** rng.integers(-20, 20, 4)
    A, B = units[:, None] * A / units, units[:, None] * B
    assert not has_zero_at_one(A, B, C / units)
    assert has_zero_at_one(A, B, rng.normal(size=(outputs, outputs)) @ blind / units)


def test_a_traced_plant_gets_the_status():
    def fault(C):
        return rhpg.IntegralAction(rhpg.LQR(A, B, 1, 1), C, 1.0)._fault()

    assert jax.jit(jax.vmap(fault))(np.eye(2, dtype=np.float32)).tolist() == [Status.OK, Status.ZERO_AT_ONE]


@pytest.mark.slow
def test_a_simulator_gets_the_status_and_its_advice_cures_it():
    plant = rhpg.Simulator(lambda x, u: A @ x + B @ u, cost, lambda key: jax.random.normal(key, (2,)), inputs=1)
    speed, position = (
        rhpg.solve(rhpg.IntegralAction(plant, C, 1.0), rhpg.LeastSquares(), KEY) for C in (SPEED, [[1, 0]])
    )
    assert (speed.status, position.status) == (Status.ZERO_AT_ONE, Status.OK)
