"""A few counted queries that measure the scales a gradient method needs. They never move the gain."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._core.factorizations import inverse
from rhpg_jax._core.linalg import congruence
from rhpg_jax._methods.base import SIDE_QUERIES, Sizes, Stage
from rhpg_jax._methods.quadratic import MAX_RESCALINGS, Design, fit_block, rebalance, unknowns

MAX_INPUTS = 40
_MAX_FULL_FIT = 24  # n + m; above it, the cost's dependence on x0 is treated as noise


class Survey(NamedTuple):
    """Near the stage's first gain K, the mean cost of K + E is about level + tr(E' curvature E moment)."""

    level: Array
    curvature: Array  # (m, m)
    moment: Array  # (n, n) the mean of x0 x0'


class _Attempt(NamedTuple):
    number: Array
    survey: Survey
    next_spread: Array  # (m, m)
    settled: Array  # another attempt would not help


def pilot_design(sizes: Sizes) -> Design:
    n, m = sizes.n, sizes.m
    if n + m <= _MAX_FULL_FIT:
        return Design(sizes, 2 * unknowns(n + m) + 18, states=n, intercept=True)
    return Design(sizes, 32 * unknowns(m) + 8 * n, states=0, intercept=True)


def run_pilot(stage: Stage, gain: Array, spread: Array) -> tuple[Survey, Array, Array]:
    """The survey, the exploration (m, m) for the next stage's pilot, and the number of queries."""
    design, n = pilot_design(stage.sizes), stage.sizes.n

    def attempt(last: _Attempt) -> _Attempt:
        fit = fit_block(design, stage.oracle, stage.noise.at(last.number).channel(SIDE_QUERIES), gain, last.next_spread)
        survey = Survey(
            level=fit.value(design) + fit.constant(design) + fit.residual,
            curvature=congruence(fit.blocks(design)[0], inverse(last.next_spread)),
            moment=fit.moment,
        )
        next_spread, balanced = rebalance(design, fit, last.next_spread)
        return _Attempt(last.number + 1, survey, next_spread, balanced | ~jnp.isfinite(survey.level))

    blank = Survey(*(jnp.zeros(shape, gain.dtype) for shape in [(), spread.shape, (n, n)]))
    start = _Attempt(jnp.int32(0), blank, spread, jnp.array(False))
    last = stage.while_loop(lambda last: ~last.settled & (last.number < MAX_RESCALINGS), attempt, start)
    return last.survey, last.next_spread, last.number * design.queries
