"""Judge a gain against the model."""

import dataclasses
from typing import Any, overload

import numpy as np

from rhpg_jax._core import checks
from rhpg_jax._evaluation.closed_loop import judge_loop
from rhpg_jax._lti.host import in_float64, is_zero_gain, optimum, spectral_radius, stationary_cost
from rhpg_jax._lti.matrices import as_matrix
from rhpg_jax._problems.lqr import LQR, require_lqr
from rhpg_jax._problems.wrappers.augmented import Augmented


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluation:
    """How good a gain is. Each field is a number, or an array over the gains' leading axes.

    Attributes:
        gain_error: |K - K*| in the Frobenius norm.
        relative_error: `gain_error` / |K*|; NaN where K* is zero.
        cost_gap: the infinite-horizon cost above the optimum, without noise; infinity if K does not stabilise.
        spectral_radius: of the closed loop A - BK.
    """

    gain_error: Any
    relative_error: Any
    cost_gap: Any
    spectral_radius: Any


@dataclasses.dataclass(frozen=True, eq=False)
class LoopEvaluation(Evaluation):
    """See `evaluate`."""

    cost: Any
    lqr_cost: Any


@overload
def evaluate(problem: Augmented, K: Any) -> LoopEvaluation: ...
@overload
def evaluate(problem: LQR, K: Any) -> Evaluation: ...
def evaluate(problem: LQR | Augmented, K: Any) -> Evaluation:
    """Compare a gain (m, n), or gains (..., m, n), with the Riccati optimum, in float64 on the host.

    The cost is averaged over the problem's x0 covariance, or over the identity if x0 comes from a sampler.

    For an `OutputFeedback` or `IntegralAction` around an `LQR`, `K` may also be a result's `controller`. The loop is
    closed on the true plant and, once the window is full, compared with LQR on the whole state. Two more fields,
    `cost` and `lqr_cost`, give their total costs from there or, if there is noise, their mean costs a step.

    >>> import rhpg_jax as rhpg
    >>> print(f"{rhpg.evaluate(rhpg.LQR(5, 0.33, 1, 1), [[15]]).spectral_radius:.2f}")
    0.05
    """
    if isinstance(problem, Augmented):
        return LoopEvaluation(*judge_loop(problem, K))
    model = in_float64(require_lqr(problem)._model)
    gains = checks.real_array("K", K).astype(np.float64)
    shape = (problem.m, problem.n)
    if gains.shape[-2:] != shape:
        gains = as_matrix("K", gains, shape, f"B has shape {model.B.shape}")
    K_star, P_star = optimum(model)
    error = np.linalg.norm(gains - K_star, axis=(-2, -1))
    radius = spectral_radius(model, gains)
    # P_K - P*, summed from K - K* so that a small gap keeps its digits.
    miss = gains - K_star
    with np.errstate(all="ignore"):
        excess = stationary_cost(model.A - model.B @ gains, miss.mT @ model.curvature(P_star) @ miss)
        gap = (excess * problem._initial_states.covariance()).sum(axis=(-2, -1))
    relative = error / (np.nan if is_zero_gain(model, K_star, P_star) else np.linalg.norm(K_star))
    return Evaluation(error, relative, np.where(radius < 1, gap, np.inf)[()], radius)
