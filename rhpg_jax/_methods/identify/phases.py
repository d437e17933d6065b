"""The phases of a run, and when it passes from one to the next.

SCALING    No gain is known yet. Each round measures the states' scatter, and sets the inputs' scale by it.
REFINING   Episodes run under the newest gain, and all their steps are pooled.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Phase(enum.IntEnum):
    SCALING = 0
    REFINING = 1


class Outcome(NamedTuple):
    """What a round has shown, as far as the phases depend on it."""

    phase: Array  # in which it was played
    has_gain: Array  # the fits were determined, and their Riccati equation was solved
    inputs_were_too_large: Array


def starts_over(outcome: Outcome) -> Array:
    """Steps with inputs that were far too large may have left the linear range, and would dominate all later fits."""
    return (outcome.phase == Phase.SCALING.value) & outcome.inputs_were_too_large


def found_a_gain(outcome: Outcome) -> Array:
    return (outcome.phase == Phase.SCALING.value) & outcome.has_gain & ~starts_over(outcome)


TRANSITIONS: tuple[tuple[Callable[[Outcome], Array], Phase], ...] = ((found_a_gain, Phase.REFINING),)


def next_phase(outcome: Outcome) -> Array:
    phase = outcome.phase
    for applies, following in TRANSITIONS:
        phase = jnp.where(applies(outcome), following.value, phase)
    return phase
