"""Recorded steps, as two regressions: the next state on z, and a step's cost on the products of z."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpg_jax._core.pytree import select
from rhpg_jax._methods.identify.experiment import Experiment
from rhpg_jax._methods.identify.fitting.instruments import Moments, Steps, earlier_inputs, predict
from rhpg_jax._methods.identify.fitting.regression import Fit, Table
from rhpg_jax._methods.identify.plan import IdentifyPlan
from rhpg_jax._methods.identify.quadratic import products, upper_triangle
from rhpg_jax._methods.identify.tuning import TUNING
from rhpg_jax._protocols.oracle import Recording


class Batch(NamedTuple):
    """Episodes as they were played."""

    played: Recording
    exploration: Array  # (episodes, T, m) the random part of the inputs
    usable: Array  # (episodes, T)
    first: Array  # the number of the first episode


class Data(NamedTuple):
    """Unless the plant is known to be linear, the tables hold higher-order terms too: z |z|^2, and |z|^4.

    A cost in plain Python may also change along an episode, as under a discount. The term t |z|^2 shows that.
    """

    centre: Array  # (n,) of the states in z
    starts: Array  # (3, n) the sums of 1, x0 and x0^2, about the centre
    rounding: Array  # the relative precision of the states: even a float64 solve may be shown float32
    dynamics: Table
    costs: Table | None  # None if the cost is known
    # Plain Python may tell only an episode's total. Its terminal cost is a second quadratic, in the last z, whose
    # terms come first here.
    totals: Table | None
    moments: Moments | None
    with_earlier_inputs: Table | None  # the next state on z and those; only without noise

    @classmethod
    def empty(cls, plan: IdentifyPlan, centre: Array) -> "Data":
        problem, may_be_nonlinear = plan.problem, not plan.problem.linear
        dynamics = plan.regressors + may_be_nonlinear * (plan.states + problem.m) + plan.states
        costs = plan.cost_terms + may_be_nonlinear + problem.on_host + 1
        lagged = plan.regressors + plan.input_lags * problem.m + plan.states
        return cls(
            centre,
            starts=jnp.zeros((3, plan.states), problem.dtype),
            rounding=jnp.array(jnp.finfo(jnp.float32).eps, problem.dtype),
            dynamics=Table.empty(dynamics, problem.dtype),
            costs=Table.empty(costs, problem.dtype) if plan.fits_cost else None,
            totals=Table.empty(plan.cost_terms + costs, problem.dtype) if plan.fits_cost and problem.on_host else None,
            moments=Moments.empty(plan) if plan.doubts_state else None,
            with_earlier_inputs=Table.empty(lagged, problem.dtype) if plan.doubts_state and not problem.noisy else None,
        )

    def add(self, plan: IdentifyPlan, experiment: Experiment, batch: Batch) -> "Data":
        steps = _about(self.centre, plan, batch)
        size = experiment.squared_size(steps.z)
        misfits = _terms_beyond_a_quadratic(plan, size)
        dynamics, costs, totals, moments = self.dynamics, self.costs, self.totals, self.moments

        in_one_list = functools.partial(_in_one_list, plan, steps.usable)
        rows, sizes = Steps(*map(in_one_list, steps)), in_one_list(size)
        weights = experiment.weights(sizes)[:, None]
        dynamics = dynamics.add(weights * _dynamics_rows(plan, rows, sizes, experiment.focus), rows.usable)
        if costs is not None:
            told = rows.usable & jnp.isfinite(rows.costs)
            costs = _add_if_any(costs, lambda: weights * _cost_rows(rows, in_one_list(misfits)), told)
        if totals is not None:
            whole = (batch.usable.sum(axis=1, dtype=jnp.int32) == batch.played.steps) & batch.usable[:, 0]
            only_total = whole & jnp.isnan(steps.costs[:, 0])
            totals = _add_if_any(totals, lambda: _total_rows(steps, misfits, batch.played), only_total)
        if moments is not None:
            predicted = predict(plan, experiment, self.centre, steps)
            moments = moments.add(plan, steps, predicted, experiment, batch.first)
        lagged = self.with_earlier_inputs
        if lagged is not None:
            earlier = in_one_list(earlier_inputs(batch.played.inputs, plan.input_lags))
            lagged = lagged.add(jnp.hstack([rows.z, earlier, rows.next_states]), rows.usable)
        x0 = batch.played.states[:, 0] - self.centre[None]
        powers = jnp.where(batch.usable[None, :, :1], jnp.stack([jnp.ones_like(x0), x0, x0**2]), 0)
        rounding = jnp.where(_fit_in_float32(batch.played.states), self.rounding, jnp.finfo(x0.dtype).eps)
        return Data(self.centre, self.starts + powers.sum(axis=1), rounding, dynamics, costs, totals, moments, lagged)

    def for_next_round(self) -> "Data":
        return self if self.moments is None else self._replace(moments=self.moments.for_next_round())

    def for_localising(self, plan: IdentifyPlan, cost_is_quadratic: Array) -> "Data":
        """Without the steps so far; but a quadratic cost is best fitted far out, and the tests need every step."""
        empty = Data.empty(plan, self.centre)
        return self._replace(dynamics=empty.dynamics, costs=select(cost_is_quadratic, self.costs, empty.costs))

    def fit_dynamics(self, plan: IdentifyPlan, key: Array) -> Fit:
        return self.dynamics.fit(plan.regressors, plan.states, key)

    def fit_cost(self, plan: IdentifyPlan, key: Array) -> Fit:
        table = self.costs
        assert table is not None
        if self.totals is not None:
            table = select(self.has_only_totals(), self.totals.without_first(plan.cost_terms), table)
        return table.fit(plan.cost_terms, 1, key)

    def explained_by_earlier_inputs(self, plan: IdentifyPlan, scatter: Array) -> Array:
        """The size of the residuals, in units of the states' `scatter`, if earlier inputs explain them; or else 0."""
        table, n = self.with_earlier_inputs, plan.states
        assert table is not None
        targets = table.triangle[:, -n:] / jnp.where(scatter > 0, scatter, jnp.inf)[None]
        spare_rows = table.rows - (len(targets) - n)
        before = (targets[plan.regressors :] ** 2).sum() / (table.rows - plan.regressors)
        after = (targets[-n:] ** 2).sum() / spare_rows
        is_explained = (2 * spare_rows > table.rows) & (after < (1 - TUNING.explained_by_earlier_inputs) * before)
        return jnp.where(is_explained, jnp.sqrt(before), 0)

    def has_only_totals(self) -> Array:
        return jnp.array(False) if self.totals is None or self.costs is None else self.totals.rows > self.costs.rows

    def scatter_of_starts(self) -> Array:
        count, total, squares = self.starts
        return jnp.sqrt(jnp.maximum(squares / count - (total / count) ** 2, 0))

    def mean_weight(self, plan: IdentifyPlan) -> Array:
        """The root mean square of the steps' weights, which the column of the constant holds."""
        table = self.dynamics
        return jnp.abs(table.triangle[0, 0]) / jnp.sqrt(table.rows) if plan.localises else jnp.ones_like(table.rows)

    def mean_and_scatter(self, plan: IdentifyPlan) -> tuple[Array, Array]:
        """(n + m,) each, of the states and the inputs. The mean is taken to be 0 unless the problem is affine."""
        R, centre = self.dynamics.triangle[:, : plan.regressors], jnp.pad(self.centre, (0, plan.problem.m))
        if not plan.problem.affine:
            return centre, jnp.sqrt((R**2).sum(axis=0) / self.dynamics.rows)
        return centre + R[0, 1:] / R[0, 0], jnp.linalg.norm(R[1:, 1:], axis=0) / jnp.abs(R[0, 0])


def _about(centre: Array, plan: IdentifyPlan, batch: Batch) -> Steps:
    played, states = batch.played, batch.played.states - centre[None, None]
    constant = jnp.ones((*batch.usable.shape, int(plan.problem.affine)), centre.dtype)
    z = jnp.concatenate([constant, states[:, :-1], played.inputs], axis=2)
    return Steps(z, states[:, 1:], played.costs, batch.exploration, batch.usable)


def _fit_in_float32(states: Array) -> Array:
    return (jnp.isnan(states) | (states == lax.reduce_precision(states, exponent_bits=8, mantissa_bits=23))).all()


def _in_one_list(plan: IdentifyPlan, usable: Array, array: Array) -> Array:
    """(episodes, T, ...) -> (batch_steps, ...). Usable steps come first, so that few empty rows are factorised."""
    rows = array.reshape(usable.size, *array.shape[2:])
    if plan.batch_steps == usable.size:
        return rows
    (places,) = jnp.nonzero(usable.ravel(), size=plan.batch_steps, fill_value=usable.size)
    return rows.at[places].get(mode="fill", fill_value=0)


def _dynamics_rows(plan: IdentifyPlan, rows: Steps, sizes: Array, focus: Array) -> Array:
    cubic = [] if plan.problem.linear else [(rows.z[:, -len(focus) :] - focus[None]) * sizes[:, None]]
    return jnp.hstack([rows.z, *cubic, rows.next_states])


def _terms_beyond_a_quadratic(plan: IdentifyPlan, size: Array) -> Array:
    """(episodes, T, 0 to 2) from the squared sizes (episodes, T) of the steps."""
    time = jnp.arange(size.shape[1], dtype=size.dtype)[None]
    wanted = np.flatnonzero([not plan.problem.linear, plan.problem.on_host])
    return jnp.stack([size**2, time * size], axis=2)[..., wanted]


def _cost_rows(rows: Steps, misfits: Array) -> Array:
    return jnp.hstack([products(rows.z), misfits, rows.costs[:, None]])


def _total_rows(steps: Steps, misfits: Array, played: Recording) -> Array:
    z, misfits = (jnp.where(steps.usable[..., None], part, 0) for part in (steps.z, misfits))
    last = jnp.take_along_axis(z, jnp.maximum(played.steps - 1, 0)[:, None, None], axis=1)[:, 0]
    summed = upper_triangle(jnp.einsum("eti,etj->eij", z, z))
    return jnp.hstack([products(last), summed, misfits.sum(axis=1), played.total[:, None]])


def _add_if_any(table: Table, rows: Callable[[], Array], valid: Array) -> Table:
    """Skips the factorisation if no row is valid. Under `vmap` a loop can do that, but `cond` cannot."""

    def add(carry: tuple[Array, Table]) -> tuple[Array, Table]:
        return jnp.array(False), carry[1].add(rows(), valid)

    return lax.while_loop(lambda carry: carry[0], add, (valid.any(), table))[1]
