"""What changes when the last inputs are a disturbance that maximises the cost, as in `WorstCase`.

The gain is then the fit's saddle point, and a long hold is a step of Newton's method on the game's Riccati equation.
Such a step may overshoot, so that a stage has no saddle point although gamma can be met. The search therefore goes on
from wherever the fit's slope is zero, and gamma is judged at its end. If gamma is too small, the search either
converges to a point that is no saddle, or has nothing to converge to.

With a fixed horizon each stage is an exact step of the Riccati recursion, so the first without a saddle ends the run.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._methods.common import tolerances
from rhpg_jax._methods.common.quadratic import Design, curvature_resolution
from rhpg_jax._methods.least_squares import tuning
from rhpg_jax._methods.least_squares.estimate import Estimate
from rhpg_jax._methods.least_squares.exploration import StageData
from rhpg_jax._methods.least_squares.plan import LeastSquaresPlan, LeastSquaresStage, Memory, StageResult
from rhpg_jax._numerics.factorizations import inverse, is_positive_definite
from rhpg_jax._numerics.linalg import all_finite, congruence, diagonal
from rhpg_jax._protocols.method import Conclusion
from rhpg_jax._status import Status, first_fault


def as_game(plan: LeastSquaresPlan) -> LeastSquaresPlan:
    return dataclasses.replace(
        plan, max_stages=tuning.GAME_STAGES, has_optimum=has_stationary_point, review=judge_gamma
    )


def has_stationary_point(design: Design, data: StageData) -> Array:
    return all_finite(data.fit.curvature(design))


def judge_gamma(
    memory: Memory, conclusion: Conclusion, result: StageResult, stage: LeastSquaresStage
) -> tuple[Memory, Conclusion]:
    design, data, dtype = stage.plan.design, result.data, stage.problem.dtype
    m, to_eta = stage.problem.m - stage.problem.maximizers, inverse(data.spread)
    curvature = congruence(data.fit.curvature(design), to_eta)
    resolution = curvature_resolution(design, data.fit, data.blocks.astype(dtype))
    margin = congruence(resolution * np.eye(stage.problem.m, dtype=dtype), to_eta)

    has_minimum = is_positive_definite((curvature + margin)[:m, :m])
    has_maximum = is_positive_definite((margin - curvature)[m:, m:])
    cost_is_positive = _may_be_semidefinite(result.estimate, data) if stage.plan.open_horizon else True
    lacks_saddle = result.usable & ~(has_minimum & has_maximum & cost_is_positive)
    ends_here = conclusion.last if stage.plan.open_horizon else True
    status = status_of_game(
        jnp.asarray(conclusion.status),
        is_concave=result.usable & ~has_minimum & (stage.depth == 0),
        ends_without_saddle=lacks_saddle & ends_here,
        lost_saddle=memory.lost_saddle,
    )
    return memory._replace(lost_saddle=memory.lost_saddle | lacks_saddle), conclusion._replace(status=status)


def status_of_game(status: Array, *, is_concave: Array, ends_without_saddle: Array, lost_saddle: Array) -> Array:
    """In place of `status`, which a run that only minimises would have.

    Args:
        is_concave: whether the very first stage, which no overshoot can have spoilt, has no minimum in u.
        ends_without_saddle: whether the last stage clearly has no saddle point.
        lost_saddle: whether an earlier one clearly had none. That explains why the search has gone astray.
    """
    return first_fault(
        (is_concave, Status.NOT_CONVEX),
        (ends_without_saddle | (lost_saddle & (status != Status.OK.value)), Status.GAMMA_TOO_SMALL),
        (True, status),
    )


def _may_be_semidefinite(estimate: Estimate, data: StageData) -> Array:
    """The cost-to-go of a game is at least that of a disturbance that does nothing, so it is never negative."""
    k, eps = len(estimate.state_errors), jnp.finfo(estimate.value.dtype).eps
    rounding = jnp.sqrt(eps) * estimate.value / diagonal(data.fit.scatter[:k, :k])
    margin = k * tolerances.CHANCE_ERRORS * estimate.state_errors + rounding
    return is_positive_definite(estimate.cost_matrix[:k, :k] + jnp.diag(margin))
