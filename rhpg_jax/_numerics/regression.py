"""Linear least squares by QR."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from rhpg_jax._numerics.factorizations import one_at_a_time
from rhpg_jax._numerics.linalg import matmul

# Up to this many unknowns, Gram-Schmidt on all runs at once is faster than LAPACK on one run after another.
_FEW_UNKNOWNS = 16


def regress(features: Array, targets: Array, functionals: Array) -> tuple[Array, Array, Array]:
    """Fit `targets` (q,) by `features` (d, q), whose rows may be of any scale.

    Returns:
        An orthonormal basis (d, q) of the features, the coefficients (d,), and loadings (d, k) such that
        `basis @ targets @ loadings` is `coefficients @ functionals`, for `functionals` (d, k).
    """
    factorise = _gram_schmidt if len(features) <= _FEW_UNKNOWNS else _householder
    return factorise(features, targets, functionals)


@one_at_a_time
def _householder(features: Array, targets: Array, functionals: Array) -> tuple[Array, Array, Array]:
    basis, triangle = jnp.linalg.qr(features.T)
    return basis.T, solve_triangular(triangle, targets @ basis), solve_triangular(triangle, functionals, trans="T")


def _gram_schmidt(features: Array, targets: Array, functionals: Array) -> tuple[Array, Array, Array]:
    """The modified kind, which is as accurate as Householder's QR if the targets are swept along (Björck, 1967).

    Each row of the table is a feature, followed by the identity and the functionals, which record what is done to it.
    """
    d, q = features.shape
    table = jnp.hstack([features, np.eye(d, dtype=features.dtype), functionals])
    table /= jnp.abs(features).max(axis=1, keepdims=True)  # squares could overflow
    table = jnp.vstack([table, jnp.pad(targets, (0, table.shape[1] - q))])
    rows = np.arange(d + 1)

    def sweep(k: Array, table: Array) -> Array:
        pivot = lax.dynamic_index_in_dim(table, k, keepdims=False, allow_negative_indices=False)
        overlaps = matmul(table, jnp.where(np.arange(table.shape[1]) < q, pivot, 0))
        scale = lax.rsqrt(lax.dynamic_index_in_dim(overlaps, k, allow_negative_indices=False))
        shares = jnp.where(rows == k, -1, jnp.where(rows > k, overlaps * scale, 0))
        return jnp.where((rows == k)[:, None], 0, table) - shares[:, None] * (pivot * scale)[None]

    table = lax.fori_loop(0, d, sweep, table)
    return table[:d, :q], -table[d, q : q + d], table[:d, q + d :]
