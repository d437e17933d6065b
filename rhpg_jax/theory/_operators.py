"""The objects that the analysis is about, as JAX functions in the caller's precision."""

import jax.numpy as jnp
from jax import Array

from rhpg_jax._core import checks
from rhpg_jax._core.types import Numbers
from rhpg_jax._lti import riccati
from rhpg_jax._lti.matrices import as_matrix, as_weight
from rhpg_jax._lti.model import Model, TracedModel
from rhpg_jax._numerics.factorizations import solve
from rhpg_jax._numerics.linalg import matmul
from rhpg_jax._problems.lqr import LQR, require_lqr


def riccati_operator(problem: LQR, P: Numbers) -> Array:
    """R(P) = Q + A'(P - PB(R + B'PB)^-1 B'P)A, (n, n): the optimal cost of one step followed by P."""
    return riccati.riccati_step(*_model_and_cost(problem, P))[1]


def riccati_recursion(problem: LQR, horizon: int) -> tuple[Array, Array]:
    """The Riccati difference equation from P*_N = Q_N: gains K*_h (N, m, n) and costs P*_h (N + 1, n, n).

    >>> import rhpg_jax as rhpg
    >>> gains, costs = rhpg.theory.riccati_recursion(rhpg.load_plant("scalar"), 8)
    >>> print(f"{gains[0, 0, 0]:.3f} {costs[0, 0, 0]:.2f}")
    14.548 221.43
    """
    model, terminal = _model_and_cost(problem, require_lqr(problem).terminal)
    return riccati.riccati_recursion(model, terminal, checks.static_count("horizon", horizon))


def surrogate_cost(problem: LQR, K: Numbers, P: Numbers) -> Array:
    """The mean cost of one step under K (m, n) followed by a tail whose cost matrix is P (n, n)."""
    model, P = _model_and_cost(problem, P)
    return (model.cost_to_go(_gain(problem, K), P) * _covariance(problem)).sum()


def surrogate_gradient(problem: LQR, K: Numbers, P: Numbers) -> Array:
    """The gradient (m, n) of `surrogate_cost` in K: 2((R + B'PB)K - B'PA - S') Sigma_0."""
    model, P = _model_and_cost(problem, P)
    return 2 * matmul(matmul(model.curvature(P), _gain(problem, K) - model.greedy_gain(P)), _covariance(problem))


def surrogate_minimizer(problem: LQR, P: Numbers) -> Array:
    """The gain (m, n) that minimises `surrogate_cost`: (R + B'PB)^-1 (B'PA + S')."""
    model, P = _model_and_cost(problem, P)
    return model.greedy_gain(P)


def riemannian_distance(U: Numbers, V: Numbers) -> Array:
    """The root of the summed squared logarithms of the eigenvalues of U V^-1, for definite U and V."""
    left = _cholesky("U", U)
    right = _cholesky("V", as_matrix("V", V, left.shape, f"U has shape {left.shape}"))
    return 2 * jnp.linalg.norm(jnp.log(jnp.linalg.svd(solve(right, left), compute_uv=False)))


def induced_norm(X: Numbers, W: Numbers) -> Array:
    """The largest |Xz|_W / |z|_W, where |z|_W^2 = z'Wz. With W = P* it is the paper's |X|_*."""
    factor = _cholesky("W", W)
    X = jnp.asarray(as_matrix("X", X, factor.shape, f"W has shape {factor.shape}"))
    return jnp.linalg.norm(solve(factor, matmul(X.T, factor)), 2)


def _cholesky(name: str, matrix: Numbers) -> Array:
    array = checks.real_array(name, matrix)
    size = len(array) if array.ndim else 1
    return jnp.linalg.cholesky(as_weight(name, array, size, "it must be square", definite=True))


def _model_and_cost(problem: LQR, P: Numbers) -> tuple[TracedModel, Array]:
    model = Model(*map(jnp.asarray, require_lqr(problem)._model))
    return model, jnp.asarray(as_weight("P", P, problem.n, f"A has shape {model.A.shape}"))


def _gain(problem: LQR, K: Numbers) -> Array:
    return jnp.asarray(as_matrix("K", K, (problem.m, problem.n), f"B has shape {problem.B.shape}"))


def _covariance(problem: LQR) -> Array:
    if problem._initial_states.kind == "sampler":
        raise ValueError("The covariance of a custom x0 sampler is unknown: use a named x0 with covariance=.")
    return jnp.asarray(problem._initial_states.covariance())
