"""How long a rollout must be. A short one biases the gain, and a long one wastes steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._methods.policy_gradient import tuning
from rhpg_jax._methods.policy_gradient.measurements import Objective, Spent, costs_of, level_of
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
    return min(problem.max_steps, tuning.LONGEST_EXACT if problem.exact else tuning.LONGEST_INEXACT)


def choose_length(
    stage: Stage, gain: Array, last: Objective, longest: Array, spent: Spent
) -> tuple[Array, Array, Spent]:
    """Double the rollout from a quarter of the `last` one, until the cost settles or the next would be infinite.

    Returns the length, and the costs (EPISODES,) at that length.
    """

    def double(search: _Search) -> _Search:
        tried = search.next_length
        costs = costs_of(stage, gain, last._replace(length=tried))
        usable = all_finite(costs) | (search.length == 0)
        settled = has_settled(costs, search.costs, search.added, last.discount, stage.problem)
        return _Search(
            length=jnp.where(usable, tried, search.length),
            costs=jnp.where(usable, costs, search.costs),
            added=jnp.abs((costs - search.costs).mean()),
            next_length=jnp.minimum(2 * tried, longest),
            spent=search.spent.plus(tuning.EPISODES, tried),
            done=~usable | settled | (tried >= longest),
        )

    unknown = jnp.full(tuning.EPISODES, jnp.nan, stage.problem.dtype)
    first = jnp.minimum(jnp.maximum(last.length // 4, tuning.FIRST_LENGTH // 2), longest)
    start = _Search(jnp.int32(0), unknown, unknown[0], first, spent, jnp.array(False))
    found = stage.while_loop(lambda search: ~search.done, double, start)
    return found.length, found.costs, found.spent


def has_settled(costs: Array, shorter: Array, added_before: Array, discount: Array, problem: Description) -> Array:
    """Whether `costs` are near those of the same episodes at half the length, or grow at a steady, low rate."""
    added, level = jnp.abs((costs - shorter).mean()), level_of(costs, problem)
    share = jnp.where(discount == 1, tuning.SETTLED_COST, tuning.SETTLED_DISCOUNTED_COST).astype(problem.dtype)
    if problem.noisy:
        return (added <= share * level) | ((added >= added_before) & (added <= tuning.STEADY_GROWTH * level))
    # What is added to every episode alike may be a constant in the cost.
    return (level_of(costs - shorter, problem) if problem.affine else added) <= share * level
