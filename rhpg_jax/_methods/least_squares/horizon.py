"""What the three searches for the horizon share: their state, and how a table of transitions is read.

A stage's gain is *held* for many steps in front of the earlier gains, which turns value iteration into policy
iteration. The *horizon* is the number of steps that a query's cost then covers. A search is in one named phase at a
time. After each stage, the first row of its table that applies gives the next phase and the next hold.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rhpg_jax._core.pytree import select
from rhpg_jax._methods.least_squares import tuning
from rhpg_jax._methods.least_squares.estimate import Estimate, no_estimate
from rhpg_jax._protocols.description import Description

Evidence = TypeVar("Evidence")  # what a search knows after a stage


class Hold(NamedTuple):
    """How the newest gain enters the next stage's rollouts."""

    steps: Array
    alone: Array | bool = False  # whether the earlier gains are dropped from behind it


class Search(NamedTuple):
    """It describes the stage that is about to be played."""

    phase: Array  # every search starts in its phase 0, GROW
    hold: Hold
    horizon: Array  # with the steps that a bootstrapped terminal cost stands for
    reference: Estimate  # of the earlier stage that this one will be compared with, unless costs are exact
    reference_horizon: Array
    # Only without noise:
    last_change: Array  # the significant one, at the last comparison
    small_changes: Array  # in a row, unless the phase is GROW
    blocks: Array  # that the stage needs


class Transition(NamedTuple, Generic[Evidence]):
    """In any of the phases `sources`, if `condition` holds, go to `target` and hold the newest gain as `hold` says."""

    sources: Sequence[int]
    condition: Callable[[Evidence], ArrayLike]
    target: int | None  # None stays in the phase
    hold: Callable[[Evidence], Hold]


def start_search(problem: Description) -> Search:
    one, none = jnp.ones((), problem.dtype), jnp.int32(0)
    return Search(none, Hold(one, jnp.array(False)), one, no_estimate(problem), 0 * one, jnp.inf * one, none, none + 1)


def follow(table: Sequence[Transition[Evidence]], search: Search, evidence: Evidence) -> Search:
    """The search with the phase and the hold of the first row that applies."""
    phase, hold = search.phase, search.hold
    for row in reversed(table):
        applies = is_in(search.phase, row.sources) & row.condition(evidence)
        phase = jnp.where(applies, search.phase if row.target is None else int(row.target), phase)
        hold = select(applies, row.hold(evidence), hold)
    return search._replace(phase=phase, hold=hold)


def is_in(phase: Array, phases: Sequence[int]) -> Array:
    return functools.reduce(operator.or_, (phase == int(one) for one in phases))


def with_reference(search: Search, estimate: Estimate, is_new_reference: Array) -> Search:
    """Later stages are compared with the one that has just ended, if `is_new_reference`."""
    return select(is_new_reference, search._replace(reference=estimate, reference_horizon=search.horizon), search)


# How long rollouts can be.


def longest_hold(problem: Description) -> float:
    limit = float(max(problem.max_steps - 1, 1))
    gathers_noise = problem.noisy and problem.stepwise and not can_bootstrap(problem)
    return min(limit, tuning.LONGEST_NOISY_HOLD) if gathers_noise else limit


def can_bootstrap(problem: Description) -> bool:
    """Whether the horizon can outgrow the rollouts; see `terminal_cost`. An LQR's may be as long as it takes."""
    return problem.affine and problem.max_steps > 2


def is_bootstrapped(hold: Hold, problem: Description) -> Array:
    """Whether the hold fills a whole rollout, which therefore ends in a bootstrapped terminal cost."""
    return hold.steps >= problem.max_steps - 1 if can_bootstrap(problem) else jnp.array(False)


def is_comparable(search: Search, problem: Description) -> Array:
    """Whether the stage's horizon differs enough from the reference's for a change to tell anything."""
    if not can_bootstrap(problem):
        return search.reference_horizon < float(problem.max_steps)
    has_doubled = search.horizon >= tuning.BOOTSTRAPPED_GROWTH * search.reference_horizon
    return ~is_bootstrapped(search.hold, problem) | has_doubled


# Conditions and holds that several tables use.


class Attempt(NamedTuple):
    """Whether a stage gave a gain."""

    usable: Array  # see `status_rules.is_usable`
    concave: Array  # the cost clearly has no minimum
    ends_early: Array  # too many of its episodes did
    steps: Array  # of its rollouts
    dropped_before: Array  # stages


class HasAttempt(Protocol):
    @property
    def attempt(self) -> Attempt: ...


def always(evidence: object) -> bool:
    return True


def is_dropped(evidence: HasAttempt) -> Array:
    """The stage gave no gain. Shorter rollouts gather less noise, and stay nearer to where the plant is linear."""
    return ~evidence.attempt.usable


def cannot_go_on(evidence: HasAttempt) -> Array:
    """The stage gave no gain, and shorter rollouts will not help."""
    attempt = evidence.attempt
    return ~attempt.usable & (attempt.concave | (attempt.dropped_before + 1 >= tuning.MAX_DROPPED_STAGES))


def half_the_rollout(evidence: HasAttempt) -> Hold:
    """The last good gain alone. If even single steps ended early, there is no such gain, and no tail."""
    steps = evidence.attempt.steps
    least = jnp.where(evidence.attempt.ends_early & (steps <= 1), 0.0, 1.0)
    return Hold(jnp.maximum(jnp.floor(steps / 2) - 1, least), alone=True)


def alone_for(horizon: Array) -> Hold:
    """The hold after which a query's cost covers `horizon` steps: its own first one, and then the newest gain's."""
    return Hold(jnp.maximum(jnp.ceil(horizon) - 1, 1), alone=True)


def no_next_stage(evidence: HasAttempt) -> Hold:
    return Hold(jnp.ones_like(evidence.attempt.steps))
