"""A quadratic form z'Wz as a linear function of the products z_i z_j with i <= j."""

import math

import numpy as np
from jax import Array


def count_products(size: int) -> int:
    return size * (size + 1) // 2


def products(z: Array) -> Array:
    """(..., p) -> (..., p (p + 1) / 2)."""
    left, right = np.triu_indices(z.shape[-1])
    return z[..., left] * z[..., right]


def upper_triangle(matrix: Array) -> Array:
    """(..., p, p) -> (..., p (p + 1) / 2), in the order of `products`."""
    left, right = np.triu_indices(matrix.shape[-1])
    return matrix[..., left, right]


def symmetric(triangle: Array) -> Array:
    """The inverse of `upper_triangle`, for one matrix."""
    size = math.isqrt(2 * len(triangle))
    places = np.zeros((size, size), np.int32)
    places[np.triu_indices(size)] = np.arange(len(triangle))
    return triangle[np.maximum(places, places.T)]


def weight(coefficients: Array) -> Array:
    """The symmetric W for which z'Wz is `coefficients @ products(z)`."""
    matrix = symmetric(coefficients)
    return matrix * ((1 + np.eye(len(matrix))) / 2).astype(matrix.dtype)
