"""How long a rollout must be. A short one biases the gain, and a long one wastes steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._methods.policy_gradient import tuning
from rhpg_jax._methods.policy_gradient.measurements import Objective, Spent, costs_of, level_of, scatter_of
from rhpg_jax._numerics.linalg import all_finite
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.method import Stage


class _Search(NamedTuple):
    length: Array  # the longest so far with finite costs; 0 at first
    costs: Array  # (EPISODES,) at that length
    added: Array  # to the mean cost by the last doubling
    next_length: Array
    spent: Spent
    done: Array


def longest_rollout(problem: Description) -> int:
    return min(problem.max_steps, tuning.LONGEST_ON_NOISY_LQR if problem.linear and problem.noisy else tuning.LONGEST)


class Limits(NamedTuple):
    shortest: Array
    longest: Array
    settled: Array  # the share of the cost that a doubling may still change


def limits_for(
    last: Objective, needed: Array, is_stable: Array, tolerance: Array | None, problem: Description
) -> Limits:
    """After a stage with the `last` objective. A measured bias may have shown that a length is `needed`."""
    longest = jnp.where(is_stable, longest_rollout(problem), tuning.LENGTHENING * last.length)
    settled = jnp.asarray(tuning.SETTLED_COST, problem.dtype)
    if tolerance is not None:
        settled = jnp.minimum(settled, tuning.SETTLED_PER_TOLERANCE * tolerance)
    settled = jnp.where(last.discount == 1, settled, tuning.SETTLED_DISCOUNTED_COST)
    return Limits(jnp.maximum(needed, tuning.FIRST_LENGTH), jnp.minimum(longest, longest_rollout(problem)), settled)


def choose_length(
    stage: Stage, gain: Array, last: Objective, limits: Limits, spent: Spent
) -> tuple[Array, Array, Spent]:
    """Double the rollout from a quarter of the `last` one, until the cost settles or the next would be infinite.

    Returns the length, and the costs (EPISODES,) at that length.
    """

    def double(search: _Search) -> _Search:
        tried = search.next_length
        costs = costs_of(stage, gain, last._replace(length=tried))
        usable = all_finite(costs) | (search.length == 0)
        settled = has_settled(costs, search.costs, search.added, limits.settled, stage.problem)
        if stage.problem.noisy:
            settled |= has_averaged(costs - search.costs, tried)
        return _Search(
            length=jnp.where(usable, tried, search.length),
            costs=jnp.where(usable, costs, search.costs),
            added=jnp.abs((costs - search.costs).mean()),
            next_length=jnp.minimum(2 * tried, limits.longest),
            spent=search.spent.plus(tuning.EPISODES, tried),
            done=~usable | settled | (tried >= limits.longest),
        )

    unknown = jnp.full(tuning.EPISODES, jnp.nan, stage.problem.dtype)
    first = jnp.minimum(jnp.maximum(last.length // 4, (limits.shortest + 1) // 2), limits.longest)
    start = _Search(jnp.int32(0), unknown, unknown[0], first, spent, jnp.array(False))
    found = stage.while_loop(lambda search: ~search.done, double, start)
    return found.length, found.costs, found.spent


def has_settled(costs: Array, shorter: Array, added_before: Array, share: Array, problem: Description) -> Array:
    """Whether `costs` are near those of the same episodes at half the length, or grow at a steady, low rate."""
    added, level = jnp.abs((costs - shorter).mean()), level_of(costs, problem)
    is_small = added <= share * level
    if problem.noisy:
        return is_small | ((added >= added_before) & (added <= tuning.STEADY_GROWTH * level))
    if not problem.affine:
        return is_small
    # What is added alike to episodes that started apart is a constant in the cost.
    rounding = jnp.finfo(costs.dtype).eps * jnp.abs(costs).mean()
    started_apart = scatter_of(shorter) > tuning.SCATTER_ROUNDINGS * rounding
    return is_small | (started_apart & (2 * scatter_of(costs - shorter) <= share * level + rounding))


def has_averaged(added: Array, length: Array) -> Array:
    """Whether noise has `added` (EPISODES,) about the same to each episode, as it does over many time constants."""
    return (length >= tuning.AVERAGING_LENGTH) & (scatter_of(added) <= tuning.AVERAGED_SCATTER * jnp.abs(added.mean()))
