"""The one place where A, B, Q, R and S, as people give them, become a checked model."""

import numbers
from typing import Any

import numpy as np

from rhpg_jax._core import checks
from rhpg_jax._core.pytree import is_traced
from rhpg_jax._lti import modes
from rhpg_jax._lti.model import Model
from rhpg_jax._lti.weights import is_definite, is_semidefinite, is_symmetric, joint_weight
from rhpg_jax._numerics.linalg import symmetrize


def as_model(A: Any, B: Any, Q: Any, R: Any, S: Any = None) -> Model:
    """Check and convert. Concrete faults raise here; `value_fault` reports traced ones."""
    given = (A, B, Q, R, S)
    A, B = as_dynamics(A, B)
    n, m = B.shape
    Q = as_weight("Q", Q, n, f"A has shape {A.shape}")
    R = as_weight("R", R, m, f"B has shape {B.shape}")
    no_cross_term = S is None or (isinstance(S, numbers.Real) and S == 0)
    S = np.zeros((n, m)) if no_cross_term else as_matrix("S", S, (n, m), f"B has shape {B.shape}")
    coarsest = min((matrix.dtype for matrix in (Q, R, S)), key=lambda dtype: dtype.itemsize)
    if not is_traced((Q, R, S)) and not is_semidefinite(joint_weight(Q, R, S), coarsest):
        raise ValueError(
            "S is too large for Q and R: [[Q, S], [S', R]] must be positive semidefinite, or some "
            "inputs earn a negative cost. Reduce S or raise Q."
        )
    model = Model(A, B, Q, R, S)
    if not is_traced((A, B)):
        modes.check_stabilizable(A, B)
    if not is_traced(model):
        modes.check_inputs_have_a_cost(*model)
        modes.check_marginal_modes_have_a_cost(*model)
    # Plain lists and numbers follow the arrays beside them, as they do in JAX.
    typed = [matrix for matrix, raw in zip(model, given, strict=True) if hasattr(raw, "dtype")]
    narrow = bool(typed) and all(matrix.dtype == np.float32 for matrix in typed)
    return Model(*(matrix.astype(np.float32 if narrow else float) for matrix in model))


def check_last_step(model: Model, terminal: Any) -> None:
    """With a singular R, only the terminal weight makes the best last input unique."""
    if is_traced((model, terminal)) or is_definite(model.R):
        return
    if not is_definite(model.R + model.B.T @ terminal @ model.B):
        raise ValueError(
            "R is singular, and so is R + B' terminal B, so the last step has no single best input. "
            "Raise terminal, or leave it out."
        )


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
        hint = " Is it transposed? Each input is a column." if B.shape[1:] == (n,) else ""
        raise ValueError(f"B has shape {B.shape}, but A has shape {A.shape}, so B must have shape ({n}, m).{hint}")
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
    if not is_symmetric(matrix):
        i, j = np.unravel_index(np.abs(matrix - matrix.T).argmax(), matrix.shape)
        raise ValueError(
            f"{name} must be symmetric, but {name}[{i}, {j}] = {matrix[i, j]:.9g} and {name}[{j}, {i}] = "
            f"{matrix[j, i]:.9g}. If that is meant, pass ({name} + {name}.T) / 2."
        )
    if not (is_definite(matrix) if definite else is_semidefinite(matrix, matrix.dtype)):
        kind = "definite" if definite else "semidefinite"
        raise ValueError(
            f"{name} must be positive {kind}, but its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.6g}. Raise its diagonal."
        )
    return symmetrize(matrix)
