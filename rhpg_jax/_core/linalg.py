"""Products that stay fast for tiny matrices under `vmap`, and powers of a closed loop."""

import functools
import operator
from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array, lax

# Up to this inner size a written-out sum fuses with its neighbours and vectorises across runs.
_WRITTEN_OUT = 4


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def dot(a: Array, b: Array) -> Array:
    """(k,) . (k,) -> ()."""
    products = a * b
    return _total(products) if len(products) <= _WRITTEN_OUT else products.sum()


def matmul(left: Array, right: Array) -> Array:
    """(i, k) @ (k, j) -> (i, j), or (i, k) @ (k,) -> (i,), at full precision on every backend."""
    inner = left.shape[1]
    if inner > _WRITTEN_OUT:
        return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
    if right.ndim == 1:
        return _total(left[:, k] * right[k] for k in range(inner))
    return _total(left[:, k, None] * right[None, k] for k in range(inner))


def quadratic_form(matrix: Array, vector: Array) -> Array:
    return dot(vector, matmul(matrix, vector))


def congruence(inner: Array, outer: Array) -> Array:
    """outer' @ inner @ outer."""
    return matmul(outer.T, matmul(inner, outer))


def diagonal(matrix: Array) -> Array:
    """(k, k) -> (k,), as a strided slice. `jnp.diag` gathers, which takes three kernels of its own to compile."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def symmetrize(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def all_finite(*arrays: Array) -> Array:
    return functools.reduce(operator.and_, (jnp.isfinite(array).all() for array in arrays))


def steps_to_rest(closed_loop: Array) -> Array:
    """A power of two of steps after which x -> closed_loop @ x has died out; infinity if it never does.

    Found by squaring, since TPUs have no eigenvalue solver.
    """

    def moving(state: tuple[Array, Array]) -> Array:
        steps, power = state
        size = jnp.abs(power).sum()
        return (steps < 2.0**48) & (size > 1e-4) & jnp.isfinite(size)

    start = (jnp.ones((), closed_loop.dtype), closed_loop)
    steps, power = lax.while_loop(moving, lambda state: (2 * state[0], matmul(state[1], state[1])), start)
    return jnp.where(jnp.abs(power).sum() <= 1e-4, steps, jnp.inf)
