"""The search with exact costs, one transition at a time. Nothing here compiles."""

import numpy as np
import pytest

from rhpg_jax._methods.least_squares import exact_costs
from rhpg_jax._methods.least_squares.exact_costs import (
    CLOSED_FORM_TRANSITIONS,
    CONFIRM,
    DONE,
    GAME_TRANSITIONS,
    GROW,
    JUMP,
    TRANSITIONS,
    Evidence,
)
from tests.methods.least_squares.records import search, taken

pytestmark = pytest.mark.usefixtures("in_numpy")

AT_FLOOR = {"small_changes": 4, "last_change": 1e-5}
CASES = [  # the table, the phase, the change, the search so far, the next phase, the factor on the hold
    (TRANSITIONS, GROW, 0.1, {}, GROW, 2),
    (TRANSITIONS, GROW, 0.1, {"last_change": 0.11}, GROW, 8),
    (TRANSITIONS, GROW, 0.0, {}, JUMP, 64),  # no change at all is no proof, before a jump
    (TRANSITIONS, JUMP, 1e-2, {"last_change": 1e-5}, GROW, 8),  # a slow mode has shown
    (TRANSITIONS, JUMP, 1e-5, {}, CONFIRM, 2),
    (TRANSITIONS, JUMP, 1e-7, {}, DONE, None),
    (TRANSITIONS, CONFIRM, 2e-5, AT_FLOOR, DONE, None),
    (TRANSITIONS, CONFIRM, 5e-6, AT_FLOOR, CONFIRM, 2),
    (TRANSITIONS, CONFIRM, 2e-5, AT_FLOOR | {"small_changes": 3}, CONFIRM, 2),
    (CLOSED_FORM_TRANSITIONS, GROW, 0.1, {}, GROW, 8),
    (CLOSED_FORM_TRANSITIONS, GROW, 0.0, {}, JUMP, 64),
    (CLOSED_FORM_TRANSITIONS, JUMP, 1e-2, {}, JUMP, 64),
    (CLOSED_FORM_TRANSITIONS, JUMP, 1e-7, {}, DONE, None),
    (GAME_TRANSITIONS, JUMP, 0.1, {}, GROW, 2),
    (GAME_TRANSITIONS, GROW, 1e-2, {}, JUMP, 64),
    (GAME_TRANSITIONS, JUMP, 1e-7, {}, DONE, None),
]


@pytest.mark.parametrize(("table", "phase", "change", "so_far", "next_phase", "factor"), CASES)
def test_transition(table, phase, change, so_far, next_phase, factor):
    _, after = taken(table, Evidence(search(phase, hold_steps=10, **so_far), np.float64(change)))
    assert after.phase == next_phase
    if factor is not None:
        assert (after.hold.steps, after.hold.alone) == (10 * factor, False)


@pytest.mark.parametrize("table", [TRANSITIONS, CLOSED_FORM_TRANSITIONS, GAME_TRANSITIONS])
def test_every_row_has_a_case(table):
    cases = (Evidence(search(case[1], **case[3]), np.float64(case[2])) for case in CASES if case[0] is table)
    assert {taken(table, evidence)[0] for evidence in cases} == set(range(len(table)))


def test_a_small_change_is_larger_in_float32():
    assert exact_costs.is_small(Evidence(search(GROW), np.float32(1e-3)))
    assert not exact_costs.is_small(Evidence(search(GROW), np.float64(1e-3)))


@pytest.mark.parametrize(("phase", "count"), [(GROW, 1), (CONFIRM, 4)])
def test_small_changes_are_counted_anew_after_growth(phase, count):
    before = search(phase, small_changes=3)
    after = exact_costs.with_change(before, Evidence(before, np.float64(1e-5)))
    assert (after.small_changes, after.last_change) == (count, 1e-5)
