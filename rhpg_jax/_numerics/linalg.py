"""Products that stay fast for tiny matrices under `vmap`, and powers of a closed loop."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpg_jax._core.types import AnyArray

Matrix = TypeVar("Matrix", bound=AnyArray)

# Up to this size a written-out sum vectorises across runs, which a reduction does not, and compiles faster.
_WRITTEN_OUT = 4


def _reduce(array: Array, combine: Callable[[Array, Array], Array], reduction: Callable[[Array], Array]) -> Array:
    return functools.reduce(combine, jnp.ravel(array)) if 0 < array.size <= _WRITTEN_OUT else reduction(array)


def total(array: Array) -> Array:
    return _reduce(array, operator.add, jnp.sum)


def largest(array: Array) -> Array:
    return _reduce(array, jnp.maximum, jnp.max)


def every(array: Array) -> Array:
    return _reduce(array, operator.and_, jnp.all)


def norm(array: Array) -> Array:
    """Frobenius."""
    return jnp.sqrt(total(array**2))


def dot(a: Array, b: Array) -> Array:
    """(k,) . (k,) -> ()."""
    return total(a * b)


def matmul(left: Any, right: Any) -> Any:
    """(i, k) @ (k, j) -> (i, j), or (i, k) @ (k,) -> (i,), at full precision on every backend. NumPy stays NumPy."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left @ right
    inner = left.shape[1]
    if inner > _WRITTEN_OUT:
        return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
    piece = functools.partial(lax.index_in_dim, keepdims=right.ndim == 2)  # traces faster than indexing does
    return functools.reduce(operator.add, (piece(left, k, axis=1) * piece(right, k) for k in range(inner)))


def quadratic_form(matrix: Array, vector: Array) -> Array:
    return dot(vector, matmul(matrix, vector))


def congruence(inner: Matrix, outer: AnyArray) -> Matrix:
    """outer' @ inner @ outer."""
    return matmul(outer.T, matmul(inner, outer))


def diagonal(matrix: Array) -> Array:
    """(k, k) -> (k,), as a strided slice, which compiles faster than the gather in `jnp.diag`."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def take(array: Array, indices: AnyArray | int) -> Array:
    """`array[indices]` for indices known to be in range, which need no wrapping or clamping."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def symmetrize(matrix: Matrix) -> Matrix:
    return cast(Matrix, (matrix + matrix.T) / 2)


def all_finite(*arrays: Array) -> Array:
    return functools.reduce(operator.and_, (every(jnp.isfinite(array)) for array in arrays))


def steps_to_rest(closed_loop: Array) -> Array:
    """A power of two of steps after which x -> closed_loop @ x has died out; infinity if it never does.

    Found by squaring, since TPUs have no eigenvalue solver.
    """

    def moving(state: tuple[Array, Array]) -> Array:
        steps, power = state
        size = total(jnp.abs(power))
        return (steps < 2.0**48) & (size > 1e-4) & jnp.isfinite(size)

    start = (jnp.ones((), closed_loop.dtype), closed_loop)
    steps, power = lax.while_loop(moving, lambda state: (2 * state[0], matmul(state[1], state[1])), start)
    return jnp.where(total(jnp.abs(power)) <= 1e-4, steps, jnp.inf)


def growth_rate(closed_loop: Array) -> Array:
    """The logarithm of the spectral radius, from the size of a very high power."""

    def square(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, rate, weight = state
        size = largest(jnp.abs(power)) + jnp.finfo(power.dtype).tiny
        return matmul(power / size, power / size), rate + weight * jnp.log(size), weight / 2

    one = jnp.ones((), closed_loop.dtype)
    return lax.fori_loop(0, jnp.finfo(closed_loop.dtype).nmant + 4, square, (closed_loop, 0 * one, one))[1]
