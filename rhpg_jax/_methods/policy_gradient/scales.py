"""Counted queries that measure the scales which descent on one held gain needs. They never move the gain.

All of a survey's queries replay the same few episodes, so that their costs can be compared.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._numerics.linalg import all_finite
from rhpg_jax._protocols.method import Stage
from rhpg_jax._protocols.oracle import SIDE_QUERIES

EPISODES = 8
SHORTEST = 4  # steps of a rollout
LENGTHENING = 4  # at most, from stage to stage, so that a gain which has strayed keeps a cost that is tame
_LONGEST_INEXACT = 256  # noise, or a constant in the cost, makes the cost grow for ever
_BEND = 0.1  # the share of the cost that a probe aims to add
_ATTEMPTS = 8


class Spent(NamedTuple):
    queries: Array
    steps: Array

    def plus(self, queries: Any, length: Array) -> "Spent":
        return Spent(
            self.queries + queries,
            self.steps + jnp.asarray(queries, self.steps.dtype) * length.astype(self.steps.dtype),
        )


class Scales(NamedTuple):
    """Near the gain, moving an entry by t of its `units` adds about t^2 / 2 of `level` to the cost."""

    units: Array  # (m, n)
    level: Array
    mean: Array  # of the costs
    scatter: Array  # of the costs between episodes, as a share of `level`
    jitter: Array  # the same, between two plays of one episode


def costs_of(stage: Stage, gain: Array, length: Array, discount: Array) -> Array:
    """(EPISODES,)"""

    def cost(member: Array) -> Array:
        episode = stage.oracle.draw(stage.stream.channel(SIDE_QUERIES).at(0, member))
        return stage.oracle.hold(episode, gain, length, discount)[1]

    return jax.vmap(cost)(jnp.arange(EPISODES, dtype=jnp.int32))


def level_of(stage: Stage, costs: Array) -> Array:
    """Their size. With an affine problem they may hold a constant, and then it is their scatter, if they have any."""
    size = jnp.abs(costs).mean()
    if not stage.problem.affine:
        return size
    scatter = jnp.abs(costs - costs.mean()).mean()
    return jnp.where(scatter > 100 * jnp.finfo(costs.dtype).eps * size, jnp.minimum(2 * scatter, size), size)


def choose_length(
    stage: Stage, gain: Array, discount: Array, last: Array, longest: Array, share: Array, spent: Spent
) -> tuple[Array, Array, Spent]:
    """Double the rollout from a quarter of the `last` one until that changes the cost by under `share` of it.

    It also stops once the cost grows at a steady, low rate, as under noise, and before the cost is infinite.
    Returns the length, and the costs (EPISODES,) at that length.
    """
    problem = stage.problem
    longest = jnp.minimum(longest, min(problem.max_steps, 2**20 if problem.exact else _LONGEST_INEXACT))

    def double(state: Any) -> Any:
        length, old, added, spent, _, tried = state
        costs = costs_of(stage, gain, tried, discount)
        change, level = jnp.abs((costs - old).mean()), level_of(stage, costs)
        varied = level_of(stage, costs - old) if problem.affine and not problem.noisy else change
        steady = (change >= added) & (change <= level / 4) & problem.noisy
        finite = all_finite(costs) | (length == 0)
        done = ~finite | (varied <= share * level) | steady | (tried >= longest)
        length, costs = jnp.where(finite, tried, length), jnp.where(finite, costs, old)
        return length, costs, change, spent.plus(EPISODES, tried), done, jnp.minimum(2 * tried, longest)

    unknown = jnp.full(EPISODES, jnp.nan, problem.dtype)
    first = jnp.minimum(jnp.maximum(last // 4, SHORTEST // 2), longest)
    start = jnp.int32(0), unknown, unknown[0], spent, jnp.array(False), first
    length, costs, _, spent, *_ = stage.while_loop(lambda state: ~state[4], double, start)
    return length, costs, spent


def measure_scales(
    stage: Stage, gain: Array, length: Array, discount: Array, units: Array, earlier: Array | None, spent: Spent
) -> tuple[Scales, Spent]:
    """Move each entry both ways, by a share of its last `units` at first, until that adds a tenth to the cost.

    `earlier` are the costs (EPISODES,) at this gain, if they have been asked for before.
    """
    dtype, count = stage.problem.dtype, gain.size
    moves = np.vstack([np.zeros((1, count)), np.eye(count), -np.eye(count)]).reshape(-1, *gain.shape).astype(dtype)

    def attempt(state: Any) -> Any:
        number, probes, too_far, *_ = state
        costs = jax.vmap(lambda move: costs_of(stage, gain + move * probes, length, discount))(moves)
        level, mean = level_of(stage, costs[0]), costs[0].mean()
        jitter = jnp.zeros((), dtype) if earlier is None else jnp.abs(costs[0] - earlier).mean() / level
        ahead, behind = ((costs[1:] - costs[:1]).mean(axis=1) / level).reshape(2, *gain.shape)
        # The slope counts too, so that a stretch without curvature does not invite a leap.
        bend = (jnp.abs(ahead + behind) + (ahead - behind) ** 2 / 4) / jnp.maximum(_BEND, 4 * jitter)
        bend = jnp.where(jnp.isfinite(bend), bend, jnp.inf)
        too_far = jnp.where(bend > 4, probes, too_far)
        settled = (bend <= 4) & ((bend > 0.1) | (probes >= too_far / 2))
        units = probes / jnp.sqrt(jnp.clip(bend, 0.1, 1e3) * jnp.maximum(_BEND, 4 * jitter))
        scaled = jnp.minimum(probes * jnp.clip(bend**-0.5, 1 / 16, 100), too_far / 2)
        scales = Scales(units, level, mean, jnp.abs(costs[0] - mean).mean() / level, jitter)
        return number + 1, jnp.where(settled, probes, scaled), too_far, scales, settled.all() | ~(level > 0)

    blank = Scales(units, *[jnp.zeros((), dtype)] * 4)
    start = jnp.int32(0), units * _BEND**0.5, jnp.full_like(units, jnp.inf), blank, jnp.array(False)
    attempts, _, _, scales, _ = stage.while_loop(lambda state: (state[0] < _ATTEMPTS) & ~state[4], attempt, start)
    return scales, spent.plus(attempts * (len(moves) * EPISODES), length)
