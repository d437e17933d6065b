"""Least squares on a simulator, with no budget. Its costs are nearly quadratic, and its steps are costly and limited.

The search for the horizon is that of `exact_costs`: grow until little changes, jump, and stop if that still holds.
It adds four things.

- The horizon waits while the gain is still improving, which saves steps.
- A stage whose fit cannot be used is dropped, and the rollouts are halved.
- Once rollouts fill `max_steps`, they are bootstrapped (see `terminal_cost`), and there is no room for a jump.
- If the converged gain's error bar is a little too wide, one more stage averages many blocks.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._core.pytree import select
from rhpg_jax._methods.common import tolerances
from rhpg_jax._methods.common.quadratic import Design, unknowns
from rhpg_jax._methods.least_squares import (
    budget,
    error_bar,
    estimate,
    exact_costs,
    exploration,
    hold_length,
    horizon,
    status_rules,
    terminal_cost,
    tuning,
)
from rhpg_jax._methods.least_squares.exact_costs import is_slow, is_small
from rhpg_jax._methods.least_squares.horizon import (
    Attempt,
    Hold,
    Search,
    Transition,
    always,
    cannot_go_on,
    half_the_rollout,
    is_dropped,
    no_next_stage,
)
from rhpg_jax._methods.least_squares.plan import (
    Decision,
    LeastSquaresPlan,
    LeastSquaresStage,
    Memory,
    Settings,
    StageResult,
)
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.method import Conclusion


class Phase(enum.IntEnum):
    GROW = 0  # the gain or the cost is still changing
    JUMP = 1  # the last change was small, so this stage's horizon is many times as long
    CONFIRM = 2  # the jump changed them little, but by more than CONVERGED_CHANGE
    AVERAGE = 3  # the horizon is long enough, and this last stage has many blocks
    DONE = 4


GROW, JUMP, CONFIRM, AVERAGE, DONE = Phase
SEARCHING = (GROW, JUMP, CONFIRM)


class Evidence(NamedTuple):
    search: Search  # of the stage that has just ended
    attempt: Attempt
    change: Array  # the significant one, from the reference
    cost_fell: Array
    comparable: Array  # see `horizon.is_comparable`
    bootstrapped: Array
    gain_stands: Array  # see `_gain_stands`
    blocks_needed: Array  # see `blocks_to_meet_tolerance`


def has_converged(evidence: Evidence) -> Array:
    """The gain and the cost stood still across a jump; or nearly still, where there is no room for one."""
    across_a_jump = (evidence.search.phase != GROW) & exact_costs.has_converged(evidence)
    without_room = evidence.bootstrapped & is_small(evidence)
    return (evidence.comparable & (across_a_jump | without_room)) | evidence.gain_stands


def needs_averaging(evidence: Evidence) -> Array:
    return has_converged(evidence) & (evidence.blocks_needed > 1)


def is_too_soon(evidence: Evidence) -> Array:
    return ~evidence.comparable


def is_improving(evidence: Evidence) -> Array:
    """While the cost falls it is the gain that is getting better, which takes no longer rollouts."""
    return evidence.cost_fell & ~evidence.bootstrapped & (evidence.search.horizon > tuning.IMPROVING_HORIZON)


def same_hold(evidence: Evidence) -> Hold:
    return Hold(evidence.search.hold.steps)


def same_horizon(evidence: Evidence) -> Hold:
    return horizon.alone_for(evidence.search.horizon)


def double(evidence: Evidence) -> Hold:
    return Hold(jnp.maximum(2 * evidence.search.hold.steps, 1))


def grow_fast(evidence: Evidence) -> Hold:
    return Hold(tuning.SIMULATED_FAST_GROWTH * evidence.search.hold.steps + 1)


def jump(evidence: Evidence) -> Hold:
    return Hold(tuning.JUMP * evidence.search.hold.steps)


def double_the_horizon(evidence: Evidence) -> Hold:
    return Hold(evidence.search.horizon)


# fmt: off
TRANSITIONS: tuple[Transition[Evidence], ...] = (
    #          in these phases  if               go to    and
    Transition([AVERAGE],       always,          DONE,    no_next_stage),
    Transition(SEARCHING,       cannot_go_on,    DONE,    no_next_stage),
    Transition(SEARCHING,       is_dropped,      GROW,    half_the_rollout),
    Transition(SEARCHING,       needs_averaging, AVERAGE, same_horizon),
    Transition(SEARCHING,       has_converged,   DONE,    no_next_stage),
    Transition(SEARCHING,       is_too_soon,     None,    same_hold),
    Transition([GROW],          is_small,        JUMP,    jump),
    Transition([JUMP, CONFIRM], is_small,        CONFIRM, double_the_horizon),
    Transition(SEARCHING,       is_improving,    GROW,    same_horizon),
    Transition(SEARCHING,       is_slow,         GROW,    grow_fast),
    Transition(SEARCHING,       always,          GROW,    double),
)
# fmt: on


def decide_at_open_horizon(
    memory: Memory, result: StageResult, stage: LeastSquaresStage, settings: Settings
) -> Decision:
    problem, before, is_averaged = stage.problem, memory.search, memory.search.phase == AVERAGE
    last_shift = estimate.significant_shift(memory.previous, result.estimate, tolerances.ROUGH_ERRORS)
    error = error_bar.at_open_horizon(memory, result, last_shift, problem)
    errors_that_count = jnp.where(is_averaged, tolerances.SURE_ERRORS, tolerances.ROUGH_ERRORS)
    shortfall = errors_that_count * result.estimate.relative(error) / settings.tolerance

    change = estimate.compare(before.reference, result.estimate, result.data.fit)
    evidence = Evidence(
        before,
        status_rules.assess_attempt(memory, result, stage),
        change.significant,
        cost_fell=estimate.has_cost_fallen(before.reference, result.estimate, result.data.fit),
        comparable=horizon.is_comparable(before, problem),
        bootstrapped=horizon.is_bootstrapped(before.hold, problem),
        gain_stands=_gain_stands(memory, result, problem, settings.tolerance),
        blocks_needed=blocks_to_meet_tolerance(shortfall, problem),
    )
    search = horizon.follow(TRANSITIONS, before, evidence)
    was_compared = result.usable & evidence.comparable
    search = select(was_compared, exact_costs.with_change(search, evidence), search)
    search = horizon.with_reference(search, terminal_cost.new_reference(before, result, problem), was_compared)
    search = search._replace(blocks=jnp.where(search.phase == AVERAGE, evidence.blocks_needed, 1))

    status = status_rules.judge(
        memory,
        result,
        stage,
        evidence.attempt,
        converged=is_averaged | has_converged(evidence),
        accurate=shortfall <= 1,
        allowed_lack_of_fit=_allowed_lack_of_fit(settings.tolerance),
    )
    last, phase_if_cut = (search.phase == DONE) | (stage.h == 0), jnp.where(search.phase == AVERAGE, search.phase, 0)
    return Decision(
        last, status, error_bar.if_usable(error, result), search, result.data.exploration.ratio, phase_if_cut
    )


def decide_at_fixed_horizon(
    memory: Memory, result: StageResult, stage: LeastSquaresStage, settings: Settings
) -> Decision:
    allowed_error = settings.tolerance / tolerances.ROUGH_ERRORS
    allowed_lack_of_fit = _allowed_lack_of_fit(settings.tolerance)
    return judge_stage(memory, result, stage, allowed_error, allowed_lack_of_fit, result.data.exploration.ratio)


def judge_stage(
    memory: Memory,
    result: StageResult,
    stage: LeastSquaresStage,
    allowed_error: Array,
    allowed_lack_of_fit: Array | float,
    next_exploration_ratio: Array,
) -> Decision:
    """At a fixed horizon no stage can be dropped, so one that cannot be used ends the run."""
    error = error_bar.at_fixed_horizon(memory, result)
    status = status_rules.judge(
        memory,
        result,
        stage,
        status_rules.assess_attempt(memory, result, stage),
        converged=jnp.array(True),
        accurate=result.estimate.relative(error) <= allowed_error,
        allowed_lack_of_fit=allowed_lack_of_fit,
    )
    last = (stage.h == 0) | ~result.usable
    return Decision(last, status, error_bar.if_usable(error, result), memory.search, next_exploration_ratio)


def _gain_stands(memory: Memory, result: StageResult, problem: Description, tolerance: Array) -> Array:
    """Whether one more bootstrapped rollout has hardly moved the gain. Then the horizon need not double first."""
    has_grown = horizon.is_bootstrapped(memory.search.hold, problem) & terminal_cost.has_clear_constant(result.data.fit)
    moved = result.estimate.relative(result.estimate.gain - memory.previous.gain)
    return has_grown & (tuning.PATIENCE * moved <= tuning.BOOTSTRAPPED_TOLERANCE_SHARE * tolerance)


def blocks_to_meet_tolerance(shortfall: Array, problem: Description) -> Array:
    """How many would cut an error that is `shortfall` times too large; 1 if none are needed, or too many."""
    most = tuning.MAX_AVERAGED_HOST_BLOCKS if problem.on_host else tuning.MAX_AVERAGED_BLOCKS
    is_in_reach = (shortfall * tolerances.SURE_ERRORS / tolerances.ROUGH_ERRORS) ** 2 <= most
    blocks = jnp.minimum(jnp.ceil(tuning.AVERAGING_MARGIN * shortfall**2), most)
    return jnp.where((shortfall > 1) & is_in_reach, blocks, 1).astype(jnp.int32)


def _allowed_lack_of_fit(tolerance: Array) -> Array:
    """A `tolerance` above the default allows for more, in proportion."""
    return tuning.LACK_OF_FIT * jnp.maximum(tolerance / tolerances.SIMULATOR_TOLERANCE, 1)


def keep_books(memory: Memory, result: StageResult, conclusion: Conclusion, stage: LeastSquaresStage) -> Memory:
    """Enter what a stage has spent, and what it has shown besides its gain."""
    design, data, steps = stage.plan.design, result.data, stage.oracle.steps
    excess = memory.excess_cost if conclusion.restart is None else jnp.where(conclusion.restart, 0, memory.excess_cost)
    excess = error_bar.add_excess_cost(excess, design, result, conclusion.repeats)
    return memory._replace(
        fit=data.fit,
        constant_cost=terminal_cost.constant_cost_after(memory, result, stage),
        step_cost=jnp.where(steps == 1, terminal_cost.step_cost(design, data), memory.step_cost),
        excess_cost=jnp.where(result.usable, excess, memory.excess_cost),
        dropped_stages=memory.dropped_stages + (~result.usable).astype(jnp.int32),
        spent=budget.spent_after(memory, data, stage).plus(conclusion.queries, conclusion.simulated_steps),
    )


def make_plan(problem: Description, *, open_horizon: bool, fixed_sigma: bool) -> LeastSquaresPlan:
    factor, spare = tuning.SIMULATED_BLOCK
    rules = exploration.rules_for(problem, fixed_sigma=fixed_sigma)
    adds_cost = open_horizon and horizon.can_bootstrap(problem)
    return LeastSquaresPlan(
        problem=problem,
        open_horizon=open_horizon,
        design=Design(problem, factor * unknowns(problem.n + problem.m) + spare, problem.n, intercept=True),
        default_tolerance=tolerances.SIMULATOR_TOLERANCE,
        quota=budget.blocks_that_the_search_asks_for,
        added_cost=terminal_cost.add_terminal_cost_and_offset if adds_cost else terminal_cost.add_nothing,
        exploration=rules._replace(after_block=(exploration.average_blocks, *rules.after_block)),
        has_optimum=status_rules.has_minimum,
        lack_of_fit=status_rules.whole_residual,
        has_enough=budget.has_played_all_and_ended_trials,
        decide=decide_at_open_horizon if open_horizon else decide_at_fixed_horizon,
        status_table=status_rules.NOISY_WITHOUT_BUDGET if problem.noisy else status_rules.WITHOUT_NOISE,
        find_safe_hold=hold_length.safe_hold if open_horizon else hold_length.hold_for_one_step,
        review=status_rules.look_for_noise if status_rules.may_hide_noise(problem) else status_rules.keep_status,
        keep_books=keep_books,
    )
