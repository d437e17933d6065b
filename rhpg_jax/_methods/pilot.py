"""A few counted queries that measure the scales a gradient method needs. They never move the gain."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rhpg_jax._core.factorizations import inverse
from rhpg_jax._core.linalg import all_finite, congruence
from rhpg_jax._methods.base import SIDE_QUERIES, Sizes, Stage
from rhpg_jax._methods.quadratic import MAX_RESCALINGS, Design, fit_block, rebalance, unknowns

MAX_INPUTS = 40
_MAX_FULL_FIT = 24  # n + m; above it, the cost's dependence on x0 is treated as noise


class Survey(NamedTuple):
    """Near the stage's first gain K, the mean cost of K + E is about level + tr(E' curvature E moment)."""

    level: Array
    curvature: Array  # (m, m)
    moment: Array  # (n, n) the mean of x0 x0'


def pilot_design(sizes: Sizes) -> Design:
    n, m = sizes.n, sizes.m
    if n + m <= _MAX_FULL_FIT:
        return Design(sizes, 2 * unknowns(n + m) + 18, states=n, intercept=True)
    return Design(sizes, 32 * unknowns(m) + 8 * n, states=0, intercept=True)


def run_pilot(stage: Stage, gain: Array, spread: Array) -> tuple[Survey, Array, Array]:
    """The survey, the exploration (m, m) for the next stage's pilot, and the number of queries."""
    design = pilot_design(stage.sizes)

    def unsettled(state: Any) -> Array:
        attempts, _, _, balanced, fit = state
        return ~balanced & (attempts < MAX_RESCALINGS) & all_finite(fit.coefficients)

    def attempt(state: Any) -> Any:
        attempts, _, spread, _, _ = state
        fit = fit_block(design, stage.oracle, stage.noise.channel(SIDE_QUERIES).at(attempts), gain, spread)
        return attempts + 1, spread, *rebalance(design, fit, spread), fit

    start = (jnp.int32(0), spread, spread, jnp.array(False), design.blank())
    attempts, used, spread, _, fit = lax.while_loop(unsettled, attempt, start)
    survey = Survey(
        level=fit.value(design) + fit.constant(design) + fit.residual,
        curvature=congruence(fit.blocks(design)[0], inverse(used)),
        moment=fit.moment,
    )
    return survey, spread, attempts * design.queries
