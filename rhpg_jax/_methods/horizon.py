"""Grow the horizon from costs alone, and tell when it is long enough.

Holding the newest gain for many steps turns value iteration into policy iteration, provided that the cost
does not blow up; probe queries check that. The search ends once the gain and the cost have stood still
across a leap in the horizon, which a slow mode would have given away.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._core.linalg import diagonal, largest, norm, total
from rhpg_jax._methods.base import SIDE_QUERIES, Stage
from rhpg_jax._methods.quadratic import Fit

MAX_STAGES = 64
_PROBES = 2
_BLOW_UP = 30.0


class Estimate(NamedTuple):
    """What one stage's fit says of the optimum."""

    gain: Array  # (m, n)
    gain_size: Array  # what the gain's errors are relative to
    gain_error: Array  # the Frobenius norm of its standard errors
    cost_matrix: Array  # (n, n) under that gain
    value: Array  # the mean cost that x0 accounts for
    value_error: Array


class Change(NamedTuple):
    """The largest relative change from one stage to the next."""

    size: Array  # of the gain and of the mean cost
    excess: Array  # beyond what the errors of the fits explain


class Search(NamedTuple):
    repeats: Array  # for how many steps the newest gain is held
    excess: Array  # of the newest change
    calm: Array  # stages in a row with little change
    noise: Array  # the residual before the first leap
    confirmed: Array  # under noise: calm for long enough


def start_search(dtype: Any) -> Search:
    return Search(
        jnp.ones((), dtype), jnp.full((), jnp.inf, dtype), jnp.int32(0), jnp.zeros((), dtype), jnp.array(False)
    )


def compare(old: Estimate, new: Estimate, fit: Fit) -> Change:
    """Watches each state's own cost too: a slow mode in small units hides in the mean."""
    shift = (new.cost_matrix - old.cost_matrix) * fit.moment
    value_jitter = 3 * jnp.hypot(new.value_error, old.value_error)
    state_values = jnp.abs(diagonal(new.cost_matrix * fit.moment)) + jnp.finfo(shift.dtype).eps * new.value
    state_excess = (jnp.abs(diagonal(shift)) - value_jitter - 1000 * fit.residual) / state_values
    gain_shift, value_shift = norm(new.gain - old.gain), jnp.abs(total(shift))
    gain_excess = (gain_shift - 3 * jnp.hypot(new.gain_error, old.gain_error)) / new.gain_size
    excess = jnp.maximum(jnp.maximum(gain_excess, (value_shift - value_jitter) / new.value), largest(state_excess))
    is_first = old.gain_size == 0
    return Change(
        jnp.maximum(gain_shift / new.gain_size, value_shift / new.value), jnp.where(is_first, jnp.inf, excess)
    )


def continue_search(search: Search, change: Change, residual: Array, noisy: bool, max_steps: int) -> Search:
    """Take in a stage's change, and propose the repeats of its gain."""
    dtype = search.repeats.dtype
    calm = jnp.where(change.excess <= max(1e-4, 10 * jnp.finfo(dtype).eps ** 0.5), search.calm + 1, 0)
    noise = jnp.where(calm <= 1, residual, search.noise)
    # A slow mode can hide under noise, so leap on for as long as the longer rollouts gather little of it.
    confirmed = (calm >= 5) | ((calm >= 2) & (residual > 1.5 * noise))
    if noisy:
        repeats = jnp.where(confirmed, 1, search.repeats * jnp.where(calm >= 1, 8, 2).astype(dtype))
    else:
        slow = (calm == 0) & (change.excess > 0.6 * search.excess)
        repeats = search.repeats * jnp.where(calm == 1, 64, jnp.where(slow, 8, 2)).astype(dtype)
    return Search(jnp.minimum(repeats, float(max_steps)), change.excess, calm, noise, confirmed)


def has_settled(before: Search, after: Search, change: Change) -> Array:
    """Calm across the leap, and either still or only trembling from rounding that no residual shows."""
    trembling = (after.calm >= 5) & (after.excess > before.excess)
    return (after.calm >= 2) & ((change.excess <= 1e-7) | trembling)


def probe(
    search: Search, stage: Stage, estimate: Estimate, background: Array, wanted: Array
) -> tuple[Search, Array, Array]:
    """Cut the proposed repeats until the cost stays in bounds. Returns the queries and their steps too.

    Args:
        background: the part of the cost that x0 does not account for, which may grow in proportion to the horizon.
        wanted: whether there will be another stage at all.
    """
    gain, dtype = estimate.gain, stage.sizes.dtype

    def unsure(state: Any) -> Array:
        repeats, passed, _, _ = state
        return wanted & (repeats > 1) & (passed < _PROBES)

    def query(state: Any) -> Any:
        repeats, passed, queries, steps = state
        ahead = stage.oracle.ahead(gain, repeats)
        noise = stage.noise.at(queries).channel(SIDE_QUERIES)
        _, (cost,) = ahead.sample(noise, gain, jnp.zeros((1, stage.sizes.m), dtype))
        bounded = cost <= _BLOW_UP * estimate.value + 4 * background * ahead.steps / stage.oracle.steps
        repeats = jnp.where(bounded, repeats, jnp.ceil(repeats / 4))
        return repeats, jnp.where(bounded, passed + 1, 0), queries + 1, steps + ahead.steps

    start = (search.repeats, jnp.int32(0), jnp.int32(0), jnp.zeros((), dtype))
    repeats, _, queries, steps = stage.while_loop(unsure, query, start)
    return search._replace(repeats=repeats, calm=jnp.where(repeats < search.repeats, 0, search.calm)), queries, steps
