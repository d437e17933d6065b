"""Horizons longer than a simulator's `max_steps`.

Once rollouts are full, they end in the cost-to-go that the stage before has fitted, so that each stage still adds
one rollout's length to the horizon. The plant adds that terminal cost to the episode's, and shows no state.
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from rhpg_jax._methods.common.quadratic import Design, Fit
from rhpg_jax._methods.least_squares import tuning
from rhpg_jax._methods.least_squares.estimate import Estimate
from rhpg_jax._numerics.factorizations import inverse
from rhpg_jax._numerics.linalg import congruence, diagonal, take


def step_cost(design: Design, fit: Fit, spread: Array) -> Array:
    """(m + n, m + n) the cost of a rollout of one step, in (u, x0 - centre), from its fit around a gain of 0."""
    to_eta = block_diag(inverse(spread), jnp.eye(design.states, dtype=spread.dtype))
    return congruence(take(fit.coefficients, design.positions), to_eta)


def terminal_weight(cost_matrix: Array, gain: Array, last_step: Array) -> Array:
    """(n, n) what makes the cost of a rollout's last step under `gain` up to the whole cost-to-go."""
    return cost_matrix - congruence(last_step, jnp.vstack([-gain, jnp.eye(gain.shape[1], dtype=gain.dtype)]))


def is_possible(fit: Fit) -> Array:
    """Not if the fitted cost-to-go may hold a constant in disguise."""
    return fit.ambiguous < 0.5


def carried_error(previous: Estimate, estimate: Estimate, rollouts: Array) -> Array:
    """(m, n) what noise in the carried cost does to the gain, at a settled horizon of that many `rollouts`."""
    # The later half of that horizon moves the cost by under NOISY_STILL, which bounds what one rollout passes on.
    passed_on = jnp.expm1(-4 * math.log(tuning.NOISY_STILL) / rollouts) ** -0.5
    shares = jnp.minimum(previous.state_errors / jnp.abs(diagonal(previous.cost_matrix)[:-1]), 1)
    return passed_on * jnp.abs(estimate.gain) * jnp.pad(jnp.nan_to_num(shares), (0, 1))[None]
