"""Counted queries that measure a held gain's cost, and never move the gain.

They replay the same few episodes, so that their costs can be compared.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rhpg_jax._methods.policy_gradient import tuning
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.method import Stage
from rhpg_jax._protocols.oracle import SIDE_QUERIES


class Objective(NamedTuple):
    """J(K) is the mean cost of `length` steps under K, with step t weighted by `discount`^t."""

    length: Array
    discount: Array


class Spent(NamedTuple):
    queries: Array
    steps: Array

    def plus(self, queries: ArrayLike, length: Array) -> "Spent":
        steps = jnp.asarray(queries, self.steps.dtype) * length.astype(self.steps.dtype)
        return Spent(self.queries + queries, self.steps + steps)


def costs_of(stage: Stage, gain: Array, objective: Objective) -> Array:
    """(EPISODES,)"""

    def cost(member: Array) -> Array:
        episode = stage.oracle.draw(stage.stream.channel(SIDE_QUERIES).at(0, member))
        return stage.oracle.hold(episode, gain, *objective)[1]

    return jax.vmap(cost)(jnp.arange(tuning.EPISODES, dtype=jnp.int32))


def level_of(costs: Array, problem: Description) -> Array:
    """Their size. With an affine problem they may hold a constant, and then it is their scatter, if they have any."""
    size = jnp.abs(costs).mean()
    if not problem.affine:
        return size
    scatter = jnp.abs(costs - costs.mean()).mean()
    do_vary = scatter > tuning.SCATTER_ROUNDINGS * jnp.finfo(costs.dtype).eps * size
    return jnp.where(do_vary, jnp.minimum(2 * scatter, size), size)
