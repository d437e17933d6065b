"""Linear solves and factorisations that are safe under `vmap` on CPU.

jaxlib 0.10 splits a batched LAPACK call over XLA's thread pool and waits for it from inside that pool. When
every thread waits, as with one device a core, the program hangs. So LAPACK never sees a batch here.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpg_jax._numerics.linalg import diagonal, largest, matmul

T = TypeVar("T")


def one_at_a_time(function: Callable[..., T]) -> Callable[..., T]:
    """Under `vmap`, call `function` in a loop on CPU, and on the whole batch elsewhere."""

    def wrapped(*arrays: Array) -> T:
        return lax.platform_dependent(*arrays, cpu=jax.custom_batching.sequential_vmap(function), default=function)

    return wrapped


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix, in any order, and its eigenvectors."""
    if len(matrix) == 1:
        return matrix[0], jnp.ones_like(matrix)
    if len(matrix) == 2:  # one Jacobi rotation, which keeps a tiny eigenvalue accurate beside a large one
        a, b, d = matrix[0, 0], matrix[1, 0], matrix[1, 1]
        cotangent = (d - a) / (2 * b)  # of twice the angle
        tangent = jnp.where(b == 0, 0, jnp.copysign(1.0, cotangent) / (jnp.abs(cotangent) + jnp.sqrt(1 + cotangent**2)))
        rotation = np.eye(2, dtype=matrix.dtype) + tangent * np.array([[0, 1], [-1, 0]], matrix.dtype)
        return diagonal(matrix) + tangent * b * np.array([-1, 1], matrix.dtype), rotation / jnp.sqrt(1 + tangent**2)
    return one_at_a_time(lambda one: tuple(jnp.linalg.eigh(one, symmetrize_input=False)))(matrix)


def solve(matrix: Any, right: Any) -> Any:
    """matrix^-1 @ right, for (k, k) and (k, j). Vectorises across a batch, and is differentiable."""
    if isinstance(matrix, np.ndarray) and isinstance(right, np.ndarray):
        return np.linalg.solve(matrix, right)
    if len(matrix) == 1:
        return right / matrix
    return lax.custom_linear_solve(
        lambda x: matmul(matrix, x),
        right,
        solve=lambda _, b: _gauss_jordan(matrix, b),
        transpose_solve=lambda _, b: _gauss_jordan(matrix.T, b),
    )


def inverse(matrix: Array) -> Array:
    if len(matrix) != 2:
        return solve(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))
    # In closed form, which compiles much faster than a loop. The scale keeps the determinant in range.
    scale = largest(jnp.abs(matrix))
    (a, b), (c, d) = scaled = matrix / scale
    return scaled[::-1, ::-1].T * np.array([[1, -1], [-1, 1]], matrix.dtype) / ((a * d - b * c) * scale)


def is_positive_definite(matrix: Array) -> Array:
    """Whether elimination meets only positive pivots."""
    if len(matrix) <= 2:
        first = matrix[0, 0]
        return (first > 0) & (len(matrix) == 1 or matrix[1, 1] > matrix[1, 0] * (matrix[0, 1] / first))

    def eliminate(k: Array, rest: Array) -> Array:
        reduced = rest - rest[:, k, None] * (rest[None, k] / rest[k, k])
        return jnp.where(jnp.arange(len(rest))[:, None] > k, reduced, rest)

    return (diagonal(lax.fori_loop(0, len(matrix) - 1, eliminate, matrix)) > 0).all()


@jax.jit
def _gauss_jordan(matrix: Array, right: Array) -> Array:
    size = len(matrix)
    rows = jnp.arange(size)

    def eliminate(k: Array, table: Array) -> Array:
        best = jnp.argmax(jnp.where(rows >= k, jnp.abs(table[:, k]), -1))
        pivot_row = lax.dynamic_index_in_dim(table, best, allow_negative_indices=False)
        table = jnp.where(rows[:, None] == best, table[None, k], table)
        pivot_row = pivot_row / pivot_row[0, k]
        return jnp.where(rows[:, None] == k, pivot_row, table - table[:, k, None] * pivot_row)

    return lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, right]))[:, size:]
