"""Grow the horizon from costs alone, and tell when it is long enough.

Holding the newest gain for many steps turns value iteration into policy iteration, provided that the cost
does not blow up; probe queries check that. The search ends once the gain and the cost have stood still
across a leap in the horizon, which a slow mode would have given away.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rhpg_jax._methods.base import SIDE_QUERIES, Stage

MAX_STAGES = 64
_PROBES = 2
_BLOW_UP = 30.0


class Search(NamedTuple):
    repeats: Array  # for how many steps the previous gain is held
    change: Array  # the previous stage's relative change
    calm: Array  # stages in a row with little change


def start_search(dtype: Any) -> Search:
    return Search(jnp.ones((), dtype), jnp.full((), jnp.inf, dtype), jnp.int32(0))


def continue_search(
    search: Search, change: Array, is_calm: Array, noisy: bool, max_steps: int
) -> Search:
    """Take in a stage's relative change, and propose the repeats of its gain."""
    calm = jnp.where(is_calm, search.calm + 1, 0)
    # Long rollouts gather noise, so under noise the horizon grows more gently.
    hurry, leap = (2.0, 8.0) if noisy else (8.0, 64.0)
    growth = jnp.select([calm == 1, calm > 1, change > 0.6 * search.change], [leap, 1.0, hurry], 2.0)
    return Search(jnp.minimum(search.repeats * growth.astype(change.dtype), float(max_steps)), change, calm)


def probe(
    search: Search, stage: Stage, gain: Array, value: Array, background: Array, wanted: Array
) -> tuple[Search, Array, Array]:
    """Cut the proposed repeats until the cost stays in bounds. Returns the queries and their steps too.

    Args:
        value: the mean cost that x0 accounts for at this stage.
        background: the rest of the cost, which may grow in proportion to the horizon.
        wanted: whether there will be another stage at all.
    """
    dtype, noise = stage.sizes.dtype, stage.noise.channel(SIDE_QUERIES)

    def unsure(state: Any) -> Array:
        repeats, passed, _, _ = state
        return wanted & (repeats > 1) & (passed < _PROBES)

    def query(state: Any) -> Any:
        repeats, passed, queries, steps = state
        ahead = stage.oracle.ahead(gain, repeats)
        _, (cost,) = ahead.sample(noise.at(queries), gain, jnp.zeros((1, stage.sizes.m), dtype))
        bounded = cost <= _BLOW_UP * value + 4 * background * ahead.steps / stage.oracle.steps
        repeats = jnp.where(bounded, repeats, jnp.ceil(repeats / 4))
        return repeats, jnp.where(bounded, passed + 1, 0), queries + 1, steps + ahead.steps

    start = (search.repeats, jnp.int32(0), jnp.int32(0), jnp.zeros((), dtype))
    repeats, _, queries, steps = lax.while_loop(unsure, query, start)
    calm = jnp.where(repeats < search.repeats, 0, search.calm)
    return Search(repeats, search.change, calm), queries, steps
