"""A quadratic form z'Wz as a linear function of the products z_i z_j with i <= j."""

import math
from typing import TypeVar

import numpy as np
from jax import Array

_Array = TypeVar("_Array", Array, np.ndarray)  # in compiled code, or on the host


def count_products(size: int) -> int:
    return size * (size + 1) // 2


def products(z: _Array) -> _Array:
    """(..., p) -> (..., p (p + 1) / 2)."""
    left, right = np.triu_indices(z.shape[-1])
    return z[..., left] * z[..., right]


def upper_triangle(matrix: _Array) -> _Array:
    """(..., p, p) -> (..., p (p + 1) / 2), in the order of `products`."""
    left, right = np.triu_indices(matrix.shape[-1])
    return matrix[..., left, right]


def symmetric(triangle: _Array) -> _Array:
    """The inverse of `upper_triangle`, for one matrix."""
    size = math.isqrt(2 * len(triangle))
    places = np.zeros((size, size), np.int32)
    places[np.triu_indices(size)] = np.arange(len(triangle))
    return triangle[np.maximum(places, places.T)]


def weight(coefficients: _Array) -> _Array:
    """The symmetric W for which z'Wz is `coefficients @ products(z)`."""
    matrix = symmetric(coefficients)
    return matrix * ((1 + np.eye(len(matrix))) / 2).astype(matrix.dtype)
