"""The search under noise, one transition at a time. Nothing here compiles."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from rhpg_jax._methods.least_squares import noisy_costs
from rhpg_jax._methods.least_squares.estimate import Change
from rhpg_jax._methods.least_squares.noisy_costs import (
    BASELINE,
    CHECK,
    DONE,
    FINAL,
    FINAL_UNCONVERGED,
    GROW,
    JUMP,
    TRANSITIONS,
    Evidence,
    Phase,
)
from tests.methods.least_squares.records import attempt, record, search, taken

pytestmark = pytest.mark.usefixtures("in_numpy")

LITTLE = {"significant_gain": 0.03, "significant_cost": 0.1}
VERY_LITTLE = {"significant_gain": 0.0, "significant_cost": 0.0}
AFTER_JUMP = {"horizon": 512.0, "reference_horizon": 32.0}


def evidence(phase, **changes):
    """By default of a sound stage, whose gain and cost have clearly changed."""
    moved = {"gain": 0.5, "significant_gain": 0.4, "cost": 0.5, "significant_cost": 0.4}
    parts = {
        "search": search(phase, **changes),
        "attempt": attempt(**changes),
        "change": record(Change, moved, changes),
    }
    room = {"comparable": True, "bootstrapped": False, "running_low": False, "longest_horizon": np.inf}
    return record(Evidence, parts | room | {"tolerance": 0.05}, changes)


CASES = [  # the phase, what the stage showed, the next phase, the next horizon
    (GROW, {}, GROW, 64),
    (GROW, LITTLE, JUMP, 512),
    (GROW, {"gain": 1e-4}, JUMP, 512),  # the cost grows on, but the gain does not care
    (GROW, LITTLE | {"horizon": 2.0, "reference_horizon": 1.0}, GROW, 4),
    (GROW, LITTLE | {"reference_horizon": 32.0}, GROW, 64),
    (GROW, LITTLE | {"bootstrapped": True}, GROW, 64),
    (GROW, VERY_LITTLE | {"bootstrapped": True}, BASELINE, 32),
    (GROW, VERY_LITTLE | {"bootstrapped": True, "comparable": False}, GROW, 64),
    (GROW, LITTLE | {"running_low": True}, FINAL_UNCONVERGED, 32),
    (GROW, {"longest_horizon": 50.0}, FINAL_UNCONVERGED, 32),
    (GROW, {"usable": False}, GROW, 16),
    (GROW, {"usable": False, "dropped_before": 5}, DONE, None),
    (GROW, {"usable": False, "concave": True}, DONE, None),
    (JUMP, AFTER_JUMP | VERY_LITTLE, BASELINE, 16),
    (JUMP, AFTER_JUMP | LITTLE, GROW, 64),
    (JUMP, AFTER_JUMP | {"running_low": True}, FINAL_UNCONVERGED, 32),
    (BASELINE, VERY_LITTLE, CHECK, 64),
    (BASELINE, {"bootstrapped": True}, FINAL, 64),
    (CHECK, {}, CHECK, 64),
    (CHECK, LITTLE, FINAL, 64),
    (CHECK, LITTLE | {"running_low": True}, FINAL, 64),
    (CHECK, {"running_low": True}, FINAL_UNCONVERGED, 64),
    (CHECK, {"usable": False}, FINAL_UNCONVERGED, 16),
    (FINAL, {}, DONE, None),
    (FINAL_UNCONVERGED, {"usable": False}, DONE, None),
]


@pytest.mark.parametrize(("phase", "shown", "next_phase", "next_horizon"), CASES)
def test_transition(phase, shown, next_phase, next_horizon):
    _, after = taken(TRANSITIONS, evidence(phase, **shown))
    assert after.phase == next_phase
    if next_horizon is not None:
        assert (1 + after.hold.steps, after.hold.alone) == (next_horizon, True)


def test_every_row_has_a_case():
    rows = {taken(TRANSITIONS, evidence(phase, **shown))[0] for phase, shown, *_ in CASES}
    assert rows == set(range(len(TRANSITIONS)))


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(list(Phase)[:-1]), st.lists(st.sampled_from([case[1] for case in CASES]), min_size=3, max_size=3)
)
def test_a_run_that_is_running_low_always_stops(phase, stages):
    for shown in stages:
        if phase != DONE:
            sound = shown | {"running_low": True, "usable": True, "bootstrapped": False}
            phase = taken(TRANSITIONS, evidence(phase, **sound))[1].phase
    assert phase == DONE


def test_only_a_converged_search_that_the_last_stage_bears_out_has_converged():
    assert noisy_costs.has_converged(evidence(FINAL, **LITTLE))
    assert not noisy_costs.has_converged(evidence(FINAL))
    assert not noisy_costs.has_converged(evidence(FINAL_UNCONVERGED, **VERY_LITTLE))
    assert not noisy_costs.has_converged(evidence(GROW, **VERY_LITTLE))


def test_a_jump_or_a_dropped_stage_is_no_reference():
    assert noisy_costs.becomes_reference(evidence(GROW))
    assert not noisy_costs.becomes_reference(evidence(JUMP))
    assert not noisy_costs.becomes_reference(evidence(GROW, usable=False))
