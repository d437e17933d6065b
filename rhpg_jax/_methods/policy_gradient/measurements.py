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

    @classmethod
    def nothing(cls, problem: Description) -> "Spent":
        return cls(jnp.int32(0), jnp.zeros((), problem.dtype))

    def plus(self, queries: ArrayLike, length: Array) -> "Spent":
        steps = jnp.asarray(queries, self.steps.dtype) * length.astype(self.steps.dtype)
        return Spent(self.queries + queries, self.steps + steps)


class Sample:
    """Each kind of measurement has episodes of its own, so that one does not confirm the chance findings of another."""

    SCALES = 0
    CURVATURE = 1
    GRADIENT = 2  # and on, one for each batch


class InitialStates(NamedTuple):
    centre: Array  # (n,) of x0; 0 unless the problem is affine
    moment: Array  # (n, n) the mean of x0 x0', with x0 counted from the centre


def costs_of(
    stage: Stage, gain: Array, objective: Objective, sample: ArrayLike = Sample.SCALES, episodes: int = tuning.EPISODES
) -> Array:
    """(episodes,)"""
    return _play(stage, gain, objective, sample, episodes)[1]


def measure_initial_states(stage: Stage, gain: Array, spent: Spent) -> tuple[InitialStates, Spent]:
    """From episodes of one step. Far from 0, each entry of K does nearly what the feedforward does; not so about x0."""
    problem, one_step = stage.problem, Objective(jnp.int32(1), jnp.ones((), gain.dtype))
    x0 = _play(stage, gain, one_step, Sample.SCALES, tuning.EPISODES)[0]
    centre = jnp.zeros(problem.n, problem.dtype)
    if problem.affine:
        centre = centre.at[:-1].set(x0.mean(axis=0))
        x0 = jnp.pad(x0, ((0, 0), (0, 1)), constant_values=1) - centre[None]
    return InitialStates(centre, x0.T @ x0 / len(x0)), spent.plus(tuning.EPISODES, one_step.length)


def _play(stage: Stage, gain: Array, objective: Objective, sample: ArrayLike, episodes: int) -> tuple[Array, Array]:
    def play(member: Array) -> tuple[Array, Array]:
        episode = stage.oracle.draw(stage.stream.channel(SIDE_QUERIES).at(sample, member))
        return stage.oracle.hold(episode, gain, *objective)

    return jax.vmap(play)(jnp.arange(episodes, dtype=jnp.int32))


def scatter_of(costs: Array) -> Array:
    return jnp.abs(costs - costs.mean()).mean()


def level_of(costs: Array, problem: Description) -> Array:
    """Their size. With an affine problem they may hold a constant, and then it is their scatter, if they have any."""
    size = jnp.abs(costs).mean()
    if not problem.affine:
        return size
    scatter = scatter_of(costs)
    do_vary = scatter > tuning.SCATTER_ROUNDINGS * jnp.finfo(costs.dtype).eps * size
    return jnp.where(do_vary, jnp.minimum(2 * scatter, size), size)
