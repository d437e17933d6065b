"""The one place where A, B, Q, R and S, as people give them, become a checked model."""

import numbers
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._core import checks
from rhpg_jax._core.factorizations import is_positive_definite, solve
from rhpg_jax._core.linalg import all_finite, congruence, matmul, symmetrize
from rhpg_jax._core.pytree import is_traced
from rhpg_jax._core.status import Status, first_fault
from rhpg_jax._model import modes


class Model(NamedTuple):
    """x' = Ax + Bu at a cost of x'Qx + u'Ru + 2x'Su a step. Everywhere, u = -Kx."""

    A: Any  # (n, n)
    B: Any  # (n, m)
    Q: Any  # (n, n)
    R: Any  # (m, m)
    S: Any  # (n, m)

    def closed_loop(self, K: Array) -> Array:
        return self.A - matmul(self.B, K)

    def step_weight(self, K: Array) -> Array:
        """W such that one step under K costs x'Wx."""
        cross = matmul(self.S, K)
        return self.Q + congruence(self.R, K) - cross - cross.T

    def cost_to_go(self, K: Array, P: Array) -> Array:
        """The cost matrix of one step under K followed by the cost matrix P."""
        return symmetrize(self.step_weight(K) + congruence(P, self.closed_loop(K)))

    def curvature(self, P: Array) -> Array:
        """R + B'PB: half the Hessian in u of one step followed by the cost matrix P."""
        return self.R + congruence(P, self.B)

    def greedy_gain(self, P: Array) -> Array:
        """The best gain for one step followed by the cost matrix P."""
        return solve(self.curvature(P), matmul(self.B.T, matmul(P, self.A)) + self.S.T)

    def symmetrized(self) -> "Model":
        return self._replace(Q=symmetrize(self.Q), R=symmetrize(self.R))


def as_model(A: Any, B: Any, Q: Any, R: Any, S: Any = None) -> Model:
    """Check and convert. Concrete faults raise here; `value_fault` reports traced ones."""
    given = (A, B, Q, R, S)
    A, B = as_dynamics(A, B)
    n, m = B.shape
    Q = as_weight("Q", Q, n, f"A has shape {A.shape}")
    R = as_weight("R", R, m, f"B has shape {B.shape}", definite=True)
    no_cross_term = S is None or (isinstance(S, numbers.Real) and S == 0)
    S = np.zeros((n, m)) if no_cross_term else as_matrix("S", S, (n, m), f"B has shape {B.shape}")
    if not is_traced((Q, R, S)) and not _semidefinite(_joint_weight(Q, R, S), _coarsest(Q, R, S)):
        raise ValueError(
            "S is too large for Q and R: [[Q, S], [S', R]] must be positive semidefinite, or some "
            "inputs earn a negative cost. Reduce S or raise Q."
        )
    model = Model(A, B, Q, R, S)
    if not is_traced((A, B)):
        modes.check_stabilizable(A, B)
    if not is_traced(model):
        modes.check_marginal_modes_have_a_cost(*model)
    # Plain lists and numbers follow the arrays beside them, as they do in JAX.
    typed = [matrix for matrix, raw in zip(model, given, strict=True) if hasattr(raw, "dtype")]
    narrow = bool(typed) and all(matrix.dtype == np.float32 for matrix in typed)
    return Model(*(matrix.astype(np.float32 if narrow else float) for matrix in model))


def is_system(value: Any) -> bool:
    """Whether it is a python-control or SciPy system."""
    return hasattr(value, "dt") and (hasattr(value, "A") or hasattr(type(value), "poles"))


def as_dynamics(A: Any, B: Any) -> tuple[Any, Any]:
    """A as (n, n) and B as (n, m). A flat B is one input, or one state if n = 1."""
    if is_system(A):
        raise ValueError("A is a system object, not a matrix: use load_plant(system, Q=..., R=...).")
    A, B = checks.real_array("A", A), checks.real_array("B", B)
    A = A.reshape(1, 1) if A.size == 1 else A
    if A.ndim != 2 or A.shape[0] != A.shape[1]:
        raise ValueError(f"A must be a square matrix, but it has shape {A.shape}.")
    n = len(A)
    if B.ndim < 2 and n in (1, B.size):
        B = B.reshape(n, -1)
    if B.ndim != 2 or len(B) != n:
        raise ValueError(f"B has shape {B.shape}, but A has shape {A.shape}, so B must have shape ({n}, m).")
    return A, B


def as_matrix(name: str, value: Any, shape: tuple[int, ...], reason: str) -> Any:
    """A matrix of the given shape; a row or a column may come flat."""
    matrix = checks.real_array(name, value)
    if matrix.ndim < 2 and 1 in shape and matrix.size == max(shape):
        return matrix.reshape(shape)
    if matrix.shape != shape:
        raise ValueError(f"{name} has shape {matrix.shape}, but {reason}, so {name} must have shape {shape}.")
    return matrix


def as_weight(name: str, value: Any, size: int, reason: str, *, definite: bool = False) -> Any:
    """A symmetric semidefinite (or definite) matrix. A plain number multiplies the identity."""
    matrix = checks.real_array(name, value)
    if matrix.ndim == 0:
        matrix = matrix * np.eye(size, dtype=matrix.dtype)
    matrix = as_matrix(name, matrix, (size, size), reason)
    if is_traced(matrix):
        return matrix
    if not _symmetric(matrix):
        i, j = np.unravel_index(np.abs(matrix - matrix.T).argmax(), matrix.shape)
        raise ValueError(
            f"{name} must be symmetric, but {name}[{i}, {j}] = {matrix[i, j]:.9g} and {name}[{j}, {i}] = "
            f"{matrix[j, i]:.9g}. If that is meant, pass ({name} + {name}.T) / 2."
        )
    if not (is_definite(matrix) if definite else _semidefinite(matrix, matrix.dtype)):
        kind = "definite" if definite else "semidefinite"
        raise ValueError(
            f"{name} must be positive {kind}, but its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.6g}. Raise its diagonal."
        )
    return symmetrize(matrix)


def value_fault(model: Model, *other_weights: Array) -> Array:
    """The checks of `as_model` and `as_weight` on traced values, as a status."""
    model, other_weights = Model(*map(jnp.asarray, model)), tuple(map(jnp.asarray, other_weights))
    weights = (_joint_weight(model.Q, model.R, model.S), *other_weights)
    valid = jnp.array([_symmetric(weight) & _semidefinite(weight, weight.dtype) for weight in weights])
    return first_fault(
        (~all_finite(*model, *other_weights), Status.NON_FINITE_MATRIX),
        (~(valid.all() & is_definite(model.R)), Status.BAD_WEIGHTS),
    )


def definite_diagonal(model: Model) -> Any:
    """A positive diagonal matrix in the units of the cost: Q's own diagonal where that is positive."""
    xp = _library(*model)
    diagonal = xp.diag(model.Q)
    input_reach = (model.B**2).max()
    without_Q = model.R.max() / xp.where(input_reach > 0, input_reach, 1)
    filler = xp.where(diagonal.max() > 0, diagonal.max(), without_Q)
    return xp.diag(xp.where(diagonal > 0, diagonal, filler))


def is_definite(matrix: Any) -> Any:
    """Definite beyond rounding, in whatever units each row has."""
    xp = _library(matrix)
    scale = xp.sqrt(xp.abs(xp.diag(matrix)))
    scale = xp.where(scale > 0, scale, 1)
    return _eigenvalues_exceed(matrix / xp.outer(scale, scale), 4 * np.finfo(matrix.dtype).eps)


def _library(*arrays: Any) -> Any:
    return jnp if any(isinstance(array, Array) for array in arrays) else np


def _coarsest(*arrays: Any) -> Any:
    return min((array.dtype for array in arrays), key=lambda dtype: dtype.itemsize)


def _joint_weight(Q: Any, R: Any, S: Any) -> Any:
    return _library(Q, R, S).block([[Q, S], [S.T, R]])


def _row_scales(matrix: Any, dtype: Any) -> Any:
    """(k, k): the size against which each entry's rounding is judged. It follows the units of the rows."""
    xp = _library(matrix)
    floor = 1e8 * np.finfo(np.float64).eps if dtype == np.float64 else 1e-2
    scale = xp.sqrt(xp.abs(xp.diag(matrix)) + floor * xp.abs(matrix).max())
    scale = xp.where(scale > 0, scale, 1)
    return xp.outer(scale, scale)


def _slack(dtype: Any) -> float:
    return 1e-6 if dtype == np.float64 else 1e-5


def _symmetric(matrix: Any) -> Any:
    return (abs(matrix - matrix.T) <= _slack(matrix.dtype) * _row_scales(matrix, matrix.dtype)).all()


def _semidefinite(matrix: Any, dtype: Any) -> Any:
    return _eigenvalues_exceed(matrix / _row_scales(matrix, dtype), -_slack(dtype))


def _eigenvalues_exceed(matrix: Any, bound: float) -> Any:
    if isinstance(matrix, Array):
        return is_positive_definite(matrix - bound * jnp.eye(len(matrix), dtype=matrix.dtype))
    return np.linalg.eigvalsh(matrix)[0] > bound
