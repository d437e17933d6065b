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
from rhpg_jax._numerics.factorizations import inverse
from rhpg_jax._numerics.linalg import all_finite, congruence, diagonal, every, quadratic_form
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.method import Stage
from rhpg_jax._protocols.oracle import SIDE_QUERIES
from rhpg_jax._status import Status, first_fault

MAX_INPUTS = 40
_MAX_FULL_FIT = 24  # n + m; above it, the cost's dependence on x0 is treated as noise


class Survey(NamedTuple):
    """Near the stage's first gain K, the mean cost of K + E is about level + tr(E' curvature E moment)."""

    level: Array
    curvature: Array  # (m, m)
    moment: Array  # (n, n) the mean of x0 x0', with x0 counted from `centre`
    centre: Array  # (n,) 0 unless the problem is affine
    constant: Array  # of the cost; if the problem is affine, it is left out of `level`


class _Attempt(NamedTuple):
    number: Array
    survey: Survey
    next_spread: Array  # (m, m)
    settled: Array  # another attempt would not help


def pilot_design(problem: Description) -> Design:
    n, m = problem.n, problem.m
    if n + m <= _MAX_FULL_FIT:
        return Design(problem, 2 * unknowns(n + m) + 18, states=n, intercept=True)
    return Design(problem, 32 * unknowns(m) + 8 * n, states=0, intercept=True)


def run_pilot(stage: Stage, gain: Array, spread: Array) -> tuple[Survey, Array, Array, Array]:
    """The survey, the exploration (m, m) for the next stage's pilot, the number of queries, and a status."""
    design, n = pilot_design(stage.problem), stage.problem.n

    def attempt(last: _Attempt) -> _Attempt:
        fit = fit_block(
            design, stage.oracle, stage.stream.at(last.number).channel(SIDE_QUERIES), gain, last.next_spread
        )
        curvature = congruence(fit.blocks(design)[0], inverse(last.next_spread))
        survey = Survey(_level(design, fit), curvature, fit.scatter, fit.centre, fit.coefficients[-1])
        next_spread, balanced = rebalance(design, fit, last.next_spread)
        return _Attempt(last.number + 1, survey, next_spread, balanced | ~jnp.isfinite(survey.level))

    blank = Survey(*(jnp.zeros(shape, gain.dtype) for shape in [(), spread.shape, (n, n), n, ()]))
    start = _Attempt(jnp.int32(0), blank, spread, jnp.array(False))
    last = stage.while_loop(lambda last: ~last.settled & (last.number < MAX_RESCALINGS), attempt, start)
    survey = last.survey
    status = first_fault(
        (is_degenerate(survey.moment), Status.DEGENERATE_X0),
        (stage.problem.on_host & (survey.level == jnp.inf), Status.ENDED_EARLY),
        (~all_finite(*survey), Status.NON_FINITE_COST),
        (~every(diagonal(survey.curvature) > 0), Status.NOT_CONVEX),
    )
    return survey, last.next_spread, last.number * design.queries, status


def _level(design: Design, fit: Fit) -> Array:
    """The size of a cost without exploration. With an affine problem, of how far it strays from the constant."""
    if not design.problem.affine:
        return fit.value(design) + fit.constant(design) + fit.residual
    if not design.states:
        return fit.residual
    slope = 2 * fit.blocks(design)[2][-1, :-1]
    return fit.value(design) + jnp.sqrt(jnp.abs(quadratic_form(fit.scatter[:-1, :-1], slope))) + fit.residual
