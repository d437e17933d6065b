import jax
import numpy as np
import pytest
from hypothesis import given, strategies

from rhpg_jax._methods.identify.episodes import episode_lengths
from rhpg_jax._methods.identify.experiment import next_length, next_sigma, round_goal
from rhpg_jax._methods.identify.plan import make_plan
from rhpg_jax._protocols.description import Description

JAX_PLANT = Description(2, 1, np.dtype(np.float32), 100).with_feedforward()
PLAN = make_plan(JAX_PLANT._replace(on_host=True))
goal_after = jax.jit(lambda spent, budget: round_goal(PLAN, spent, budget))
lengths_in = jax.jit(lambda length, room: episode_lengths(PLAN, length, np.arange(30, dtype=np.int32), room))


@given(strategies.integers(20, 2**31 - 2**10))
def test_rounds_end_at_the_budget_and_the_last_takes_half_of_it(budget):
    goals = [0]
    while goals[-1] < budget:
        goals.append(int(goal_after(np.int32(goals[-1]), np.int32(budget))))
        assert goals[-1] > goals[-2]
    assert goals[-1] == budget >= 2 * goals[-2]


@given(strategies.integers(2, 64), strategies.integers(2, 1000))
def test_a_batch_keeps_to_its_room_and_has_no_episode_too_short_to_use(length, room):
    lengths = np.asarray(lengths_in(np.int32(length), np.int32(room)))
    assert 0 < lengths.sum() <= room
    assert ((lengths == 0) | (lengths >= 2)).all()


@pytest.mark.parametrize(
    ("length", "may_grow", "expected"), [(2, True, 8), (8, True, 31), (8, False, 4), (2, False, 2)]
)
def test_next_length(length, may_grow, expected):
    assert next_length(PLAN, np.int32(length), may_grow) == expected


def test_sigma_moves_only_as_far_as_a_round_can_vouch():
    balanced = np.array([2, 1e9, 1e-9, np.nan], np.float32)
    np.testing.assert_allclose(next_sigma(np.ones(4, np.float32), balanced), [2, 1e4, 1, 1])


@pytest.mark.parametrize(
    ("facts", "doubts"),
    [({}, True), ({"linear": True}, False), ({"linear": True, "window": 1}, True), ({"window": 3}, False)],
)
def test_instruments_are_for_observations_that_may_not_be_the_state(facts, doubts):
    assert make_plan(JAX_PLANT._replace(noisy=True, **facts)).may_use_instruments == doubts
