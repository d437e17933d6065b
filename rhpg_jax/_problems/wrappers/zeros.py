"""Whether a known plant has a zero at 1, so that no steady input moves some combination of its outputs."""

import jax.numpy as jnp
import numpy as np

from rhpg_jax._core.pytree import is_traced
from rhpg_jax._core.types import AnyArray
from rhpg_jax._numerics.factorizations import one_at_a_time
from rhpg_jax._problems import tuning

_EQUILIBRATIONS = 8  # each halves the spread of the entries' exponents


def has_zero_at_one(A: AnyArray, B: AnyArray, C: AnyArray) -> AnyArray:
    """Whether the rows of Rosenbrock's matrix [[A - I, B], [C, 0]] depend on each other, in any units."""
    xp, dtype = jnp if is_traced((A, B, C)) else np, A.dtype
    top = xp.hstack([A - np.eye(len(A), dtype=dtype), B.astype(dtype)])
    matrix = xp.vstack([top, xp.pad(C.astype(dtype), ((0, 0), (0, B.shape[1])))])
    for axis in (0, 1) * _EQUILIBRATIONS:
        largest = xp.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / xp.sqrt(xp.where(largest > 0, largest, 1))

    def singular_values(matrix: AnyArray) -> AnyArray:
        return xp.linalg.svd(matrix, compute_uv=False)

    sizes = singular_values(matrix) if xp is np else one_at_a_time(singular_values)(matrix)
    return sizes[-1] <= jnp.finfo(dtype).eps ** tuning.RANK_DIGITS * sizes[0]
