"""A few counted queries that measure the scales a gradient method needs. They never move the gain."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._methods.common.quadratic import (
    MAX_RESCALINGS,
    Design,
    Fit,
    fit_block,
    is_degenerate,
    rebalance,
    unknowns,
)
from rhpg_jax._methods.rhpg import tuning
from rhpg_jax._numerics.factorizations import inverse, is_positive_definite
from rhpg_jax._numerics.linalg import all_finite, congruence, diagonal, every, quadratic_form
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.method import Stage
from rhpg_jax._protocols.oracle import SIDE_QUERIES
from rhpg_jax._status import Status, first_fault


class Scales(NamedTuple):
    """Near the stage's first gain K, the mean cost of K + E is about level + tr(E' curvature E moment)."""

    level: Array
    curvature: Array  # (m, m)
    moment: Array  # (n, n) the mean of x0 x0', with x0 counted from `centre`
    centre: Array  # (n,) 0 unless the problem is affine
    constant: Array  # of the cost; if the problem is affine, it is left out of `level`

    @property
    def input_curvatures(self) -> Array:
        """(m,) the size of the curvature in each input. That of a worst-case disturbance is negative."""
        return jnp.abs(diagonal(self.curvature))


class Measurement(NamedTuple):
    scales: Scales
    next_spread: Array  # (m, m) the exploration for the next measurement
    fits: Array  # how many were made
    settled: Array  # another would not help


def design_for(problem: Description) -> Design:
    """The shape of the fit that measures the scales."""
    n, m = problem.n, problem.m
    if n + m <= tuning.MAX_FULL_FIT:
        return Design(problem, 2 * unknowns(n + m) + tuning.SPARE_QUERIES, states=n, intercept=True)
    queries = tuning.QUERIES_PER_INPUT_TERM * unknowns(m) + tuning.QUERIES_PER_STATE * n
    return Design(problem, queries, states=0, intercept=True)


def measure_scales(stage: Stage, gain: Array, spread: Array) -> Measurement:
    """Fit a quadratic to queries around `gain`, and again if their exploration `spread` (m, m) was far off."""
    design, n = design_for(stage.problem), stage.problem.n

    def fit_again(last: Measurement) -> Measurement:
        stream = stage.stream.at(last.fits).channel(SIDE_QUERIES)
        fit = fit_block(design, stage.oracle, stream, gain, last.next_spread)
        curvature = congruence(fit.curvature(design), inverse(last.next_spread))
        scales = Scales(_level(design, fit), curvature, fit.scatter, fit.centre, fit.coefficients[-1])
        next_spread, balanced = rebalance(design, fit, last.next_spread)
        return Measurement(scales, next_spread, last.fits + 1, balanced | ~jnp.isfinite(scales.level))

    blank = Scales(*(jnp.zeros(shape, gain.dtype) for shape in [(), spread.shape, (n, n), n, ()]))
    start = Measurement(blank, spread, jnp.int32(0), jnp.array(False))
    return stage.while_loop(lambda last: ~last.settled & (last.fits < MAX_RESCALINGS), fit_again, start)


def scales_status(scales: Scales, problem: Description) -> Array:
    """Whether descent can work on a cost with these scales."""
    minimizers = problem.m - problem.maximizers
    has_maximum = not problem.maximizers or is_positive_definite(-scales.curvature[minimizers:, minimizers:])
    return first_fault(
        (is_degenerate(scales.moment), Status.DEGENERATE_X0),
        (problem.on_host & (scales.level == jnp.inf), Status.ENDED_EARLY),
        (~all_finite(*scales), Status.NON_FINITE_COST),
        (~every(diagonal(scales.curvature)[:minimizers] > 0), Status.NOT_CONVEX),
        (jnp.logical_not(has_maximum), Status.GAMMA_TOO_SMALL),
    )


def _level(design: Design, fit: Fit) -> Array:
    """The size of a cost without exploration. With an affine problem, of how far it strays from the constant."""
    if not design.problem.affine:
        return fit.value(design) + fit.constant(design) + fit.residual
    if not design.states:
        return fit.residual
    slope = 2 * fit.state_weight(design)[-1, :-1]
    return fit.value(design) + jnp.sqrt(jnp.abs(quadratic_form(fit.scatter[:-1, :-1], slope))) + fit.residual
