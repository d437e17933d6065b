"""The one place where A, B, Q, R and S, as people give them, become a checked model."""

import numbers

import numpy as np

from rhpg_jax._core import checks
from rhpg_jax._core.pytree import is_traced
from rhpg_jax._core.types import AnyArray, Numbers
from rhpg_jax._lti import modes
from rhpg_jax._lti.model import Model
from rhpg_jax._lti.weights import is_definite, is_semidefinite, is_symmetric, joint_weight
from rhpg_jax._numerics.linalg import symmetrize


def as_model(A: Numbers, B: Numbers, Q: Numbers, R: Numbers, S: Numbers | None = None) -> Model:
    """Check and convert. Concrete faults raise here; `value_fault` reports traced ones."""
    given = (A, B, Q, R, S)
    dynamics = as_dynamics(A, B)
    model = Model(*dynamics, *_as_weights(Q, R, S, *dynamics[1].shape))
    if not is_traced(dynamics):
        modes.check_stabilizable(*map(np.asarray, dynamics))
    if not is_traced(model):
        modes.check_inputs_have_a_cost(*map(np.asarray, model))
        modes.check_marginal_modes_have_a_cost(*map(np.asarray, model))
    # Plain lists and numbers follow the arrays beside them, as they do in JAX.
    typed = [matrix for matrix, raw in zip(model, given, strict=True) if hasattr(raw, "dtype")]
    narrow = bool(typed) and all(matrix.dtype == np.float32 for matrix in typed)
    return Model(*(matrix.astype(np.float32 if narrow else float) for matrix in model))


def _as_weights(Q: Numbers, R: Numbers, S: Numbers | None, n: int, m: int) -> tuple[AnyArray, AnyArray, AnyArray]:
    is_zero = isinstance(S, numbers.Real) and S == 0
    weights = (
        as_weight("Q", Q, n, f"A has shape {(n, n)}"),
        as_weight("R", R, m, f"B has shape {(n, m)}"),
        np.zeros((n, m)) if S is None or is_zero else as_matrix("S", S, (n, m), f"B has shape {(n, m)}"),
    )
    coarsest = min((matrix.dtype for matrix in weights), key=lambda dtype: dtype.itemsize)
    if not is_traced(weights) and not is_semidefinite(joint_weight(*weights), coarsest):
        raise ValueError(
            "S is too large for Q and R: [[Q, S], [S', R]] must be positive semidefinite, or some "
            "inputs earn a negative cost. Reduce S or raise Q."
        )
    return weights


def check_last_step(model: Model, terminal: AnyArray) -> None:
    """With a singular R, only the terminal weight makes the best last input unique."""
    if is_traced((model, terminal)) or is_definite(model.R):
        return
    if not is_definite(model.R + model.B.T @ terminal @ model.B):
        raise ValueError(
            "R is singular, and so is R + B' terminal B, so the last step has no single best input. "
            "Raise terminal, or leave it out."
        )


def is_system(value: object) -> bool:
    """Whether it is a python-control or SciPy system."""
    return hasattr(value, "dt") and (hasattr(value, "A") or hasattr(type(value), "poles"))


def as_dynamics(A: Numbers, B: Numbers) -> tuple[AnyArray, AnyArray]:
    """A as (n, n) and B as (n, m). A flat B is one input, or one state if n = 1."""
    if is_system(A):
        raise ValueError("A is a system object, not a matrix: use load_plant(system, Q=..., R=...).")
    square, inputs = checks.real_array("A", A), checks.real_array("B", B)
    square = square.reshape(1, 1) if square.size == 1 else square
    if square.ndim != 2 or square.shape[0] != square.shape[1]:
        raise ValueError(f"A must be a square matrix, but it has shape {square.shape}.")
    n = len(square)
    if inputs.ndim < 2 and n in (1, inputs.size):
        inputs = inputs.reshape(n, -1)
    if inputs.ndim != 2 or len(inputs) != n:
        hint = " Is it transposed? Each input is a column." if inputs.shape[1:] == (n,) else ""
        raise ValueError(f"B has shape {inputs.shape}, but A has shape {(n, n)}, so B must have shape ({n}, m).{hint}")
    return square, inputs


def as_matrix(name: str, value: Numbers, shape: tuple[int, ...], reason: str) -> AnyArray:
    """A matrix of the given shape; a row or a column may come flat."""
    matrix = checks.real_array(name, value)
    if matrix.ndim < 2 and 1 in shape and matrix.size == max(shape):
        return matrix.reshape(shape)
    if matrix.shape != shape:
        raise ValueError(f"{name} has shape {matrix.shape}, but {reason}, so {name} must have shape {shape}.")
    return matrix


def as_weight(name: str, value: Numbers, size: int, reason: str, *, definite: bool = False) -> AnyArray:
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
