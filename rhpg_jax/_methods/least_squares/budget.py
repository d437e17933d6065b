"""How least squares shares out its queries among the stages, in blocks."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from rhpg_jax._methods.common import tolerances
from rhpg_jax._methods.common.quadratic import Design
from rhpg_jax._methods.least_squares import tuning
from rhpg_jax._methods.least_squares.estimate import Estimate
from rhpg_jax._methods.least_squares.horizon import CHECKING, LAST
from rhpg_jax._methods.least_squares.status_rules import NOISE_TEST_QUERIES
from rhpg_jax._numerics.linalg import diagonal, every, largest
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.method import Stage

STEPS_PER_QUERY = 1024  # on average over the budget; longer rollouts get fewer queries, which bounds a run's time
_LONG = 256  # steps; an LQR's last stage gets fewer queries for longer rollouts, down to half
_SEARCH_SHARE = 48  # while the horizon grows, a stage gets at most this fraction of the budget
_CHECK_SHARE = 6  # a stage that checks the horizon gets this fraction of what is left
_MAX_TOP_UP, _MAX_DEAR_TOP_UP = 64, 16  # blocks
# Process noise in a cost grows with the exploration, so a gain's error levels off once exploration stirs up most of
# it. A search stops short of that, since it must also see the cost of x0; a last stage need not.
_SEARCH_STIR, _FULL_STIR = 0.3, 0.6
_BOLDER, _MEEKER = 8.0, 0.25  # the most that the boldness changes by from stage to stage


def least_blocks(horizon: int | None) -> int:
    return 32 if horizon is None else 2 * horizon + 2


def blocks_left(queries: Array, spent: Array, design: Design) -> Array:
    problem = design.problem
    reserve = problem.check_episodes + NOISE_TEST_QUERIES * (problem.on_host and not problem.noisy)
    return (queries - reserve - spent) // design.queries


def is_running_low(queries: Array, spent: Array, steps: Array, stepwise: bool) -> Array:
    return (spent >= queries // 5 * 3) | (stepwise and steps >= 0.6 * STEPS_PER_QUERY * queries.astype(steps.dtype))


def plan(queries: Array, spent: Array, steps: Array, design: Design, stage: Stage, phase: Array) -> Array:
    """The blocks for a stage, after `spent` queries of `steps` steps in all."""
    dtype, left, whole = design.problem.dtype, blocks_left(queries, spent, design), queries // design.queries
    if not stage.plan.open_horizon:
        # Errors of earlier stages mostly reach the last gain squared, so the last stage gets half.
        share = whole // (2 * jnp.maximum(stage.depth + stage.h, 1))
        return jnp.maximum(jnp.where(stage.h == 0, left, share), 1)
    share = jnp.where(phase == LAST, left, jnp.where(phase == CHECKING, left // _CHECK_SHARE, whole // _SEARCH_SHARE))
    if design.problem.stepwise:
        affordable = (STEPS_PER_QUERY * queries.astype(dtype) - steps) / (design.queries * stage.oracle.steps)
        affordable /= jnp.where(phase == LAST, 1, jnp.where(phase == CHECKING, _CHECK_SHARE, 16)).astype(dtype)
        if (
            design.problem.linear
        ):  # so that a search that overshot by chance does not make one run far longer than others
            thrift = jnp.clip(jnp.sqrt(_LONG / stage.oracle.steps), 0.5, 1)
            share = share.astype(dtype) * jnp.where(phase == LAST, thrift, 1)
        share = jnp.minimum(share.astype(dtype), affordable).astype(jnp.int32)
    return jnp.maximum(jnp.minimum(share, left), 1)


def is_sharp(estimate: Estimate, tolerance: Any) -> Array:
    """Whether more queries would not help the search for the horizon."""
    costs = jnp.abs(diagonal(estimate.cost_matrix)[: len(estimate.state_errors)])
    sharp_gain = largest(estimate.relative(estimate.error)) <= tuning.NOISY_STILL_GAIN * tolerance / 8
    return sharp_gain & every(estimate.state_errors <= tuning.NOISY_STILL / 8 * costs)


def embolden(stirred: Array, stage: Stage, phase: Array) -> Array | None:
    """The factor on the next stage's boldness, where this one's stirred up that share of the noise.

    None for a simulator, which may not be linear that far out.
    """
    if not (stage.problem.linear and stage.problem.noisy):
        return None
    wanted = jnp.where(phase == LAST if stage.plan.open_horizon else True, _FULL_STIR, _SEARCH_STIR).astype(
        stirred.dtype
    )
    share = jnp.clip(stirred, 0.01, 0.9)
    return jnp.clip(wanted / (1 - wanted) * (1 - share) / share, _MEEKER, _BOLDER)


def top_up(shortfall: Array, wanted: Array, problem: Description) -> Array:
    """Without a budget: the blocks of a further stage that would cut the error by `shortfall`; 1 if it has no use."""
    most = _MAX_DEAR_TOP_UP if problem.on_host else _MAX_TOP_UP
    in_reach = (shortfall * tolerances.SURE_ERRORS / tolerances.ROUGH_ERRORS) ** 2 <= most
    blocks = jnp.minimum(jnp.ceil(2 * shortfall**2), most)
    return jnp.where(wanted & (shortfall > 1) & in_reach, blocks, 1).astype(jnp.int32)
