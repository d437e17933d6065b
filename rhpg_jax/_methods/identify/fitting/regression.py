"""Least squares on rows that arrive in batches. Only a triangular factor is kept, so memory does not grow with them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from rhpg_jax._methods.identify.tuning import TUNING
from rhpg_jax._numerics.factorizations import one_at_a_time
from rhpg_jax._numerics.linalg import diagonal


class Fit(NamedTuple):
    """Of t targets on p regressors.

    An error is given as k directions (k, p, t). Their outer products add up to its covariance, so the standard error
    of a linear function of the coefficients is the root of the sum of its squares over the directions.
    """

    coefficients: Array  # (p, t)
    chance: Array  # (k, p, t) the error that the residuals and rounding make
    higher_order: Array  # (k or 0, p, t) the same, were the residuals as large as their overlap with those terms
    bias: Array  # (1, p, t) where the effect of those terms was measured directly; see `instruments`
    residual: Array  # (t, t) F, where the residuals have covariance F'F
    target_size: Array  # (t,) root mean square
    rows: Array
    determined: Array  # whether the regressors were independent, with a row to spare

    def residual_size(self) -> Array:
        """(t,) root mean square."""
        return jnp.linalg.norm(self.residual, axis=0)


class Table(NamedTuple):
    """R of the QR factorisation of the columns [regressors, higher-order terms, targets].

    The higher-order terms join no fit. They show how much of what a fit misses is systematic.
    """

    triangle: Array
    rows: Array

    @classmethod
    def empty(cls, columns: int, dtype: np.dtype) -> "Table":
        return cls(jnp.zeros((columns, columns), dtype), jnp.zeros((), dtype))

    def add(self, rows: Array, valid: Array) -> "Table":
        """With those of the `rows` (k, columns) that are `valid` (k,) and finite."""
        valid &= jnp.isfinite(rows).all(axis=1)
        stacked = jnp.vstack([self.triangle, jnp.where(valid[:, None], rows, 0)])
        triangle = one_at_a_time(lambda one: jnp.linalg.qr(one, mode="r"))(stacked)
        return Table(triangle, self.rows + valid.sum(dtype=self.rows.dtype))

    def without_first(self, columns: int) -> "Table":
        """What is left once the first columns have explained all that they can."""
        return Table(self.triangle[columns:, columns:], self.rows - _rank(self.triangle[:columns, :columns]))

    def fit(self, regressors: int, targets: int, key: Array) -> Fit:
        R, p, eps = self.triangle, regressors, jnp.finfo(self.triangle.dtype).eps
        spare_rows = self.rows - _rank(R[:-targets, :-targets])
        residual = R[-targets:, -targets:] / jnp.sqrt(jnp.maximum(spare_rows, 1))
        # Unlike the residuals, rounding is not counted on to average out.
        norms = jnp.linalg.norm(R[:, -targets:], axis=0)
        rounding = TUNING.target_roundings * eps * norms
        chance = _directions(key, p, jnp.vstack([residual, jnp.diag(rounding)]))
        higher_order = _directions(key, p, R[p:-targets, -targets:])
        solved = _solve_each(R[:p, :p], jnp.concatenate([R[None, :p, -targets:], chance, higher_order]))
        independent = jnp.abs(diagonal(R)[:p]) > TUNING.rank_roundings * eps * jnp.abs(R[:p, :p]).max(axis=0)
        coefficients, chance, higher_order = jnp.split(solved, [1, 1 + len(chance)])
        determined = independent.all() & (spare_rows > 0)
        bias, target_size = jnp.zeros_like(coefficients), norms / jnp.sqrt(self.rows)
        return Fit(coefficients[0], chance, higher_order, bias, residual, target_size, self.rows, determined)


def _rank(triangle: Array) -> Array:
    return (diagonal(triangle) != 0).sum(dtype=triangle.dtype)


def _directions(key: Array, regressors: int, factor: Array) -> Array:
    """(k, regressors, t) for a matrix whose rows are independent, with the covariance F'F of the `factor` F (j, t).

    Unit directions are exact. Where there would be too many, random signs are right on average (Hutchinson, 1989).
    """
    count, shape = TUNING.error_directions, (regressors, len(factor))
    if not len(factor):
        return jnp.zeros((0, regressors, factor.shape[1]), factor.dtype)
    if regressors * len(factor) <= count:
        return np.eye(count, regressors * len(factor), dtype=factor.dtype).reshape(count, *shape) @ factor[None]
    return jax.random.rademacher(key, (count, *shape), factor.dtype) @ factor[None] / count**0.5


def _solve_each(triangle: Array, rights: Array) -> Array:
    """triangle^-1 @ right for each of the `rights` (k, p, t)."""
    count, p, t = rights.shape
    solved = one_at_a_time(lambda *both: solve_triangular(*both))(triangle, rights.swapaxes(0, 1).reshape(p, -1))
    return solved.reshape(p, count, t).swapaxes(0, 1)
