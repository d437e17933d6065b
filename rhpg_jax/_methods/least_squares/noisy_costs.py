"""Least squares with a budget of `queries`, as noisy costs need: how it finds the horizon, and when it stops.

A small error bar never stops such a run. It searches cheaply for a horizon that is long enough, and then gives the rest
of the budget to one final stage (less if rollouts are very long; see `budget`). Each stage is compared with an earlier
one of a shorter horizon, the *reference*. They *agree* if cost and gain differ by little more than their standard
errors explain, or if the gain has hardly moved at all, whatever the cost does.

1. GROW      Double the horizon until a stage agrees with its reference. It then becomes the reference itself.
2. JUMP      Try a far longer horizon, in which a slow mode would show. If that disagrees, go on doubling.
3. BASELINE  Those stages had few queries. So play half the reference's horizon again with many, as a precise reference.
4. CHECK     Double, with many queries, until a stage agrees with its reference.
5. FINAL     Double once more, spend the rest, and stop.

`TRANSITIONS` below has these steps and their exceptions:

- Rollouts that fill `max_steps` are *bootstrapped* (see `terminal_cost`). They skip JUMP and CHECK.
- A stage whose fit cannot be used is dropped, and the rollouts are halved.
- If queries, steps or stages run short, the rest goes to FINAL_UNCONVERGED. The status is then TOO_SHORT if the
  rollouts could be no longer, or else TOO_NOISY if the error bar is wide, or else NOT_CONVERGED.

Outside the table, `hold_length` may cut a horizon that proves unsafe, and no run outlasts the plan's `max_stages`.

Stopping and the status are separate. A run that has stopped is OK if all of these hold (`status_rules.WITH_BUDGET`):

- it reached FINAL, and that stage agrees with its reference too (`has_converged`);
- its error bar (see `error_bar`) is within `tolerance`;
- the costs show no large higher-order term;
- the solver's stability check passes, and finds no mode too slow for the search to have seen.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._methods.common import tolerances
from rhpg_jax._methods.common.quadratic import Design, unknowns
from rhpg_jax._methods.least_squares import (
    budget,
    error_bar,
    estimate,
    exploration,
    horizon,
    simulated_costs,
    status_rules,
    terminal_cost,
    tuning,
)
from rhpg_jax._methods.least_squares.estimate import Change
from rhpg_jax._methods.least_squares.horizon import (
    Attempt,
    Hold,
    Search,
    Transition,
    alone_for,
    always,
    cannot_go_on,
    half_the_rollout,
    is_dropped,
    is_in,
    no_next_stage,
)
from rhpg_jax._methods.least_squares.plan import (
    Decision,
    LeastSquaresPlan,
    LeastSquaresStage,
    Memory,
    Quota,
    Settings,
    StageResult,
)
from rhpg_jax._protocols.description import Description


class Phase(enum.IntEnum):
    GROW = 0
    JUMP = 1
    BASELINE = 2
    CHECK = 3
    FINAL = 4
    FINAL_UNCONVERGED = 5
    DONE = 6


GROW, JUMP, BASELINE, CHECK, FINAL, FINAL_UNCONVERGED, DONE = Phase
SEARCHING, CHECKING, FINISHING = (GROW, JUMP), (BASELINE, CHECK), (FINAL, FINAL_UNCONVERGED)
CONVERGED = (BASELINE, CHECK, FINAL)  # the phases that only a search that has converged reaches


class Evidence(NamedTuple):
    """What is known once a stage has ended."""

    search: Search  # of that stage: its phase, its horizon and its reference's
    attempt: Attempt
    change: Change  # from the reference
    tolerance: Array
    comparable: Array  # see `horizon.is_comparable`
    bootstrapped: Array  # whether its rollouts were full, and ended in a bootstrapped terminal cost
    running_low: Array  # whether the rest of the budget, or of the stages, is needed to finish
    longest_horizon: float  # infinite if rollouts can be bootstrapped


# The conditions.


def changed_little(change: Change, tolerance: Array) -> Array:
    """Neither the cost nor the gain changed by much more than chance; or the gain hardly changed at all.

    Hardly means that it could go on changing so for PATIENCE times as long, and stay within `tolerance`.
    """
    little = (change.significant_cost <= tuning.NOISY_SMALL_CHANGE) & (change.significant_gain <= tolerance)
    return little | (tuning.PATIENCE * change.gain <= tolerance)


def changed_very_little(change: Change, tolerance: Array) -> Array:
    little_gain = change.significant_gain <= tuning.NOISY_CONVERGED_GAIN * tolerance
    little = (change.significant_cost <= tuning.NOISY_CONVERGED_COST) & little_gain
    return little | (tuning.PATIENCE * change.gain <= tolerance)


def has_grown(search: Search) -> Array:
    """Whether the horizon is long enough beside the reference's for agreement to mean something."""
    least = jnp.maximum(tuning.NOISY_LEAST_GROWTH * search.reference_horizon, tuning.NOISY_LEAST_HORIZON)
    return search.horizon >= least


def agrees(evidence: Evidence) -> Array:
    """With the reference, after a doubling of rollouts that are not yet full. The test is `changed_little`."""
    is_doubling = ~evidence.bootstrapped & evidence.comparable & has_grown(evidence.search)
    return is_doubling & changed_little(evidence.change, evidence.tolerance)


def agrees_closely(evidence: Evidence) -> Array:
    """With the reference, after a jump."""
    return has_grown(evidence.search) & changed_very_little(evidence.change, evidence.tolerance)


def agrees_at_max_steps(evidence: Evidence) -> Array:
    """Full rollouts leave no room for a jump, so a doubling must agree as closely as a jump would."""
    return evidence.bootstrapped & evidence.comparable & agrees_closely(evidence)


def is_at_max_steps(evidence: Evidence) -> Array:
    """A bootstrapped stage adds only one rollout to the horizon, so further checks would tell little."""
    return evidence.bootstrapped


def is_running_low(evidence: Evidence) -> Array:
    return evidence.running_low


def cannot_double(evidence: Evidence) -> Array:
    return evidence.running_low | (2 * evidence.search.horizon > evidence.longest_horizon)


# The next horizon. Each stage holds the newest gain alone, since the weaker gains before it would amplify the noise.


def same_horizon(evidence: Evidence) -> Hold:
    return alone_for(evidence.search.horizon)


def double(evidence: Evidence) -> Hold:
    return alone_for(2 * evidence.search.horizon)


def jump(evidence: Evidence) -> Hold:
    return alone_for(tuning.NOISY_JUMP * evidence.search.horizon)


def half_the_reference(evidence: Evidence) -> Hold:
    return alone_for(evidence.search.reference_horizon / 2)


def back_to_the_reference(evidence: Evidence) -> Hold:
    return alone_for(evidence.search.reference_horizon)


def twice_the_reference(evidence: Evidence) -> Hold:
    return alone_for(2 * evidence.search.reference_horizon)


# The first row that applies is taken.
# fmt: off
TRANSITIONS: tuple[Transition[Evidence], ...] = (
    #          in these phases       if                   go to              with the horizon
    Transition(FINISHING,            always,              DONE,              no_next_stage),

    Transition(SEARCHING + CHECKING, cannot_go_on,        DONE,              no_next_stage),
    Transition(SEARCHING,            is_dropped,          GROW,              half_the_rollout),
    Transition(CHECKING,             is_dropped,          FINAL_UNCONVERGED, half_the_rollout),

    Transition([GROW],               agrees_at_max_steps, BASELINE,          same_horizon),
    Transition([GROW],               cannot_double,       FINAL_UNCONVERGED, same_horizon),
    Transition([GROW],               agrees,              JUMP,              jump),
    Transition([GROW],               always,              GROW,              double),

    Transition([JUMP],               agrees_closely,      BASELINE,          half_the_reference),
    Transition([JUMP],               is_running_low,      FINAL_UNCONVERGED, back_to_the_reference),
    Transition([JUMP],               always,              GROW,              twice_the_reference),

    Transition(CHECKING,             is_at_max_steps,     FINAL,             double),
    Transition([CHECK],              agrees,              FINAL,             double),
    Transition(CHECKING,             cannot_double,       FINAL_UNCONVERGED, double),
    Transition(CHECKING,             always,              CHECK,             double),
)
# fmt: on


def becomes_reference(evidence: Evidence) -> Array:
    """A jump never does, since the search goes back to shorter horizons after it."""
    return evidence.attempt.usable & evidence.comparable & (evidence.search.phase != JUMP)


def has_converged(evidence: Evidence) -> Array:
    """Of a run's last stage: the search converged, and this stage bears it out."""
    return is_in(evidence.search.phase, CONVERGED) & changed_little(evidence.change, evidence.tolerance)


def decide_at_open_horizon(
    memory: Memory, result: StageResult, stage: LeastSquaresStage, settings: Settings
) -> Decision:
    problem, before, tolerance = stage.problem, memory.search, settings.tolerance
    evidence = _gather_evidence(memory, result, stage, settings)
    search = horizon.follow(TRANSITIONS, before, evidence)
    reference = terminal_cost.new_reference(before, result, problem)
    search = horizon.with_reference(search, reference, becomes_reference(evidence))

    last_shift = estimate.significant_shift(before.reference, result.estimate)
    error = error_bar.at_open_horizon(memory, result, last_shift, problem)
    status = status_rules.judge(
        memory,
        result,
        stage,
        evidence.attempt,
        converged=has_converged(evidence),
        accurate=result.estimate.relative(error) <= tolerance,
        allowed_lack_of_fit=_allowed_lack_of_fit(result, stage),
    )
    noise_share = jnp.where(is_in(search.phase, FINISHING), tuning.FINAL_NOISE_SHARE, tuning.SEARCH_NOISE_SHARE)
    return Decision(
        last=(search.phase == DONE) | (stage.h == 0),
        status=status,
        error=error_bar.if_usable(error, result),
        search=search,
        exploration_ratio=_next_exploration_ratio(result, stage, noise_share),
        phase_if_cut=search.phase,
        slowest=error_bar.slowest_mode_ruled_out(before, evidence.change, result.estimate, tolerance),
    )


def decide_at_fixed_horizon(
    memory: Memory, result: StageResult, stage: LeastSquaresStage, settings: Settings
) -> Decision:
    ratio = _next_exploration_ratio(result, stage, tuning.FINAL_NOISE_SHARE)
    allowed_lack_of_fit = _allowed_lack_of_fit(result, stage)
    return simulated_costs.judge_stage(memory, result, stage, settings.tolerance, allowed_lack_of_fit, ratio)


def _gather_evidence(memory: Memory, result: StageResult, stage: LeastSquaresStage, settings: Settings) -> Evidence:
    problem, search = stage.problem, memory.search
    spent = budget.spent_after(memory, result.data, stage)
    needs_the_stages = stage.h <= tuning.CLOSING_STAGES  # h counts down from the plan's `max_stages`
    return Evidence(
        search,
        status_rules.assess_attempt(memory, result, stage),
        estimate.compare(search.reference, result.estimate, result.data.fit),
        settings.tolerance,
        comparable=horizon.is_comparable(search, problem),
        bootstrapped=horizon.is_bootstrapped(search.hold, problem),
        running_low=budget.is_running_low(spent, settings.queries, problem) | needs_the_stages,
        longest_horizon=jnp.inf if horizon.can_bootstrap(problem) else horizon.longest_hold(problem),
    )


def _allowed_lack_of_fit(result: StageResult, stage: LeastSquaresStage) -> Array | float:
    """Noise calls for much exploration, beside whose cost a term that biases the gain would look small."""
    design, fit = stage.plan.design, result.data.fit
    return tuning.LACK_OF_FIT * (fit.value(design) / fit.typical_cost(design) if stage.problem.noisy else 1)


def _next_exploration_ratio(result: StageResult, stage: LeastSquaresStage, wanted_share: Array | float) -> Array:
    """Only a plant that is known to be linear can take as much exploration as the noise calls for."""
    ratio = result.data.exploration.ratio
    if not (stage.problem.linear and stage.problem.noisy):
        return ratio
    share = exploration.significant_noise_share(result.data, stage.plan.design)
    return exploration.ratio_for_noise_share(ratio, share, wanted_share)


def quota_at_open_horizon(memory: Memory, stage: LeastSquaresStage, settings: Settings) -> Quota:
    phase = memory.search.phase
    return budget.share_by_phase(memory, stage, settings, checks=is_in(phase, CHECKING), final=is_in(phase, FINISHING))


def make_plan(problem: Description, *, open_horizon: bool, fixed_sigma: bool) -> LeastSquaresPlan:
    """The plan for simulated costs, with what a budget changes in it."""
    plan = simulated_costs.make_plan(problem, open_horizon=open_horizon, fixed_sigma=fixed_sigma)
    factor, spare = tuning.NOISY_BLOCK
    quadratic_terms, terms = unknowns(problem.n - problem.affine + problem.m), unknowns(problem.n + problem.m)
    queries = max(factor * quadratic_terms + spare, terms + tuning.LEAST_SPARE_QUERIES)
    if problem.linear:
        lack_of_fit = status_rules.no_lack_of_fit
    else:
        lack_of_fit = status_rules.higher_order_term if problem.noisy else status_rules.whole_residual
    return dataclasses.replace(
        plan,
        has_budget=True,
        uneven=open_horizon,  # runs reach their final stage at different times
        design=Design(problem, queries, problem.n, intercept=not problem.exact),
        default_tolerance=tolerances.NOISY_TOLERANCE,
        quota=quota_at_open_horizon if open_horizon else budget.share_by_stage,
        lack_of_fit=lack_of_fit,
        has_enough=budget.has_played_all_or_is_precise,
        decide=decide_at_open_horizon if open_horizon else decide_at_fixed_horizon,
        status_table=status_rules.for_exact_costs(problem) if problem.exact else status_rules.WITH_BUDGET,
    )
