"""Following the advice in a status's message cures the run."""

import functools

import pytest

from rhpg_jax import Status
from tests.cures.cases import CASES


@functools.cache
def outcome(call, **arguments):
    """Many cases share a failure, or a cured run. An argument of None is left out."""
    return call(**{name: value for name, value in arguments.items() if value is not None})


def name_of(case):
    return f"{case.call.__name__}-{case.status.name}-{case.cause}-{case.advice}"


def test_every_status_has_a_case():
    assert {case.status for case in CASES} == set(Status) - {Status.OK}


def test_every_case_follows_advice_that_its_message_gives():
    assert [name_of(case) for case in CASES if case.advice not in case.status.message] == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The disk margin")
@pytest.mark.parametrize("case", sorted(CASES, key=name_of), ids=name_of)  # those that share a program stay together
def test_the_advice_cures_the_run(case):
    failed = outcome(case.call, **case.fault)
    assert failed.status == case.status, failed.message
    assert case.advice in failed.message

    cured = outcome(case.other_call or case.call, **case.fault | case.cure)
    assert cured.status == Status.OK, cured.message
    assert cured.error <= cured.allowed
