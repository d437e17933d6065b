"""What the paper's theorems prescribe and promise for one plant and one eps."""

import dataclasses
import math
from typing import TypedDict

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from rhpg_jax._core import checks
from rhpg_jax._problems.lqr import LQR, require_lqr
from rhpg_jax._tracing.surroundings import self_contained
from rhpg_jax.theory._constants import Constants, Propagation, norm, smallest

_MAX_TABLE = 2**24  # numbers in the table of cost matrices


@dataclasses.dataclass(frozen=True, kw_only=True)
class Bounds:
    """The paper's constants under its own names. Arrays are indexed by the stage h; NaN means undefined.

    Attributes:
        horizon: N, rounded up; None if the closed loop does not contract in the P*-norm.
        closed_loop_norm: the P*-norm of A - BK*.
        C_m: the bound on |x0|^2.
        tolerances: the error that each stage may leave, in the Frobenius norm.
        steps: the budgets T_h.
        success_probability: 1 - N zeta.
        stabilizing_eps: the final gain is sure to stabilise if eps is below this.
        prior_tolerances: those of the prior result, as the paper corrects it.
        prior_steps: the budgets that the same inner loop needs to meet them.
        prior_exponent: of 1/eps in the prior sample complexity; the paper's is 2.
        failed_assumptions: why the promise does not hold for this plant; empty if it does.
    """

    eps: float
    zeta: float
    sigma: float
    horizon: int | None
    unrounded_horizon: float
    closed_loop_norm: float
    P_max: float
    a: float
    phi: float
    C1: float
    C2: float
    C3: float
    C_m: float
    mu: float
    L: float
    C_tilde: np.ndarray
    xi1: np.ndarray
    xi2: np.ndarray
    xi3: np.ndarray
    theta: np.ndarray
    tolerances: np.ndarray
    steps: np.ndarray
    success_probability: float
    stabilizing_eps: float
    prior_tolerances: np.ndarray
    prior_steps: np.ndarray
    prior_exponent: float
    failed_assumptions: tuple[str, ...]

    def step_size(self, stage: ArrayLike, step: ArrayLike) -> jax.Array:
        """alpha_{h,i} = (2 / mu) / (i + theta_h)."""
        return 2 / self.mu / (step + jnp.asarray(self.theta)[stage])

    def optimizer(self) -> optax.GradientTransformation:
        """Gradient descent with `step_size`, for `OnePoint(steps, bounds.sigma, bounds.optimizer())`."""
        if not (len(self.theta) and np.isfinite(self.theta).all()):
            raise ValueError(f"The theorem gives no step size here. {' '.join(self.failed_assumptions)}")

        def update(
            gradient: jax.Array, state: optax.OptState, params: object = None, *, stage: ArrayLike, **_: object
        ) -> tuple[jax.Array, optax.OptState]:
            return optax.scale_by_learning_rate(lambda step: self.step_size(stage, step)).update(gradient, state)

        return optax.GradientTransformationExtraArgs(optax.scale_by_schedule(float).init, update)


class _InnerConstants(TypedDict):
    """The fields of `Bounds` that come from the inner-loop theorem."""

    C_m: float
    mu: float
    L: float
    C_tilde: np.ndarray
    xi1: np.ndarray
    xi2: np.ndarray
    xi3: np.ndarray
    theta: np.ndarray


@self_contained
def bounds(problem: LQR, eps: float, *, zeta: float = 0.01, sigma: float = 1.0) -> Bounds:
    """Evaluate the end-to-end guarantee and the prior result, in float64 on the host.

    Stages start from K = 0. The stage costs in theta_h and T_h are taken with the optimal tail, which the
    theorem keeps within `a` of the learnt one.

    Args:
        eps: the error allowed in the final gain.
        zeta: the probability with which each stage may fail.
        sigma: the exploration of the one-point estimator.

    >>> import rhpg_jax as rhpg
    >>> found = rhpg.theory.bounds(rhpg.load_plant("scalar"), 0.01)
    >>> print(found.horizon, f"{found.closed_loop_norm:.5f}", found.failed_assumptions)
    4 0.19910 ()
    """
    eps, zeta, sigma = (float(checks.positive(*pair)) for pair in [("eps", eps), ("zeta", zeta), ("sigma", sigma)])
    if zeta >= 1:
        raise ValueError(f"zeta is a probability, so it must be below 1, but it is {zeta}.")
    with np.errstate(all="ignore"):
        return _evaluate(require_lqr(problem), eps, zeta, sigma)


def _evaluate(problem: LQR, eps: float, zeta: float, sigma: float) -> Bounds:
    constants = Constants(problem)
    failures = constants.failed_assumptions() + _failed_noise_assumptions(problem)
    unrounded = constants.horizon(eps)
    horizon = max(math.ceil(unrounded), 1) if math.isfinite(unrounded) else None
    if horizon is not None and horizon * max(problem.n**2, 100) <= _MAX_TABLE:
        stages = constants.for_horizon(horizon)
    else:
        stages = constants.along(np.zeros((0, problem.m, problem.n)), constants.terminal[None])
        failures.append("The horizon is undefined or too long to tabulate, so the stages are left out.")

    h = np.arange(len(stages.optimal_gains))
    limit = constants.tolerance_limit(max(len(h), 1))
    tolerances = np.minimum(limit, np.sqrt(eps / constants.amplification(stages)))
    prior_limit = np.sqrt(constants.a / constants.C3 / np.maximum(stages.C2 ** np.maximum(h - 2.0, 0), 1))
    prior_tolerances = np.minimum(prior_limit, np.sqrt(eps / constants.prior_amplification(stages)))
    tolerances[:1] = prior_tolerances[:1] = eps / 4

    inner, first_cost = _inner_loop(problem, constants, stages, zeta, sigma)
    budget = 40 * inner["theta"] * first_cost / (7 * inner["mu"] * zeta)
    return Bounds(
        eps=eps,
        zeta=zeta,
        sigma=sigma,
        horizon=horizon,
        unrounded_horizon=unrounded,
        closed_loop_norm=constants.contraction,
        P_max=float(constants.P_max),
        a=float(constants.a),
        phi=stages.phi,
        C1=stages.C1,
        C2=stages.C2,
        C3=float(constants.C3),
        tolerances=tolerances,
        steps=np.ceil(budget / tolerances**2),
        success_probability=math.nan if horizon is None else max(1 - horizon * zeta, 0.0),
        stabilizing_eps=(1 - constants.contraction) / (np.sqrt(constants.condition) * norm(constants.model.B)),
        prior_tolerances=prior_tolerances,
        prior_steps=np.ceil(budget / prior_tolerances**2),
        prior_exponent=np.maximum(2, 1 + np.log(stages.C2) / (-2 * np.log(constants.contraction))),
        failed_assumptions=tuple(failures),
        **inner,
    )


def _inner_loop(
    problem: LQR, constants: Constants, stages: Propagation, zeta: float, sigma: float
) -> tuple[_InnerConstants, np.ndarray]:
    """The constants of the inner-loop theorem, and each stage's cost (N,) at K = 0."""
    (A, B, Q, R, _), m = constants.model, problem.m
    covariance, C_m = problem._initial_states.covariance(), problem._initial_states.squared_norm_bound()
    first_cost = ((Q + A.T @ stages.optimal_costs[1:] @ A) * covariance).sum(axis=(1, 2))
    best_cost = (stages.optimal_costs[:-1] * covariance).sum(axis=(1, 2))
    mu, L = 4 * smallest(covariance) * smallest(R), constants.C3 * norm(covariance)
    C_tilde = (10 / zeta * first_cost + best_cost) / (mu / 4)
    tail = constants.P_max + constants.a
    # The lemma squares the first C_tilde, but its proof does not.
    xi1 = (norm(Q) + 2 * norm(R) * C_tilde + 2 * tail * (norm(A) ** 2 + 2 * norm(B) ** 2 * C_tilde)) * C_m**1.5
    xi2 = np.full_like(xi1, 2 * (norm(R) + 2 * tail * norm(B) ** 2) * C_m**0.5)
    xi3 = m * (xi1**2 / sigma**2 + 2 * xi1 * xi2 * (m + 2) + sigma**2 * xi2**2 * (m + 2) * (m + 4))
    theta = np.maximum(2, 2 * L * xi3 / (mu**2 * first_cost))
    inner = _InnerConstants(C_m=C_m, mu=float(mu), L=float(L), C_tilde=C_tilde, xi1=xi1, xi2=xi2, xi3=xi3, theta=theta)
    return inner, first_cost


def _failed_noise_assumptions(problem: LQR) -> list[str]:
    kind = problem._initial_states.kind
    conditions = {
        "x0 is Gaussian and so unbounded: there is no C_m.": kind == "gaussian",
        "x0 comes from a sampler, so its covariance is unknown and it may be unbounded.": kind == "sampler",
        "The costs are noisy, which the analysis does not cover.": problem._description.noisy,
    }
    return [failure for failure, holds in conditions.items() if holds]
