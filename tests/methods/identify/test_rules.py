"""The status rules and the transitions, on NumPy scalars."""

import numpy as np
import pytest

from rhpg_jax import Status
from rhpg_jax._methods.identify import phases, status_rules
from rhpg_jax._methods.identify.findings import Findings
from rhpg_jax._methods.identify.phases import Outcome, Phase
from rhpg_jax._methods.identify.status_rules import Evidence

GOOD = {
    "noisy": False,
    "usable_share": 1.0,
    "steps_per_regressor": 50.0,
    "starts_vary": True,
    "dynamics_determined": True,
    "cost_determined": True,
    "cost_has_no_minimum": False,
    "riccati_status": 0,
    "undiscounted_status": 0,
    "relative_error": 0.001,
    "tolerance": 0.01,
    "only_rounding": False,
    "is_nonlinear": False,
    "late_effect": 0.0,
    "unstable_in_mean_square": False,
    "may_be_unstabilizable": False,
}
ROUGH = {"relative_error": 0.1}


def evidence(**changes):
    narrow = {bool: np.bool_, float: np.float32, int: np.int32, Status: np.int32}
    return Evidence(**{name: narrow[type(value)](value) for name, value in (GOOD | changes).items()})


def first_rule(**changes):
    found = evidence(**changes)
    return next((rule.__name__ for rule, _ in status_rules.RULES if rule(found)), None)


CASES = [
    ("shows_a_hidden_state", {"late_effect": 0.3}),
    ("shows_a_hidden_state", {"late_effect": 0.3, "riccati_status": Status.NOT_STABILIZABLE}),
    ("plant_is_random", {"unstable_in_mean_square": True, "usable_share": 0.2, **ROUGH}),
    ("episodes_ended_early", {"usable_share": 0.2, **ROUGH}),
    ("one_start_gave_no_scale", {"starts_vary": False, "usable_share": 0.2, **ROUGH}),
    ("one_start_gave_no_scale", {"starts_vary": False, "cost_has_no_minimum": True, **ROUGH}),
    ("is_inaccurate", {"starts_vary": False, "noisy": True, **ROUGH}),
    ("states_stay_in_a_subspace", {"dynamics_determined": False}),
    ("too_few_steps_to_fit", {"dynamics_determined": False, "steps_per_regressor": 1.0}),
    ("too_few_steps_to_fit", {"cost_determined": False}),
    ("cost_has_no_minimum", {"cost_has_no_minimum": True, "riccati_status": Status.NOT_STABILIZABLE}),
    ("riccati_equation_failed", {"riccati_status": Status.NOT_STABILIZABLE}),
    ("riccati_equation_failed", {"riccati_status": Status.GAMMA_TOO_SMALL, "noisy": True}),
    ("cost_has_no_minimum", {"cost_has_no_minimum": True, "usable_share": 0.2, **ROUGH}),
    ("input_is_lost_in_rounding", {"may_be_unstabilizable": True, "only_rounding": True, "relative_error": 5.0}),
    ("input_is_lost_in_rounding", {"may_be_unstabilizable": True, "only_rounding": True, "relative_error": np.nan}),
    ("rounding_is_too_large", {"may_be_unstabilizable": True, "only_rounding": True, **ROUGH}),
    ("rounding_is_too_large", {"only_rounding": True, "relative_error": 5.0}),
    ("is_inaccurate", {"noisy": True, "unstable_in_mean_square": True, "relative_error": 5.0}),
    ("rounding_is_too_large", {"only_rounding": True, "late_effect": 0.3, **ROUGH}),
    ("plant_is_nonlinear", {"is_nonlinear": True, "late_effect": 0.02, **ROUGH}),
    ("a_faint_hidden_state_spoils_the_fit", {"late_effect": 0.02, **ROUGH}),
    ("noise_was_not_declared", ROUGH),
    ("noise_was_not_declared", {"relative_error": float("nan")}),
    ("is_inaccurate", {"noisy": True, "late_effect": 0.02, **ROUGH}),
    ("is_inaccurate", {"noisy": True, "riccati_status": Status.NOT_STABILIZABLE}),
    ("a_mode_is_on_the_unit_circle", {"undiscounted_status": Status.NO_STABILIZING_SOLUTION}),
    (None, {}),
    (None, {"usable_share": 0.2, "is_nonlinear": True, "cost_has_no_minimum": True, "late_effect": 0.02}),
]


@pytest.mark.parametrize(("rule", "changes"), CASES)
def test_the_first_rule_that_applies(rule, changes):
    assert first_rule(**changes) == rule


def test_every_rule_has_a_case():
    assert {rule.__name__ for rule, _ in status_rules.RULES} == {name for name, _ in CASES} - {None}


@pytest.mark.parametrize(
    ("phase", "excess", "may_localise", "changes", "transitions"),
    [
        (Phase.SCALING, 1, False, {}, ["found_a_gain"]),
        (Phase.RESCALING, 1, False, {}, ["found_a_gain"]),
        (Phase.SCALING, 1, True, {"cost_determined": False}, []),
        (Phase.SCALING, 100, True, ROUGH, ["starts_over"]),
        (Phase.SCALING, 1, True, ROUGH, ["found_a_gain", "must_get_nearer"]),
        (Phase.REFINING, 100, False, ROUGH, []),
        (Phase.REFINING, 1, True, ROUGH, ["must_get_nearer"]),
        (Phase.REFINING, 1, True, {}, []),
        (Phase.REFINING, 1, True, {"relative_error": 3.0}, []),
        (Phase.REFINING, 1, True, {"only_rounding": True, **ROUGH}, []),
        (Phase.REFINING, 1, True, {"late_effect": 0.3, **ROUGH}, []),
    ],
)
def test_transitions(phase, excess, may_localise, changes, transitions):
    outcome = Outcome(np.int32(phase), evidence(**changes), np.float32(excess), np.bool_(may_localise))
    assert [applies.__name__ for applies, _ in phases.TRANSITIONS if applies(outcome)] == transitions


def conclusion(*rounds, noisy=False):
    """The number of the round whose gain is returned, and the status."""
    findings = Findings.none(np.zeros((1, 1), np.float32))
    for number, (phase, changes) in enumerate(rounds, 1):
        gain = np.full((1, 1), number, np.float32)
        findings = findings.after(np.int32(phase), gain, gain, evidence(noisy=noisy, **changes))
    chosen = findings.conclusion(noisy)
    return chosen.gain.item(), Status(int(chosen.status))


def test_a_round_near_the_equilibrium_counts_only_if_it_helps():
    rough = Phase.REFINING, ROUGH
    assert conclusion(rough, (Phase.LOCALISING, {})) == (2, Status.OK)
    assert conclusion(rough, (Phase.LOCALISING, {"relative_error": 0.03})) == (2, Status.NOT_QUADRATIC)
    assert conclusion(rough, (Phase.LOCALISING, {"relative_error": 0.5})) == (1, Status.UNEXPECTED_NOISE)


def test_an_early_gain_is_never_ok_once_later_steps_contradict_it():
    rounds = (Phase.SCALING, {}), (Phase.REFINING, {"is_nonlinear": True, **ROUGH})
    assert conclusion(*rounds) == (1, Status.NOT_QUADRATIC)
    assert conclusion(*rounds, noisy=True) == (2, Status.NOT_QUADRATIC)


def test_a_hidden_state_stays_the_cause_of_a_later_failure():
    shown = Phase.SCALING, {"late_effect": 1.0, "relative_error": 5.0}
    assert conclusion(shown, (Phase.REFINING, ROUGH)) == (2, Status.HIDDEN_STATE)
    assert conclusion(shown, (Phase.REFINING, {})) == (2, Status.OK)


def test_a_round_that_fits_nothing_does_not_hide_a_cost_without_a_minimum():
    gain, phase = np.ones((1, 1), np.float32), np.int32(Phase.SCALING.value)
    concave = Findings.none(gain).after(phase, gain, gain, evidence(cost_has_no_minimum=True, **ROUGH))
    assert concave.after(phase, gain, gain, evidence(cost_determined=False)).newest.status == Status.NOT_CONVEX
    assert concave.after(phase, gain, gain, evidence()).newest.status == Status.OK
