"""Whether weights are symmetric and definite, at any scale. Works on NumPy arrays and on traced ones."""

from types import ModuleType
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._core.types import AnyArray
from rhpg_jax._lti import tuning
from rhpg_jax._lti.model import Matrix, Model
from rhpg_jax._numerics.factorizations import is_positive_definite
from rhpg_jax._numerics.linalg import all_finite
from rhpg_jax._status import Status, first_fault

Weight = TypeVar("Weight", bound=AnyArray)


def value_fault(model: Model, *other_weights: Array) -> Array:
    """The checks of `as_model` and `as_weight` on traced values, as a status."""
    model, other_weights = Model(*map(jnp.asarray, model)), tuple(map(jnp.asarray, other_weights))
    weights = (joint_weight(model.Q, model.R, model.S), *other_weights)
    valid = jnp.array([is_symmetric(weight) & is_semidefinite(weight, weight.dtype) for weight in weights])
    inputs_matter = is_definite(model.R) | is_definite(model.curvature(definite_diagonal(model)))
    return first_fault(
        (~all_finite(*model, *other_weights), Status.NON_FINITE_MATRIX),
        (~(valid.all() & inputs_matter), Status.BAD_WEIGHTS),
    )


def definite_diagonal(model: Model[Matrix]) -> Matrix:
    """A positive diagonal matrix in the units of the cost: Q's own diagonal where that is positive."""
    xp = _library(*model)
    diagonal = xp.diag(model.Q)
    input_reach = (model.B**2).max()
    without_Q = model.R.max() / xp.where(input_reach > 0, input_reach, 1)
    filler = xp.where(diagonal.max() > 0, diagonal.max(), without_Q)
    return xp.diag(xp.where(diagonal > 0, diagonal, filler))


def is_definite(matrix: AnyArray) -> AnyArray:
    """Definite beyond rounding, in whatever units each row has."""
    xp = _library(matrix)
    scale = xp.sqrt(xp.abs(xp.diag(matrix)))
    scale = xp.where(scale > 0, scale, 1)
    return _eigenvalues_exceed(
        matrix / xp.outer(scale, scale), tuning.ROUNDINGS_FOR_DEFINITE * np.finfo(matrix.dtype).eps
    )


def _library(*arrays: AnyArray) -> ModuleType:
    return jnp if any(isinstance(array, Array) for array in arrays) else np


def joint_weight(Q: Weight, R: Weight, S: Weight) -> Weight:
    return _library(Q, R, S).block([[Q, S], [S.T, R]])


def _row_scales(matrix: AnyArray, dtype: np.dtype) -> AnyArray:
    """(k, k): the size against which each entry's rounding is judged. It follows the units of the rows."""
    xp = _library(matrix)
    floor = tuning.SMALLEST_ROW[_bits(dtype)]
    scale = xp.sqrt(xp.abs(xp.diag(matrix)) + floor * xp.abs(matrix).max())
    scale = xp.where(scale > 0, scale, 1)
    return xp.outer(scale, scale)


def _bits(dtype: np.dtype) -> int:
    return 64 if dtype == np.float64 else 32


def is_symmetric(matrix: AnyArray) -> AnyArray:
    xp, slack = _library(matrix), tuning.WEIGHT_SLACK[_bits(matrix.dtype)]
    return xp.less_equal(xp.abs(matrix - matrix.T), slack * _row_scales(matrix, matrix.dtype)).all()


def is_semidefinite(matrix: AnyArray, dtype: np.dtype) -> AnyArray:
    return _eigenvalues_exceed(matrix / _row_scales(matrix, dtype), -tuning.WEIGHT_SLACK[_bits(dtype)])


def _eigenvalues_exceed(matrix: AnyArray, bound: float) -> AnyArray:
    if isinstance(matrix, Array):
        return is_positive_definite(matrix - bound * jnp.eye(len(matrix), dtype=matrix.dtype))
    return np.linalg.eigvalsh(matrix)[0] > bound
