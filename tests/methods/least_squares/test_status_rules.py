"""Each status rule, on the outcome that it is for. Nothing here compiles."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from rhpg_jax import Status
from rhpg_jax._methods.least_squares.game import status_of_game
from rhpg_jax._methods.least_squares.plan import Outcome
from rhpg_jax._methods.least_squares.status_rules import (
    EXACT_IN_FLOAT32,
    EXACT_IN_FLOAT64,
    NOISY_WITHOUT_BUDGET,
    WITH_BUDGET,
    WITHOUT_NOISE,
    status_of,
)
from tests.methods.least_squares.records import record

pytestmark = pytest.mark.usefixtures("in_numpy")

GOOD = Outcome._field_defaults | {"usable": True, "converged": True, "accurate": True}
EXACT, INEXACT = [EXACT_IN_FLOAT32, EXACT_IN_FLOAT64], [WITHOUT_NOISE, NOISY_WITHOUT_BUDGET, WITH_BUDGET]
NOISY = [NOISY_WITHOUT_BUDGET, WITH_BUDGET]
CASES = [  # the tables, what is amiss, the status
    (EXACT + INEXACT, {}, Status.OK),
    (INEXACT, {"at_max_steps": True, "only_rounding": True}, Status.OK),
    (EXACT, {"accurate": False}, Status.LOW_PRECISION),
    (EXACT, {"usable": False, "converged": False}, Status.LOW_PRECISION),
    ([EXACT_IN_FLOAT32], {"converged": False}, Status.LOW_PRECISION),
    ([EXACT_IN_FLOAT64, *INEXACT], {"converged": False}, Status.NOT_CONVERGED),
    (INEXACT, {"converged": False, "at_max_steps": True}, Status.TOO_SHORT),
    (INEXACT, {"usable": False, "ends_early": True, "fits_badly": True}, Status.ENDED_EARLY),
    (INEXACT, {"usable": False, "concave": True}, Status.NOT_CONVEX),
    (INEXACT, {"fits_badly": True, "only_rounding": True}, Status.LOW_PRECISION),
    ([WITHOUT_NOISE, WITH_BUDGET], {"fits_badly": True, "converged": False}, Status.NOT_QUADRATIC),
    ([NOISY_WITHOUT_BUDGET], {"fits_badly": True}, Status.UNEXPECTED_NOISE),
    (NOISY, {"accurate": False, "converged": False}, Status.TOO_NOISY),
    (NOISY, {"usable": False}, Status.TOO_NOISY),
    ([WITHOUT_NOISE], {"usable": False, "only_rounding": True}, Status.NOT_CONVEX),
    ([WITHOUT_NOISE], {"accurate": False, "only_rounding": True}, Status.LOW_PRECISION),
    ([WITHOUT_NOISE], {"accurate": False}, Status.NOT_QUADRATIC),
]


@pytest.mark.parametrize(("tables", "amiss", "status"), CASES)
def test_status(tables, amiss, status):
    assert [status_of(record(Outcome, GOOD, amiss), table) for table in tables] == [status] * len(tables)


@pytest.mark.parametrize("table", EXACT + INEXACT)
def test_every_rule_decides_a_case(table):
    outcomes = [record(Outcome, GOOD, amiss) for tables, amiss, _ in CASES if table in tables]
    deciding = {next((i for i, (rule, _) in enumerate(table) if rule(outcome)), None) for outcome in outcomes}
    assert deciding == {None, *range(len(table))}


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.fixed_dictionaries({name: st.booleans() for name in GOOD}), st.sampled_from(["usable", "converged", "accurate"])
)
def test_no_run_is_ok_unless_it_is_usable_converged_and_accurate(facts, lacking):
    outcome = record(Outcome, facts, {lacking: False})
    assert np.all([status_of(outcome, table) != Status.OK for table in EXACT + INEXACT])


@pytest.mark.parametrize(
    ("status", "fact", "expected"),
    [
        (Status.OK, "lost_saddle", Status.OK),  # a step overshot, and the search came back
        (Status.OK, "ends_without_saddle", Status.GAMMA_TOO_SMALL),
        (Status.NOT_CONVERGED, "lost_saddle", Status.GAMMA_TOO_SMALL),
        (Status.NOT_CONVERGED, None, Status.NOT_CONVERGED),
        (Status.OK, "is_concave", Status.NOT_CONVEX),
    ],
)
def test_status_of_a_game(status, fact, expected):
    facts = {name: np.bool_(name == fact) for name in ("is_concave", "ends_without_saddle", "lost_saddle")}
    assert status_of_game(np.int32(status), **facts) == expected
