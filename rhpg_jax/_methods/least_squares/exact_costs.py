"""Least squares where a cost is a quadratic form up to rounding, as for an `LQR` without noise.

One block of queries gives a stage's gain. The hold grows until the gain and the cost change little from one stage to
the next. Then it jumps, and the run stops if they still stand. A slow mode, which hardly shows in one doubling, would
have moved them. Where the plant gives a cost in closed form, long holds are free, and the hold jumps much sooner.
"""

import enum
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from rhpg_jax._methods.common import tolerances
from rhpg_jax._methods.common.quadratic import Design, unknowns
from rhpg_jax._methods.least_squares import (
    budget,
    estimate,
    exploration,
    hold_length,
    horizon,
    status_rules,
    terminal_cost,
    tuning,
)
from rhpg_jax._methods.least_squares.horizon import Hold, Search, Transition, always
from rhpg_jax._methods.least_squares.plan import (
    Decision,
    LeastSquaresPlan,
    LeastSquaresStage,
    Memory,
    Outcome,
    Settings,
    StageResult,
)
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.method import Conclusion


class Phase(enum.IntEnum):
    GROW = 0  # the gain or the cost is still changing
    JUMP = 1  # the last change was small, so this stage's hold is many times as long
    CONFIRM = 2  # the jump changed them little, but by more than CONVERGED_CHANGE
    DONE = 3


GROW, JUMP, CONFIRM, DONE = Phase


class Evidence(NamedTuple):
    search: Search  # of the stage that has just ended
    change: Array  # the significant one, from the stage before


class HasChange(Protocol):
    """The search of `simulated_costs` uses these conditions too."""

    @property
    def search(self) -> Search: ...
    @property
    def change(self) -> Array: ...


def is_small(evidence: HasChange) -> Array:
    rounding = tuning.SMALL_CHANGE_ROOTS * jnp.finfo(evidence.change.dtype).eps ** 0.5
    return evidence.change <= jnp.maximum(tuning.SMALL_CHANGE, rounding)


def is_fairly_small(evidence: HasChange) -> Array:
    return evidence.change <= tuning.CLOSED_FORM_SMALL_CHANGE


def is_slow(evidence: HasChange) -> Array:
    """The changes hardly shrink, so the horizon is far too short."""
    return evidence.change > tuning.SLOW_PROGRESS * evidence.search.last_change


def is_at_rounding_floor(evidence: HasChange) -> Array:
    """The changes have been small for long, and have stopped shrinking."""
    for_long = evidence.search.small_changes >= tuning.ROUNDING_FLOOR_STAGES
    return for_long & is_small(evidence) & (evidence.change > evidence.search.last_change)


def has_converged(evidence: HasChange) -> Array:
    return (evidence.change <= tuning.CONVERGED_CHANGE) | is_at_rounding_floor(evidence)


def double(evidence: Evidence) -> Hold:
    return Hold(2 * evidence.search.hold.steps)


def grow_fast(evidence: Evidence) -> Hold:
    return Hold(tuning.FAST_GROWTH * evidence.search.hold.steps)


def jump(evidence: Evidence) -> Hold:
    return Hold(tuning.JUMP * evidence.search.hold.steps)


Table = tuple[Transition[Evidence], ...]

# fmt: off
TRANSITIONS: Table = (
    #          in these phases        if               go to    and
    Transition([JUMP, CONFIRM],       has_converged,   DONE,    double),
    Transition([JUMP, CONFIRM],       is_small,        CONFIRM, double),
    Transition([GROW],                is_small,        JUMP,    jump),
    Transition([GROW, JUMP, CONFIRM], is_slow,         GROW,    grow_fast),
    Transition([GROW, JUMP, CONFIRM], always,          GROW,    double),
)
CLOSED_FORM_TRANSITIONS: Table = (
    Transition([JUMP],                has_converged,   DONE,    jump),
    Transition([GROW, JUMP],          is_fairly_small, JUMP,    jump),
    Transition([GROW, JUMP],          always,          GROW,    grow_fast),
)
GAME_TRANSITIONS: Table = (  # in closed form too, but fast growth would overshoot more often
    *CLOSED_FORM_TRANSITIONS[:-1],
    Transition([GROW, JUMP],          always,          GROW,    double),
)
# fmt: on


def with_change(search: Search, evidence: HasChange) -> Search:
    """`search`, with the latest change on record for the next stage's conditions."""
    small_before = jnp.where(evidence.search.phase == GROW, 0, evidence.search.small_changes)
    return search._replace(last_change=evidence.change, small_changes=small_before + 1)


def decide_at_open_horizon(
    memory: Memory, result: StageResult, stage: LeastSquaresStage, settings: Settings
) -> Decision:
    change = estimate.compare(memory.previous, result.estimate, result.data.fit)
    evidence = Evidence(memory.search, change.significant)
    search = with_change(horizon.follow(_table_for(stage.problem), memory.search, evidence), evidence)
    converged = search.phase == DONE
    error = jnp.maximum(_relative_error(result), jnp.maximum(change.gain, change.cost))
    outcome = Outcome(result.usable, converged, accurate=error <= settings.tolerance)
    return _decision(converged | (stage.h == 0), outcome, search, result, stage)


def decide_at_fixed_horizon(
    memory: Memory, result: StageResult, stage: LeastSquaresStage, settings: Settings
) -> Decision:
    outcome = Outcome(result.usable, jnp.array(True), accurate=_relative_error(result) <= settings.tolerance)
    return _decision(stage.h == 0, outcome, memory.search, result, stage)


def _table_for(problem: Description) -> Table:
    """In float32, early jumps would gather too much rounding."""
    if problem.stepwise or problem.dtype != jnp.float64:
        return TRANSITIONS
    return GAME_TRANSITIONS if problem.maximizers else CLOSED_FORM_TRANSITIONS


def _relative_error(result: StageResult) -> Array:
    return tolerances.ROUGH_ERRORS * result.estimate.relative(result.estimate.error)


def _decision(last: Array, outcome: Outcome, search: Search, result: StageResult, stage: LeastSquaresStage) -> Decision:
    """A stage that cannot be used ends the run, since playing it again would give the same."""
    status = status_rules.status_of(outcome, stage.plan.status_table)
    return Decision(last | ~result.usable, status, result.estimate.error, search, result.data.exploration.ratio)


def keep_no_books(memory: Memory, result: StageResult, conclusion: Conclusion, stage: LeastSquaresStage) -> Memory:
    return memory


def make_plan(problem: Description, *, open_horizon: bool, fixed_sigma: bool) -> LeastSquaresPlan:
    factor, spare = tuning.EXACT_BLOCK if problem.dtype == jnp.float64 else tuning.SIMULATED_BLOCK
    queries = int(factor * unknowns(problem.n + problem.m)) + spare
    return LeastSquaresPlan(
        problem=problem,
        open_horizon=open_horizon,
        design=Design(problem, queries, problem.n, intercept=False),
        default_tolerance=tolerances.EXACT_TOLERANCE,
        quota=budget.blocks_that_the_search_asks_for,
        added_cost=terminal_cost.add_nothing,
        exploration=exploration.rules_for(problem, fixed_sigma=fixed_sigma),
        has_optimum=status_rules.has_minimum,
        lack_of_fit=status_rules.no_lack_of_fit,
        has_enough=budget.has_played_all_and_ended_trials,
        decide=decide_at_open_horizon if open_horizon else decide_at_fixed_horizon,
        status_table=status_rules.for_exact_costs(problem),
        find_safe_hold=hold_length.safe_hold_for_exact_costs if open_horizon else hold_length.hold_for_one_step,
        review=status_rules.keep_status,
        keep_books=keep_no_books,
    )
