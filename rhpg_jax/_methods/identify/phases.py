"""The phases of a run, and when it passes from one to the next.

SCALING      No gain is known yet. Each round measures the states' scatter, and sets the inputs' scale by it.
RESCALING    The same, afresh, after a round whose inputs were far too large.
REFINING     Episodes run under the newest gain, and all their steps are pooled.
LOCALISING   A last round for a nonlinear plant without noise. It starts afresh, goes on under the gain until the state
             is near the equilibrium, and trusts the nearest steps most.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._methods.identify.status_rules import (
    Evidence,
    has_gain,
    may_be_nonlinear,
)
from rhpg_jax._methods.identify.tuning import TUNING


class Phase(enum.IntEnum):
    SCALING = 0
    RESCALING = 1
    REFINING = 2
    LOCALISING = 3


class Outcome(NamedTuple):
    """What a round has shown."""

    phase: Array  # in which it was played
    evidence: Evidence
    excess_of_sigma: Array  # how many times too large its random inputs turn out to have been
    may_localise: Array  # the plan allows it, and the next round is the last


def is_scaling(phase: Array) -> Array:
    return (phase == Phase.SCALING.value) | (phase == Phase.RESCALING.value)


def starts_over(outcome: Outcome) -> Array:
    """Steps with inputs that were far too large may have left the linear range, and would dominate all later fits."""
    return is_scaling(outcome.phase) & (outcome.excess_of_sigma > TUNING.sigma_excess)


def found_a_gain(outcome: Outcome) -> Array:
    return is_scaling(outcome.phase) & has_gain(outcome.evidence) & ~starts_over(outcome)


def must_get_nearer(outcome: Outcome) -> Array:
    """A gain whose error is as large as itself would not lead to the equilibrium."""
    evidence = outcome.evidence
    can_get_there = has_gain(evidence) & (evidence.relative_error < 1) & ~starts_over(outcome)
    return outcome.may_localise & may_be_nonlinear(evidence) & can_get_there


# Where two apply, the later one holds.
TRANSITIONS: tuple[tuple[Callable[[Outcome], Array], Phase], ...] = (
    (starts_over, Phase.RESCALING),
    (found_a_gain, Phase.REFINING),
    (must_get_nearer, Phase.LOCALISING),
)


def next_phase(outcome: Outcome) -> Array:
    phase = outcome.phase
    for applies, following in TRANSITIONS:
        phase = jnp.where(applies(outcome), following.value, phase)
    return phase
