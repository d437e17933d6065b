"""The search on a simulator, one transition at a time. Nothing here compiles."""

import numpy as np
import pytest

from rhpg_jax._methods.least_squares import horizon, simulated_costs
from rhpg_jax._methods.least_squares.simulated_costs import AVERAGE, CONFIRM, DONE, GROW, JUMP, TRANSITIONS, Evidence
from tests.methods.least_squares.records import LQR, SIMULATOR, attempt, record, search, taken

pytestmark = pytest.mark.usefixtures("in_numpy")


def evidence(phase, **changes):
    """By default of a sound stage, whose gain and cost have clearly changed."""
    parts = {"search": search(phase, **changes), "attempt": attempt(**changes), "change": 0.1}
    room = {"cost_fell": False, "comparable": True, "bootstrapped": False, "gain_stands": False, "blocks_needed": 1}
    return record(Evidence, parts | room, changes)


CASES = [  # the phase, what the stage showed, the next phase, the next hold
    (GROW, {}, GROW, (62, False)),
    (GROW, {"last_change": 0.11}, GROW, (125, False)),
    (GROW, {"cost_fell": True}, GROW, (31, True)),
    (GROW, {"change": 0.0}, JUMP, (64 * 31, False)),
    (JUMP, {}, GROW, (62, False)),
    (JUMP, {"change": 1e-5}, CONFIRM, (32, False)),
    (JUMP, {"change": 1e-7}, DONE, None),
    (CONFIRM, {"change": 1e-7, "blocks_needed": 9}, AVERAGE, (31, True)),
    (AVERAGE, {"blocks_needed": 9}, DONE, None),
    (GROW, {"bootstrapped": True, "change": 1e-5}, DONE, None),
    (GROW, {"bootstrapped": True, "change": 1e-5, "comparable": False}, GROW, (31, False)),
    (GROW, {"bootstrapped": True, "gain_stands": True, "comparable": False}, DONE, None),
    (JUMP, {"change": 0.0, "usable": False}, GROW, (15, True)),
    (GROW, {"usable": False, "ends_early": True, "steps": 1.0}, GROW, (0, True)),
    (GROW, {"usable": False, "dropped_before": 5}, DONE, None),
]


@pytest.mark.parametrize(("phase", "shown", "next_phase", "next_hold"), CASES)
def test_transition(phase, shown, next_phase, next_hold):
    _, after = taken(TRANSITIONS, evidence(phase, **shown))
    assert after.phase == next_phase
    if next_hold is not None:
        assert after.hold == next_hold


def test_every_row_has_a_case():
    rows = {taken(TRANSITIONS, evidence(phase, **shown))[0] for phase, shown, *_ in CASES}
    assert rows == set(range(len(TRANSITIONS)))


@pytest.mark.parametrize(("shortfall", "blocks"), [(0.9, 1), (2.0, 8), (10.0, 64), (13.0, 1)])
def test_averaging_is_tried_only_where_it_is_needed_and_can_succeed(shortfall, blocks):
    assert simulated_costs.blocks_to_meet_tolerance(np.float64(shortfall), SIMULATOR) == blocks


def test_only_a_simulators_full_rollouts_are_bootstrapped():
    assert horizon.is_bootstrapped(search(GROW, hold_steps=99).hold, SIMULATOR)
    assert not horizon.is_bootstrapped(search(GROW, hold_steps=98).hold, SIMULATOR)
    assert not horizon.is_bootstrapped(search(GROW, hold_steps=2**20).hold, LQR)


def test_bootstrapped_stages_are_compared_once_the_horizon_has_doubled():
    assert not horizon.is_comparable(search(GROW, hold_steps=99, horizon=300.0, reference_horizon=200.0), SIMULATOR)
    assert horizon.is_comparable(search(GROW, hold_steps=99, horizon=399.0, reference_horizon=200.0), SIMULATOR)
