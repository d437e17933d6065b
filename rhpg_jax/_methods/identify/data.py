"""Recorded steps, as two regressions: the next state on z, and a step's cost on the products of z."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rhpg_jax._core.pytree import select
from rhpg_jax._methods.identify.plan import IdentifyPlan
from rhpg_jax._methods.identify.quadratic import products
from rhpg_jax._methods.identify.regression import Fit, Table
from rhpg_jax._protocols.oracle import Recording


class Data(NamedTuple):
    """Unless the plant is known to be linear, the tables hold higher-order terms too: z |z|^2, and |z|^4."""

    centre: Array  # (n,) of the states in z
    dynamics: Table
    costs: Table
    # Plain Python may tell only an episode's total. Its terminal cost is a second quadratic, in the last z, whose
    # terms come first here.
    totals: Table | None

    @classmethod
    def empty(cls, plan: IdentifyPlan, centre: Array) -> "Data":
        problem, may_be_nonlinear = plan.problem, not plan.problem.linear
        dynamics = plan.regressors + may_be_nonlinear * (plan.states + problem.m) + plan.states
        costs = plan.cost_terms + may_be_nonlinear + 1
        totals = Table.empty(plan.cost_terms + costs, problem.dtype) if problem.on_host else None
        return cls(centre, Table.empty(dynamics, problem.dtype), Table.empty(costs, problem.dtype), totals)

    def add(self, plan: IdentifyPlan, played: Recording, usable: Array, units: Array) -> "Data":
        """With the `usable` (episodes, T) steps of a batch. `units` (n + m,) define |z|."""
        states = played.states - self.centre[None, None]
        z = jnp.concatenate([states[:, :-1], played.inputs], axis=2)
        size = ((z / units[None, None]) ** 2).mean(axis=2, keepdims=True)
        cubic, quartic = ([], []) if plan.problem.linear else ([z * size], [size**2])
        z = jnp.concatenate([jnp.ones_like(size), z], axis=2) if plan.problem.affine else z
        moves = jnp.concatenate([z, *cubic, states[:, 1:]], axis=2)
        costs = jnp.concatenate([products(z), *quartic, played.costs[..., None]], axis=2)
        totals = self.totals
        if totals is not None:
            whole = usable.sum(axis=1, dtype=jnp.int32) == played.steps
            rows = jax.vmap(_total_row, (0, 0, None))(costs, played, plan.cost_terms)
            totals = totals.add(rows, whole & (played.steps > 0) & jnp.isnan(played.costs[:, 0]))
        dynamics = self.dynamics.add(moves.reshape(usable.size, -1), usable.ravel())
        return Data(self.centre, dynamics, self.costs.add(costs.reshape(usable.size, -1), usable.ravel()), totals)

    def fit_dynamics(self, plan: IdentifyPlan, key: Array) -> Fit:
        return self.dynamics.fit(plan.regressors, plan.states, key)

    def fit_cost(self, plan: IdentifyPlan, key: Array) -> Fit:
        table = self.costs
        if self.totals is not None:
            table = select(self.only_totals(), self.totals.without_first(plan.cost_terms), table)
        return table.fit(plan.cost_terms, 1, key)

    def only_totals(self) -> Array:
        return jnp.array(False) if self.totals is None else self.totals.rows > self.costs.rows

    def mean_and_scatter(self, plan: IdentifyPlan) -> tuple[Array, Array]:
        """(n + m,) each, of (x - centre, u). The mean is taken to be 0 unless the problem is affine."""
        R, first = self.dynamics.triangle[:, : plan.regressors], int(plan.problem.affine)
        mean = R[0, first:] / R[0, 0] if first else jnp.zeros_like(R[0])
        return mean, jnp.sqrt((R[first:, first:] ** 2).sum(axis=0) / self.dynamics.rows)


def _total_row(rows: Array, played: Recording, terms: int) -> Array:
    time = jnp.arange(len(rows), dtype=jnp.int32)[:, None]
    summed = jnp.where(time < played.steps, rows[:, :-1], 0).sum(axis=0)
    last = jnp.where(time == played.steps - 1, rows[:, :terms], 0).sum(axis=0)
    return jnp.concatenate([last, summed, played.total[None]])
