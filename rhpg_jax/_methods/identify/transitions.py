"""Recorded steps, kept as the triangular factors of two regressions, so that memory does not grow with their number.

Both regress on z = (1, x - centre, u), whose 1 is there only with an affine problem. Unless the plant is known to be
linear, both also hold bends: terms of a higher order, which join no fit but show what a fit misses.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from rhpg_jax._numerics.factorizations import one_at_a_time
from rhpg_jax._numerics.linalg import diagonal
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.oracle import Recording


class Fit(NamedTuple):
    """Of t targets on p regressors. Its coefficients are off by `inverse @ E @ misfit`, with E standard normal."""

    coefficients: Array  # (p, t)
    inverse: Array  # (p, p)
    misfit: Array  # (2t, t) the residuals' scatter, and below it the rounding, which does not average out
    bends: Array  # (bends, t) the targets' overlap with each; by chance about as large as `misfit`
    rows: Array
    determined: Array  # whether the regressors were independent


class Table(NamedTuple):
    """R of the QR factorisation of [nuisance terms, regressors, bends, targets]."""

    triangle: Array
    rows: Array

    def add(self, rows: Array, valid: Array) -> "Table":
        stacked = jnp.vstack([self.triangle, jnp.where(valid[:, None], rows, 0)])
        triangle = one_at_a_time(lambda one: jnp.linalg.qr(one, mode="r"))(stacked)
        return Table(triangle, self.rows + valid.sum(dtype=self.rows.dtype))

    def fit(self, nuisance: int, p: int, targets: int) -> Fit:
        R, dtype = self.triangle[nuisance:, nuisance:], self.triangle.dtype
        right = jnp.hstack([R[:p, -targets:], np.eye(p, dtype=dtype)])
        solved = one_at_a_time(lambda *both: solve_triangular(*both))(R[:p, :p], right)
        spare = self.rows - (diagonal(self.triangle)[:-targets] != 0).sum(dtype=dtype)
        independent = jnp.abs(diagonal(R)[:p]) > 10 * jnp.finfo(dtype).eps * jnp.abs(R[:p, :p]).max(axis=0)
        misfit = R[-targets:, -targets:] / jnp.sqrt(jnp.maximum(spare, 1))
        rounding = 2 * jnp.finfo(dtype).eps * jnp.linalg.norm(R[:, -targets:], axis=0)
        misfit = jnp.vstack([misfit, jnp.diag(rounding)])
        bends = R[p:-targets, -targets:]
        return Fit(solved[:, :targets], solved[:, targets:], misfit, bends, self.rows, independent.all() & (spare > 0))


class Transitions(NamedTuple):
    dynamics: Table  # the next state on z
    costs: Table  # a step's cost on the upper triangle of zz'

    @classmethod
    def none(cls, problem: Description) -> "Transitions":
        n, p, curved = problem.n - problem.affine, problem.n + problem.m, not problem.linear
        widths = p + curved * (n + problem.m) + n, _nuisance(problem) + cost_terms(problem) + curved + 1
        return cls(*(Table(jnp.zeros((k, k), problem.dtype), jnp.zeros((), problem.dtype)) for k in widths))

    def add(self, problem: Description, played: Recording, usable: Array, centre: Array, units: Array) -> "Transitions":
        """With the `usable` (episodes, T) steps of a batch. The bends are of (x - centre, u) / `units`."""
        states = played.states - centre[None, None]
        z = jnp.concatenate([states[:, :-1], played.inputs], axis=2)
        size = ((z / units[None, None]) ** 2).mean(axis=2, keepdims=True)
        dynamics_bends, cost_bends = ([], []) if problem.linear else ([z * size], [size**2])
        z = jnp.concatenate([jnp.ones_like(size), z], axis=2) if problem.affine else z
        left, right = np.triu_indices(z.shape[2])
        moves = jnp.concatenate([z, *dynamics_bends, states[:, 1:]], axis=2)
        costs = jnp.concatenate([z[..., left] * z[..., right], *cost_bends, played.costs[..., None]], axis=2)
        if _nuisance(problem):
            costs = jax.vmap(_or_total, (0, 0, None))(costs, played, cost_terms(problem))

        def extended(table: Table, rows: Array) -> Table:
            return table.add(rows.reshape(usable.size, -1), (usable & jnp.isfinite(rows).all(axis=2)).ravel())

        return Transitions(extended(self.dynamics, moves), extended(self.costs, costs))

    def fits(self, problem: Description) -> tuple[Fit, Fit]:
        dynamics = self.dynamics.fit(0, problem.n + problem.m, problem.n - problem.affine)
        return dynamics, self.costs.fit(_nuisance(problem), cost_terms(problem), 1)

    def moments(self, problem: Description) -> tuple[Array, Array]:
        """The mean (n + m,) of (x - centre, u), taken as 0 unless the problem is affine, and the scatter about it."""
        R, first = self.dynamics.triangle[:, : problem.n + problem.m], int(problem.affine)
        mean = R[0, first:] / R[0, 0] if first else jnp.zeros_like(R[0])
        return mean, jnp.sqrt((R[first:, first:] ** 2).sum(axis=0) / self.dynamics.rows)


def cost_terms(problem: Description) -> int:
    return (problem.n + problem.m) * (problem.n + problem.m + 1) // 2


def _nuisance(problem: Description) -> int:
    """Plain Python may tell only an episode's total, whose terminal cost is a second quadratic in the last z."""
    return cost_terms(problem) * problem.on_host


def _or_total(rows: Array, played: Recording, terms: int) -> Array:
    """An episode's rows with the nuisance terms in front. If only its total was told, the last row stands for all."""
    time = jnp.arange(len(rows), dtype=jnp.int32)[:, None]
    summed = jnp.where(time < played.steps, rows[:, :-1], 0).sum(axis=0)
    last = jnp.where(time == played.steps - 1, rows[:, :terms], 0).sum(axis=0)
    whole = jnp.concatenate([last, summed, played.total[None]])[None]
    only_total = (time == played.steps - 1) & jnp.isnan(played.costs[0])
    return jnp.where(only_total, whole, jnp.pad(rows, ((0, 0), (terms, 0))))
