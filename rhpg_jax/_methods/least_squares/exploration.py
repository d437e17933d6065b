"""Gather one stage's fit, block by block, while sizing the exploration to suit the plant."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._core.pytree import select
from rhpg_jax._methods.common.quadratic import MAX_RESCALINGS, Design, Fit, rebalance, running_mean
from rhpg_jax._methods.least_squares import tuning
from rhpg_jax._numerics.linalg import all_finite

_RETREAT = 4.0  # the factor by which exploration shrinks where it seems to do harm
_MEEKEST = _RETREAT**-4
_BOLDEST = 1e4
_NOTABLE_MISFIT = 3e-3  # of the cost: about what moves a gain by 1%
_FUTILE_TRIALS = 2  # of smaller exploration, after which the misfit is put down to x0


class Explorer(NamedTuple):
    """It passes from stage to stage."""

    spread: Array  # (m, m) the next block explores by spread @ eta
    boldness: Array  # the cost of exploration, as a multiple of that of x0 and the noise
    futile: Array  # trials of smaller exploration that did not help
    floor: Array  # below this, a cost counts as zero


class Gathered(NamedTuple):
    """So far in one stage."""

    explorer: Explorer
    fit: Fit
    spread: Array  # (m, m) that of `fit`
    blocks: Array  # in `fit`
    played: Array  # blocks, with those that were put aside
    trying: Array  # whether the next block tries smaller exploration, rather than add to `fit`
    hopeless: Array  # whether too many episodes end early, however small the exploration


def start_gathering(explorer: Explorer, earlier: Fit) -> Gathered:
    none, no = jnp.int32(0), jnp.array(False)
    return Gathered(explorer, earlier, explorer.spread, none, none, no, no)


def gather(so_far: Gathered, block: Fit, design: Design, *, tuned: bool, several: bool) -> Gathered:
    """Take in a block that was played with the explorer's spread.

    Args:
        tuned: whether the exploration may change. A first block whose exploration was far off only rescales it.
        several: whether a stage may have more than one block.
    """
    explorer, first, exact = so_far.explorer, so_far.blocks == 0, design.problem.exact
    eps, usable = jnp.finfo(block.residual.dtype).eps, all_finite(block.residual)
    fit = running_mean(so_far.fit, block, so_far.blocks + 1) if several else block
    added = so_far._replace(fit=fit, spread=explorer.spread, blocks=so_far.blocks + 1)
    if tuned:
        # Where x0 still costs nothing beside an exploration that has shrunk twice, it never will.
        free = (so_far.played >= 2) & (fit.value(design) + fit.residual < 1e3 * eps * fit.typical_cost(design))
        explorer = explorer._replace(
            floor=jnp.where(free & (explorer.floor == 0), fit.typical_cost(design), explorer.floor)
        )
        spread, balanced = rebalance(design, fit, explorer.spread, explorer.floor, explorer.boldness)
        again = first & ~balanced & (so_far.played < MAX_RESCALINGS)
        if not exact:
            again &= ~_is_wild(fit, explorer, design)
        added = added._replace(explorer=explorer)
        added = select(again, added._replace(blocks=so_far.blocks, explorer=explorer._replace(spread=spread)), added)
    if not exact:
        added = _heed_the_plant(so_far, added, block, design, usable, tuned)
    return added._replace(played=so_far.played + 1)


def _heed_the_plant(
    before: Gathered, after: Gathered, block: Fit, design: Design, usable: Array, tuned: bool
) -> Gathered:
    """Explore less where episodes end early, or where that takes a misfit away."""
    first, explorer = before.blocks == 0, before.explorer
    if not tuned:
        return select(usable, after, before._replace(fit=select(first, block, before.fit), hopeless=first))
    can_retreat = explorer.boldness > _MEEKEST
    ended = before._replace(fit=block, explorer=_retreated(explorer), hopeless=~can_retreat)
    after = select(usable, after, select(first, ended, before))
    if design.problem.noisy:
        return after
    # The error of a gain goes as the misfit over the exploration.
    helped = usable & (block.residual < 0.7 * before.fit.residual / _RETREAT)
    adopted = before._replace(fit=block, spread=explorer.spread)
    restored = explorer._replace(
        spread=before.spread, boldness=explorer.boldness * _RETREAT**2, futile=explorer.futile + 1
    )
    after = select(before.trying, select(helped, adopted, before._replace(explorer=restored)), after)
    fresh = jnp.where(before.trying, helped, first & (after.blocks == 1))
    bent = after.fit.residual > _NOTABLE_MISFIT * after.fit.typical_cost(design)
    trying = fresh & bent & can_retreat & (explorer.futile < _FUTILE_TRIALS)
    return after._replace(explorer=select(trying, _retreated(after.explorer), after.explorer), trying=trying)


def _is_wild(fit: Fit, explorer: Explorer, design: Design) -> Array:
    """Whether a later stage has left the range in which the plant is linear, so that its fit gives no scale."""
    rounding = tuning.ROUNDING_MISFIT * jnp.finfo(fit.residual.dtype).eps * fit.constant(design)
    gross = fit.residual > tuning.GROSS_MISFIT * fit.typical_cost(design) + rounding
    return gross & (explorer.floor > 0) & (not design.problem.noisy)


def _retreated(explorer: Explorer) -> Explorer:
    return explorer._replace(spread=explorer.spread / _RETREAT, boldness=explorer.boldness / _RETREAT**2)


def next_explorer(gathered: Gathered, design: Design, *, tuned: bool, bolder: Array | None = None) -> Explorer:
    """For the stage after. Where early ends outlasted every retreat, the exploration was not their cause.

    Args:
        bolder: a factor on the boldness, if it is to change.
    """
    explorer, fit = gathered.explorer, gathered.fit
    floor = jnp.where(explorer.floor > 0, explorer.floor, jnp.finfo(fit.residual.dtype).eps * fit.value(design))
    after = explorer._replace(floor=floor)
    if tuned:
        if bolder is not None:
            after = after._replace(boldness=jnp.clip(explorer.boldness * bolder, 1, _BOLDEST))
        spread, _ = rebalance(design, fit, gathered.spread, floor, after.boldness)
        wild = not design.problem.exact and _is_wild(fit, explorer, design)
        after = after._replace(spread=jnp.where(wild, gathered.spread, spread))
        explorer = explorer._replace(spread=explorer.spread * _RETREAT**2, boldness=explorer.boldness * _RETREAT**4)
    return after if design.problem.exact else select(gathered.hopeless, explorer, after)
