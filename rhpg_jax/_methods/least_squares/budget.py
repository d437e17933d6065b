"""How many blocks of queries each stage gets, and when it has had enough."""

import jax.numpy as jnp
from jax import Array

from rhpg_jax._methods.common.quadratic import Design
from rhpg_jax._methods.least_squares import status_rules, tuning
from rhpg_jax._methods.least_squares.estimate import Estimate
from rhpg_jax._methods.least_squares.exploration import StageData
from rhpg_jax._methods.least_squares.plan import LeastSquaresStage, Memory, Quota, Settings, Spending, StageResult
from rhpg_jax._numerics.linalg import every
from rhpg_jax._protocols.description import Description

# Without a budget.


def blocks_that_the_search_asks_for(memory: Memory, stage: LeastSquaresStage, settings: Settings) -> Quota:
    return Quota(memory.search.blocks)


def has_played_all_and_ended_trials(result: StageResult, quota: Quota, settings: Settings) -> Array:
    return (result.data.played >= quota.planned) & ~result.data.on_trial


# With one.


def least_queries(design: Design, horizon: int | None) -> int:
    """With a fixed horizon, each stage needs a block to scale its exploration and one to fit, and the last two more."""
    return design.queries * (tuning.LEAST_BLOCKS if horizon is None else 2 * horizon + 2)


def share_by_stage(memory: Memory, stage: LeastSquaresStage, settings: Settings) -> Quota:
    """With a fixed horizon. The last stage gets what the others have left."""
    design, earlier_stages = stage.plan.design, jnp.maximum(stage.depth + stage.h, 1)
    left, whole = _blocks_left(memory.spent, settings.queries, design), settings.queries // design.queries
    share = jnp.where(stage.h == 0, left, whole // (tuning.EARLIER_STAGES_PARTS * earlier_stages))
    return Quota(jnp.maximum(share, 1), left)


def share_by_phase(
    memory: Memory, stage: LeastSquaresStage, settings: Settings, *, checks: Array, final: Array
) -> Quota:
    """With an open horizon. The search gets a little, a stage that `checks` more, and the `final` one the rest."""
    problem, design, steps = stage.problem, stage.plan.design, stage.oracle.steps
    left, whole = _blocks_left(memory.spent, settings.queries, design), settings.queries // design.queries
    share = jnp.where(final, left, jnp.where(checks, left // tuning.CHECK_PARTS, whole // tuning.SEARCH_PARTS))
    if problem.stepwise:
        blocks = share.astype(problem.dtype)
        if problem.linear:
            blocks *= jnp.where(final, jnp.clip(jnp.sqrt(tuning.LONG_ROLLOUT / steps), tuning.LONG_ROLLOUT_SHARE, 1), 1)
        steps_left = tuning.STEPS_PER_QUERY * settings.queries.astype(problem.dtype) - memory.spent.steps
        parts = jnp.where(final, 1, jnp.where(checks, tuning.CHECK_PARTS, tuning.SEARCH_STEP_PARTS))
        share = jnp.minimum(blocks, steps_left / (design.queries * steps) / parts).astype(jnp.int32)
    return Quota(jnp.maximum(jnp.minimum(share, left), 1), left, may_end_early=~checks & ~final)


def has_played_all_or_is_precise(result: StageResult, quota: Quota, settings: Settings) -> Array:
    ends_early = result.usable & quota.may_end_early & is_precise(result.estimate, settings.tolerance)
    return (result.data.played >= quota.planned) | ends_early


def is_precise(estimate: Estimate, tolerance: Array) -> Array:
    """Whether the errors are far below the smallest changes that the search for the horizon must detect."""
    gain_limit = tuning.PRECISE_SHARE * tuning.NOISY_CONVERGED_GAIN * tolerance
    cost_limits = tuning.PRECISE_SHARE * tuning.NOISY_CONVERGED_COST * estimate.state_costs
    return (estimate.relative(estimate.error) <= gain_limit) & every(estimate.state_errors <= cost_limits)


def is_running_low(spent: Spending, queries: Array, problem: Description) -> Array:
    """Whether the search has used up its share of the queries, or of the steps that they may take."""
    share = tuning.SEARCH_SHARE * queries.astype(problem.dtype)
    out_of_steps = problem.stepwise and spent.steps >= tuning.STEPS_PER_QUERY * share
    return (spent.queries.astype(problem.dtype) >= share) | out_of_steps


def spent_after(memory: Memory, data: StageData, stage: LeastSquaresStage) -> Spending:
    queries = data.played * stage.plan.design.queries
    return memory.spent.plus(queries, queries.astype(stage.problem.dtype) * stage.oracle.steps)


def _blocks_left(spent: Spending, queries: Array, design: Design) -> Array:
    """The stability check and the test for noise are paid for first."""
    reserve = design.problem.check_episodes + status_rules.NOISE_TEST_QUERIES * status_rules.may_hide_noise(
        design.problem
    )
    return (queries - reserve - spent.queries) // design.queries


# Before a run.


def expected_seconds(design: Design, queries: int, horizon: int | None) -> float:
    """Roughly how long one run of so many queries takes: its regressions, and its steps if Python plays them."""
    problem = design.problem
    seconds_per_query = 4 * design.terms**2 / tuning.FLOPS  # Householder's QR, with its basis formed
    if problem.on_host:
        steps = min(problem.max_steps, tuning.TYPICAL_ROLLOUT) if horizon is None else (horizon + 1) / 2
        seconds_per_query += steps * tuning.HOST_STEP_SECONDS
    return queries * seconds_per_query
