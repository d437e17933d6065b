"""Instrumental variables: a fit that sensor noise and lasting disturbances do not bias, and the tests that go with it.

Least squares needs residuals that are independent of the regressors. But sensor noise is in both, and a lasting
disturbance has already moved the state. An instrument is a signal that follows the regressors, yet is independent of
those residuals. Here it is the episode as the newest model predicts it from the first observation and the random
inputs, from the second step on (the auxiliary model of Söderström and Stoica, System Identification, chapter 8).

Within an episode the residuals are correlated, so errors come from a jackknife that leaves out groups of episodes.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax

from rhpg_jax._methods.identify.experiment import Experiment
from rhpg_jax._methods.identify.plan import IdentifyPlan
from rhpg_jax._methods.identify.quadratic import count_products, products
from rhpg_jax._methods.identify.tuning import TUNING
from rhpg_jax._numerics.factorizations import one_at_a_time
from rhpg_jax._numerics.linalg import diagonal, matmul, norm
from rhpg_jax._protocols.problem import control

Sums = TypeVar("Sums")

GROUPS = TUNING.error_directions


class Steps(NamedTuple):
    """A batch, about the centre. Each array has the axes (episodes, T) first."""

    z: Array  # (p,)
    next_states: Array  # (n,)
    costs: Array
    exploration: Array  # (m,) the random part of the input
    usable: Array


class Moments(NamedTuple):
    """Sums of products over all steps but each episode's first. Each has a leading axis over groups of episodes."""

    dynamics: Array  # (p, p + n) the instruments, times (z, x')
    outer_dynamics: Array | None  # the same, with each step weighted by the square of its predicted size
    earlier_inputs: Array  # (lags m, p + n) the random inputs of earlier steps, times (z, x')
    input_energy: Array  # (lags m,) the squares of those
    successive: Array | None  # (p + n, p + n) the step before's (z, x'), times this one's
    # The instruments' products, times (z's products, the cost, the residuals' products). Of the newest round only,
    # since residuals are taken from the model that the round began with.
    products: Array | None

    @classmethod
    def empty(cls, plan: IdentifyPlan) -> "Moments":
        p, n, lagged = plan.regressors, plan.states, plan.input_lags * plan.problem.m
        terms = count_products(1 + n + plan.problem.m)

        def zeros(*shape: int) -> Array:
            return jnp.zeros((GROUPS, *shape), plan.problem.dtype)

        return cls(
            dynamics=zeros(p, p + n),
            outer_dynamics=zeros(p, p + n) if plan.may_use_instruments else None,
            earlier_inputs=zeros(lagged, p + n),
            input_energy=zeros(lagged),
            successive=zeros(p + n, p + n) if plan.may_use_instruments else None,
            products=zeros(terms, terms + 1 + count_products(n)) if plan.instruments_products else None,
        )

    def add(
        self, plan: IdentifyPlan, steps: Steps, predicted: Array, experiment: Experiment, first: Array
    ) -> "Moments":
        """With a batch whose episodes are numbered from `first` on, and z as the experiment's model `predicted` it."""
        rows = jnp.concatenate([steps.z, steps.next_states], axis=2)
        valid = (steps.usable & jnp.isfinite(rows).all(axis=2))[:, 1:, None]
        before, now, predicted = (jnp.where(valid, part, 0) for part in (rows[:, :-1], rows[:, 1:], predicted[:, 1:]))
        earlier = jnp.where(valid, earlier_inputs(steps.exploration, plan.input_lags)[:, 1:], 0)
        add = functools.partial(_add_by_episode if plan.problem.noisy else _add_by_step, first)

        outer_dynamics, successive, of_products = self.outer_dynamics, self.successive, self.products
        if outer_dynamics is not None:
            outer_dynamics = add(outer_dynamics, predicted * experiment.squared_size(predicted)[..., None], now)
        if successive is not None:
            successive = add(successive, before, now)
        if of_products is not None:
            z, next_states = jnp.split(now, [plan.regressors], axis=2)
            residuals = next_states - jnp.einsum("etp,pn->etn", z, experiment.dynamics)
            costs = jnp.where(valid, steps.costs[:, 1:, None], 0)
            instruments = jnp.where(experiment.needs_instruments, predicted, z)  # z is its own best one, if valid
            left, right = (products(_with_constant(plan, part, valid)) for part in (instruments, z))
            of_products = add(of_products, left, jnp.concatenate([right, costs, products(residuals)], axis=2))
        return Moments(
            dynamics=add(self.dynamics, predicted, now),
            outer_dynamics=outer_dynamics,
            earlier_inputs=add(self.earlier_inputs, earlier, now),
            input_energy=add(self.input_energy[..., None], earlier**2, jnp.ones_like(now[..., :1]))[..., 0],
            successive=successive,
            products=of_products,
        )

    def for_next_round(self) -> "Moments":
        return self._replace(products=None if self.products is None else jnp.zeros_like(self.products))

    def has_enough_groups(self) -> Array:
        """With few groups, the jackknife would itself be too uncertain."""
        return 2 * (self.input_energy[:, 0] > 0).sum() >= GROUPS


def predict(plan: IdentifyPlan, experiment: Experiment, centre: Array, steps: Steps) -> Array:
    """(episodes, T, p) the instruments: z as the newest model predicts it, without noise."""
    n, first = plan.states, int(plan.problem.affine)

    def step(x: Array, exploration: Array) -> tuple[Array, Array]:
        u = control(experiment.gain, x + centre) + exploration
        z = jnp.concatenate([jnp.ones(first, x.dtype), x, u])
        # A poor model must not make a few instruments outweigh all others.
        bounds = -experiment.reach - centre, experiment.reach - centre
        return jnp.clip(matmul(experiment.dynamics.T, z), *bounds), z

    return jax.vmap(lambda *episode: lax.scan(step, *episode)[1])(steps.z[:, 0, first : first + n], steps.exploration)


def instrumented_fit(moments: Array) -> tuple[Array, Array]:
    """Coefficients (p, t) and their error (groups, p, t), from the instruments times (regressors, targets)."""
    return jackknife(_solve_moments, moments)


def nonlinear_bias(moments: Moments) -> Array:
    """(p, n) about how far higher-order terms move the instrumented dynamics; 0 where that is within chance.

    On a linear plant, a fit that favours the outer steps gives the same. Among k normal regressors, a cubic term
    moves it further by 2 / (k + 2) of its effect.
    """
    assert moments.outer_dynamics is not None
    both = moments.dynamics, moments.outer_dynamics
    shift, error = jackknife(lambda sums: _solve_moments(sums[1]) - _solve_moments(sums[0]), both)
    return jnp.where(is_significant(shift, error), shift, 0) * (len(shift) + 2) / 2


def residuals_are_correlated(moments: Moments, dynamics: Array) -> Array:
    """Whether the residuals of the least-squares `dynamics` predict the next ones. If not, that fit is the better."""
    assert moments.successive is not None
    to_residual = _to_residual(dynamics)
    by_group = jax.vmap(lambda group: to_residual.T @ group @ to_residual)(moments.successive)
    return moments.has_enough_groups() & is_significant(*jackknife(lambda total: total, by_group)).any()


def late_effect(plan: IdentifyPlan, moments: Moments, B: Array, sigma: Array, scatter: Array) -> Array:
    """How much earlier inputs add to the next state, as a share of what the present one does; 0 if within chance.

    If the observations show the whole state, they add nothing, whatever the noise. `sigma` (m,) and `scatter` (n,)
    are the units of the inputs and the states.
    """

    def response(sums: tuple[Array, Array, Array]) -> Array:
        dynamics, earlier, energy = sums
        return earlier @ _to_residual(_solve_moments(dynamics)) / energy[:, None]

    late, error = jackknife(response, (moments.dynamics, moments.earlier_inputs, moments.input_energy))
    late = jnp.where(moments.has_enough_groups() & is_significant(late, error), late, 0)
    per_unit = sigma[:, None] / jnp.where(scatter > 0, scatter, jnp.inf)[None]
    size = norm(late * jnp.tile(per_unit, (plan.input_lags, 1)))
    return jnp.where(size > 0, size / norm(B.T * per_unit), 0)


def jackknife(statistic: Callable[[Sums], Array], groups: Sums) -> tuple[Array, Array]:
    """A `statistic` of sums over all groups, and its error as one direction for each group; see `Fit`."""
    all_and_all_but_one = jax.tree.map(lambda sums: sums.sum(axis=0)[None] - _after_zeros(sums), groups)
    values = jax.vmap(statistic)(all_and_all_but_one)
    return values[0], (values[1:] - values[1:].mean(axis=0)[None]) * (1 - 1 / GROUPS) ** 0.5


def is_significant(values: Array, error: Array) -> Array:
    """Which of the `values` differ from 0, by Student's t test with Bonferroni's allowance for their number."""
    threshold = -float(scipy.special.stdtrit(GROUPS - 1, TUNING.false_alarm / (2 * values.size)))
    return jnp.abs(values) > threshold * jnp.linalg.norm(error, axis=0)


def _after_zeros(sums: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(sums[:1]), sums])


def _solve_moments(moments: Array) -> Array:
    p = len(moments)
    size = jnp.sqrt(jnp.abs(diagonal(moments[:, :p])))  # so that the pivots do not depend on the units
    scaled = moments / size[:, None]
    return one_at_a_time(lambda *both: jnp.linalg.solve(*both))(scaled[:, :p], scaled[:, p:])


def _to_residual(dynamics: Array) -> Array:
    """(p + n, n), which turns (z, x') into x' - z @ dynamics."""
    return jnp.vstack([-dynamics, np.eye(dynamics.shape[1], dtype=dynamics.dtype)])


def earlier_inputs(inputs: Array, lags: int) -> Array:
    """(episodes, T, m) -> (episodes, T, lags m), with 0 before an episode's start."""
    padded = jnp.pad(inputs, ((0, 0), (lags, 0), (0, 0)))
    return jnp.concatenate([padded[:, lags - lag : -lag] for lag in range(1, lags + 1)], axis=2)


def _with_constant(plan: IdentifyPlan, z: Array, valid: Array) -> Array:
    """Noise adds a constant to a quadratic, even where the problem has no offset."""
    return z if plan.problem.affine else jnp.concatenate([valid.astype(z.dtype), z], axis=2)


def _add_by_step(first: Array, sums: Array, left: Array, right: Array) -> Array:
    """Without noise a run has few episodes, so each step is dealt to a group by itself."""
    return _add_by_episode(first, sums, *(rows.reshape(-1, 1, rows.shape[2]) for rows in (left, right)))


def _add_by_episode(first: Array, sums: Array, left: Array, right: Array) -> Array:
    """Add left' @ right of each episode to the group of its number."""

    def by_group(rows: Array) -> Array:
        return jnp.pad(rows, ((0, -len(rows) % GROUPS), (0, 0), (0, 0))).reshape(-1, GROUPS, *rows.shape[1:])

    return sums + jnp.roll(jnp.einsum("egti,egtj->gij", by_group(left), by_group(right)), first % GROUPS, axis=0)
