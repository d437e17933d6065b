"""Gather one stage's fit, block by block, while sizing the exploration to suit the plant.

A query plays u0 = -K x0 + spread @ eta for a random eta. The spread is chosen so that the exploration costs `ratio`
times as much as x0 and the noise do. `rules_for` picks the rules that keep it so, and `add_block` applies them in turn.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from rhpg_jax._core.pytree import select
from rhpg_jax._methods.common import tolerances
from rhpg_jax._methods.common.quadratic import MAX_RESCALINGS, Design, Fit, Rescaling, rescale, running_mean
from rhpg_jax._methods.least_squares import tuning
from rhpg_jax._numerics.linalg import all_finite
from rhpg_jax._protocols.description import Description


class Exploration(NamedTuple):
    """It passes from stage to stage."""

    spread: Array  # (m, m) of the next block
    ratio: Array  # the cost of exploration, as a multiple of that of x0 and the noise
    failed_trials: Array  # of less exploration
    cost_floor: Array  # below this, a cost counts as zero; 0 until the first stage has shown a scale


class StageData(NamedTuple):
    """What a stage has gathered so far."""

    exploration: Exploration
    fit: Fit  # the mean over the blocks that count
    spread: Array  # (m, m) that of `fit`
    blocks: Array  # that count
    played: Array  # blocks, with those that were put aside
    on_trial: Array  # whether the next block tries less exploration, rather than add to `fit`
    ends_early: Array  # whether too many episodes do, however small the exploration
    cost_to_match: Array  # the lowest that a block has shown; see `_cost_to_match`


# (the data before a block, the data with it so far, the block's own fit, the design) -> the data with it
BlockRule: TypeAlias = Callable[[StageData, StageData, Fit, Design], StageData]


class ExplorationRules(NamedTuple):
    after_block: tuple[BlockRule, ...]
    after_stage: Callable[[StageData, Array, Design], Exploration]  # (data, the next ratio, design)


def rules_for(problem: Description, *, fixed_sigma: bool) -> ExplorationRules:
    if fixed_sigma:
        return ExplorationRules(() if problem.exact else (skip_if_ended_early,), keep_spread)
    if problem.exact:
        return ExplorationRules((notice_free_states, rescale_if_far_off), rescale_spread)
    if problem.noisy:
        rescale_rule = rescale_if_far_off if problem.linear else rescale_if_clearly_off
        return ExplorationRules((notice_free_states, rescale_rule, shrink_if_ended_early), rescale_spread)
    after_block = (notice_free_states, rescale_if_far_off, shrink_if_ended_early, try_less_exploration)
    return ExplorationRules(after_block, rescale_spread)


def no_data(exploration: Exploration, earlier: Fit) -> StageData:
    """At the start of a stage. The `earlier` fit only lends its centre."""
    none, no = jnp.int32(0), jnp.array(False)
    return StageData(
        exploration, earlier, exploration.spread, none, none, no, no, jnp.full_like(earlier.residual, jnp.inf)
    )


def add_block(before: StageData, block: Fit, design: Design, rules: tuple[BlockRule, ...]) -> StageData:
    """Take in a block that was played with the exploration's spread."""
    after = before._replace(fit=block, spread=before.exploration.spread, blocks=before.blocks + 1)
    for rule in rules:
        after = rule(before, after, block, design)
    return after._replace(played=before.played + 1)


# The rules after a block.


def average_blocks(before: StageData, after: StageData, block: Fit, design: Design) -> StageData:
    """The first rule wherever a stage may have more than one block."""
    return after._replace(fit=running_mean(before.fit, block, after.blocks))


def notice_free_states(before: StageData, after: StageData, block: Fit, design: Design) -> StageData:
    """Where x0 costs nothing, the exploration would shrink for ever to match it. Its present cost becomes the floor."""
    fit, floor = after.fit, after.exploration.cost_floor
    rounding = tuning.FREE_STATE_ROUNDINGS * jnp.finfo(floor.dtype).eps * fit.typical_cost(design)
    is_free = (before.played >= tuning.FREE_STATE_RESCALINGS) & (fit.value(design) + fit.residual < rounding)
    floor = jnp.where(is_free & (floor == 0), fit.typical_cost(design), floor)
    return after._replace(exploration=after.exploration._replace(cost_floor=floor))


def rescale_if_far_off(before: StageData, after: StageData, block: Fit, design: Design) -> StageData:
    """A first block is put aside, and only rescales the exploration, unless it shows that this was about right."""
    rescaled, after = _rescale_first_block(after, design)
    return _play_again(before, after, rescaled.spread, ~(rescaled.resolved & rescaled.was_near))


def rescale_if_clearly_off(before: StageData, after: StageData, block: Fit, design: Design) -> StageData:
    """The same where noise may multiply the input, so that one block may not resolve the curvature at any scale.

    After the first stage, the scale that a whole stage has found stands unless the block shows it to be wrong.
    """
    rescaled, after = _rescale_first_block(after, design)
    is_first_stage = before.exploration.cost_floor == 0
    return _play_again(before, after, rescaled.spread, jnp.where(rescaled.resolved, ~rescaled.was_near, is_first_stage))


def _rescale_first_block(data: StageData, design: Design) -> tuple[Rescaling, StageData]:
    """Too much exploration inflates the measured cost of x0 and the noise, so the stage's lowest measurement counts."""
    exploration, cost = data.exploration, _cost_to_match(data.fit, design)
    if not design.problem.linear:
        cost = jnp.fmin(cost, data.cost_to_match)
        data = data._replace(cost_to_match=cost)
    return rescale(design, data.fit, exploration.spread, exploration.ratio * (cost + exploration.cost_floor)), data


def _play_again(before: StageData, after: StageData, spread: Array, is_off: Array) -> StageData:
    again = is_off & (before.blocks == 0) & (before.played < MAX_RESCALINGS)
    put_aside = after._replace(blocks=before.blocks, exploration=after.exploration._replace(spread=spread))
    return select(again, put_aside, after)


def skip_if_ended_early(before: StageData, after: StageData, block: Fit, design: Design) -> StageData:
    """A block in which too many episodes ended early is put aside. If it was the first, the stage has no fit."""
    first = before.blocks == 0
    skipped = before._replace(fit=select(first, block, before.fit), ends_early=first)
    return select(all_finite(block.residual), after, skipped)


def shrink_if_ended_early(before: StageData, after: StageData, block: Fit, design: Design) -> StageData:
    """The same, but a first block is played again with less exploration, while that can still shrink."""
    exploration = before.exploration
    again = before._replace(fit=block, exploration=_shrunk(exploration), ends_early=~_can_shrink(exploration))
    return select(all_finite(block.residual), after, select(before.blocks == 0, again, before))


def try_less_exploration(before: StageData, after: StageData, block: Fit, design: Design) -> StageData:
    """Without noise, a residual shows that the plant is not linear. Less exploration is tried while it helps."""
    # The error of a gain goes as the residual over the spread.
    helped = block.residual < tuning.TRIAL_SUCCESS * before.fit.residual / tuning.SHRINK
    after = select(before.on_trial, _end_trial(before, block, helped), after)
    is_new_fit = jnp.where(before.on_trial, helped, (before.blocks == 0) & (after.blocks == 1))
    is_notable = after.fit.residual > tuning.NOTABLE_RESIDUAL * after.fit.typical_cost(design)
    may_help = _can_shrink(before.exploration) & (before.exploration.failed_trials < tuning.MAX_FAILED_TRIALS)
    on_trial = is_new_fit & is_notable & may_help
    exploration = select(on_trial, _shrunk(after.exploration), after.exploration)
    return after._replace(exploration=exploration, on_trial=on_trial)


def _end_trial(before: StageData, block: Fit, helped: Array) -> StageData:
    """Either the trial's fit replaces the stage's, or the exploration goes back to what it was."""
    tried = before.exploration
    restored = tried._replace(
        spread=before.spread, ratio=tried.ratio * tuning.SHRINK**2, failed_trials=tried.failed_trials + 1
    )
    return select(helped, before._replace(fit=block, spread=tried.spread), before._replace(exploration=restored))


def _cost_to_match(fit: Fit, design: Design) -> Array:
    """That of x0 and the noise; but not of noise that the exploration causes, or each would raise the other for ever.

    That happens where noise multiplies the input, or the plant is not linear. An `LQR`'s noise is only added.
    """
    noise = fit.residual
    if not design.problem.linear:
        noise *= jnp.sqrt(jnp.clip(1 - fit.input_noise_share, 0, 1))
    return fit.value(design) + tolerances.RESIDUAL_MULTIPLE * noise


def _shrunk(exploration: Exploration) -> Exploration:
    return exploration._replace(spread=exploration.spread / tuning.SHRINK, ratio=exploration.ratio / tuning.SHRINK**2)


def _can_shrink(exploration: Exploration) -> Array:
    return exploration.ratio > tuning.MIN_RATIO


# The rules after a stage.


def keep_spread(data: StageData, ratio: Array, design: Design) -> Exploration:
    """The first stage that has a fit sets the floor of the costs."""
    floor = data.exploration.cost_floor
    first_floor = jnp.finfo(floor.dtype).eps * data.fit.value(design)
    return data.exploration._replace(cost_floor=jnp.where((floor > 0) | data.ends_early, floor, first_floor))


def rescale_spread(data: StageData, ratio: Array, design: Design) -> Exploration:
    """Where episodes ended early however small the exploration, it was not their cause, and it grows back."""
    kept = keep_spread(data, ratio, design)
    wanted_cost = ratio * (_cost_to_match(data.fit, design) + kept.cost_floor)
    spread = rescale(design, data.fit, data.spread, wanted_cost, jnp.maximum(data.blocks, 1).astype(ratio.dtype)).spread
    restored = kept._replace(spread=kept.spread / tuning.MIN_RATIO**0.5, ratio=kept.ratio / tuning.MIN_RATIO)
    return select(data.ends_early, restored, kept._replace(spread=spread, ratio=ratio))


def significant_noise_share(data: StageData, design: Design) -> Array:
    """The share of the noise that is due to the input, less its standard error for normal noise and a uniform eta.

    Otherwise chance would hold the exploration back in stages with few queries, where it is needed most.
    """
    share = data.fit.input_noise_share
    queries = design.queries * jnp.maximum(data.blocks, 1).astype(share.dtype)
    variance_of_squared_noise, variance_of_squared_eta = 2, 4 / 5 / design.problem.m
    return share - jnp.sqrt(variance_of_squared_noise / variance_of_squared_eta / queries)


def ratio_for_noise_share(ratio: Array, share: Array, wanted_share: Array | float) -> Array:
    """The exploration ratio at which the input causes `wanted_share` of the noise, if at `ratio` it caused `share`."""
    share = jnp.clip(share, *tuning.NOISE_SHARE_LIMITS)
    odds, wanted_odds = share / (1 - share), wanted_share / (1 - wanted_share)
    return jnp.clip(ratio * jnp.clip(wanted_odds / odds, *tuning.RATIO_CHANGE_LIMITS), 1, tuning.MAX_RATIO)
