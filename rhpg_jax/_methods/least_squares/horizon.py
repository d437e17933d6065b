"""Grow the horizon from costs alone, and tell when it is long enough.

Holding the newest gain for many steps turns value iteration into policy iteration, provided that the cost
does not blow up, which `probe` checks. The search ends once the gain and the cost have stood still across a leap
in the horizon, which a slow mode would have given away. Past a simulator's `max_steps`, `carry` goes on.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._core.pytree import select
from rhpg_jax._methods.least_squares import tuning
from rhpg_jax._methods.least_squares.estimate import Change, Estimate, no_estimate
from rhpg_jax._protocols.description import Description

_LEAP, _DEAR_LEAP = 64.0, 16.0  # the factor on the horizon; less where long rollouts cost time and gather noise
_LONGEST_NOISY = 2.0**14  # steps of a rollout, beyond which the noise that it gathers hides all else
_SHORTEST_NOISY = 4  # steps; shorter rollouts can agree by chance

# The phases of a search. Without a budget it only grows, and has a last phase if its last fit was too rough.
GROWING, LEAPING, CHECKING, LAST = range(4)


class Search(NamedTuple):
    """It describes the stage that is about to be played."""

    repeats: Array  # for how many steps the newest gain is held
    restart: Array  # whether that hold is the whole tail
    horizon: Array  # the steps that a cost covers, with those that are carried
    phase: Array
    excess: Array  # of the newest change
    calm: Array  # comparisons in a row with little change
    settled: Array
    anchor: Estimate | None  # what the stage is compared with; if None, the stage before
    anchor_horizon: Array


def start_search(problem: Description, anchored: bool) -> Search:
    one, no, none = jnp.ones((), problem.dtype), jnp.array(False), jnp.int32(0)
    return Search(one, no, one, none, jnp.inf * one, none, no, no_estimate(problem) if anchored else None, 0 * one)


def can_carry(problem: Description) -> bool:
    """An LQR needs no carrying, since its rollouts may be as long as it takes."""
    return problem.affine and problem.max_steps > 2


def is_carried(search: Search, problem: Description) -> Any:
    return can_carry(problem) and search.repeats >= problem.max_steps - 1


def longest(problem: Description) -> float:
    """The most steps that a gain is held for."""
    limit = float(max(problem.max_steps - 1, 1))
    return min(limit, _LONGEST_NOISY) if problem.noisy and problem.stepwise and not can_carry(problem) else limit


def _is_due(search: Search, problem: Description) -> Any:
    """Whether a change would tell anything. Carried stages are compared only once the horizon has doubled."""
    if not can_carry(problem):
        return search.anchor_horizon < float(problem.max_steps)
    return ~is_carried(search, problem) | (search.horizon >= 1.9 * search.anchor_horizon)


def _anchored(search: Search, estimate: Estimate, moves: Any) -> Search:
    return select(moves, search._replace(anchor=estimate, anchor_horizon=search.horizon), search)


def continue_search(search: Search, change: Change, problem: Description) -> Search:
    """For exact costs: take in a stage's change, and propose the repeats of its gain."""
    little = max(tuning.CALM, 10 * jnp.finfo(problem.dtype).eps ** 0.5)
    # Where long rollouts are free and rounding is slight, every stage from a small change on can be a leap.
    free = problem.exact and not problem.stepwise and problem.dtype == jnp.float64
    is_calm = change.excess <= (tuning.NEAR if free else little)
    calm = jnp.where(is_calm, search.calm + 1, 0)
    slow = (calm == 0) & (free | (change.excess > 0.6 * search.excess))
    leaps = calm > 0 if free else calm == 1
    repeats = search.repeats * jnp.where(leaps, _LEAP, jnp.where(slow, 8, 2)).astype(problem.dtype)
    # Either still, or only trembling from rounding that no residual shows.
    trembling = (calm >= 5) & (change.excess > search.excess) & (change.excess <= little)
    settled = (calm >= 2) & ((change.excess <= tuning.STILL) | trembling)
    return search._replace(repeats=repeats, excess=change.excess, calm=calm, settled=settled)


def continue_simulated_search(search: Search, estimate: Estimate, change: Change, problem: Description) -> Search:
    """The same where steps are dear, and limited."""
    carried, after = is_carried(search, problem), continue_search(search, change, problem)
    # While the cost falls it is the gain that is getting better, which takes no longer rollouts.
    restart = (after.calm == 0) & change.fell & ~jnp.asarray(carried) & (search.horizon > 8)
    growth = jnp.where(
        after.calm == 0,
        jnp.clip(after.repeats, 1, 4 * search.repeats + 1),
        jnp.where(after.calm == 1, jnp.maximum(after.repeats, _DEAR_LEAP * search.horizon), search.horizon),
    )
    settled = after.settled | (carried & (after.calm > 0))  # there is no room for a leap
    after = after._replace(repeats=jnp.where(restart, search.horizon - 1, growth), settled=settled)
    return select(_is_due(search, problem), _anchored(after, estimate, ~settled), search)._replace(restart=restart)


def agrees(change: Change, tolerance: Any, strict: Any = False) -> Array:
    """Under noise: whether the horizon has made little difference, or none to the gain."""
    dtype = change.gain.dtype
    calm = change.cost_excess <= jnp.where(strict, tuning.NOISY_STILL, tuning.NOISY_CALM).astype(dtype)
    calm &= change.gain_excess <= tolerance * jnp.where(strict, tuning.NOISY_STILL_GAIN, 1).astype(dtype)
    return calm | (tuning.PATIENCE * change.gain <= tolerance)


def continue_noisy_search(
    search: Search, estimate: Estimate, change: Change, tolerance: Any, problem: Description, hurried: Array
) -> Search:
    """Under a budget: double the horizon until it is calm, and leap to see a slow mode. Then go back and check the
    last doubling with more queries, and the next if need be, before the last stage doubles once more.

    Each stage holds the newest gain alone, since the weaker gains before it would amplify the noise.

    Args:
        hurried: whether the rest of the budget or of the stages is needed to finish.
    """
    growing, leaping, checking = (search.phase == phase for phase in (GROWING, LEAPING, CHECKING))
    carried = jnp.asarray(is_carried(search, problem))
    strict, due = leaping | carried, leaping | _is_due(search, problem)
    grew = search.horizon >= jnp.maximum(1.5 * search.anchor_horizon, _SHORTEST_NOISY)
    calm = agrees(change, tolerance, strict) & due & grew
    at_limit = hurried | (not can_carry(problem) and ~leaping & (2 * search.horizon > longest(problem)))
    checked = carried | (calm & (search.calm > 0))
    settled = jnp.where(checking, search.settled & (checked | ~at_limit), calm & strict)
    phase = jnp.where(settled | at_limit, CHECKING, jnp.where(growing & calm, LEAPING, GROWING))
    phase = jnp.where(checking & (checked | ~settled), LAST, phase).astype(jnp.int32)

    begins_check = ~checking & (phase == CHECKING)
    back = jnp.where(settled & leaping, 0.5, 1)
    # A cost that has halved shows a gain that is getting better, which takes no longer rollouts.
    onward = jnp.where(growing & change.fell & (change.cost > 1) & ~carried & (search.horizon > 8), 1, 2)
    growth = jnp.where(phase == LEAPING, _DEAR_LEAP, jnp.where(begins_check, back, onward)).astype(problem.dtype)
    repeats = jnp.maximum(jnp.ceil(jnp.where(leaping, search.anchor_horizon, search.horizon) * growth) - 1, 1)
    # The last stage is compared with one of at most half its horizon.
    search = _anchored(search, estimate, due & ~leaping & ~(carried & (phase >= CHECKING)))
    checks = checking.astype(jnp.int32)
    return search._replace(repeats=repeats, restart=jnp.array(True), phase=phase, calm=checks, settled=settled)


def once_more(search: Search, problem: Description) -> Search:
    """A last stage at the same horizon, behind the newest gain alone.

    Where a far shorter horizon did as well, it stops short of carrying a cost, which would bring its own error along.
    """
    repeats, uncarried = jnp.maximum(search.horizon - 1, 1), longest(problem) - 1
    repeats = jnp.where(4 * search.anchor_horizon <= uncarried, jnp.minimum(repeats, uncarried), repeats)
    return search._replace(repeats=repeats, restart=jnp.array(True), phase=jnp.int32(LAST), settled=jnp.array(True))


def retreat(search: Search, steps: Array, hopeless: Array) -> Search:
    """After a stage of `steps` steps that gave nothing: the gain before it, alone, for half as long."""
    return search._replace(
        repeats=jnp.maximum(jnp.floor(steps / 2) - 1, (~hopeless | (steps > 1)).astype(steps.dtype)),
        restart=jnp.array(True),
        phase=jnp.where(search.phase >= CHECKING, LAST, GROWING).astype(jnp.int32),
        calm=jnp.int32(0),
        settled=jnp.array(False),
    )
