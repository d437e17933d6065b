"""The error bar of a gain from costs that are not exact. Its parts are taken to be independent.

1. The standard error of the stage's own fit.
2. What errors in the tail's gains pass on, by making the cost-to-go too high.
3. With an open horizon, what a longer one would still change.
4. What the error of a bootstrapped terminal cost passes on.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rhpg_jax._methods.common.quadratic import Design
from rhpg_jax._methods.least_squares import horizon, tuning
from rhpg_jax._methods.least_squares.estimate import Change, Estimate
from rhpg_jax._methods.least_squares.horizon import Search
from rhpg_jax._methods.least_squares.plan import Memory, StageResult
from rhpg_jax._numerics.factorizations import inverse
from rhpg_jax._numerics.linalg import congruence, diagonal, matmul
from rhpg_jax._protocols.description import Description


def at_fixed_horizon(memory: Memory, result: StageResult) -> Array:
    """(m, n) parts 1 and 2."""
    estimate = result.estimate
    shares = memory.excess_cost[: len(estimate.state_errors)] / (estimate.state_costs + estimate.state_errors)
    return jnp.hypot(estimate.error, _from_cost_errors(estimate.gain, shares))


def at_open_horizon(memory: Memory, result: StageResult, last_shift: Array, problem: Description) -> Array:
    """(m, n) all four parts. `last_shift` (m, n) is how far the last growth of the horizon moved the gain."""
    error = jnp.hypot(at_fixed_horizon(memory, result), tuning.HORIZON_BIAS * last_shift)
    if not horizon.can_bootstrap(problem):
        return error
    passed_on = _from_bootstrapping(memory.previous, result.estimate.gain, memory.search.horizon / problem.max_steps)
    return jnp.hypot(error, jnp.where(horizon.is_bootstrapped(memory.search.hold, problem), passed_on, 0))


def if_usable(error: Array, result: StageResult) -> Array:
    """A stage that is dropped has no error bar."""
    return jnp.where(result.usable, error, jnp.nan)


def _from_cost_errors(gain: Array, shares: Array) -> Array:
    """(m, n) a state's gain is off by about the share (varying,) by which its cost-to-go is."""
    return jnp.abs(gain) * jnp.pad(jnp.minimum(shares, 1), (0, gain.shape[1] - len(shares)))[None]


def _from_bootstrapping(previous: Estimate, gain: Array, rollouts: Array) -> Array:
    """(m, n) at a converged horizon of that many `rollouts`, each of which passes on part of the error before it."""
    # The later half of that horizon moves the cost by under NOISY_CONVERGED_COST, which bounds that part.
    log_part = 2 * jnp.log(tuning.NOISY_CONVERGED_COST) / rollouts
    root_sum_of_squares = jnp.expm1(-2 * log_part) ** -0.5
    return root_sum_of_squares * _from_cost_errors(gain, jnp.nan_to_num(previous.state_errors / previous.state_costs))


def add_excess_cost(excess: Array, design: Design, result: StageResult, steps: ArrayLike) -> Array:
    """(n,) what errors in the tail's gains add to each state's cost, once this stage's has been held for `steps`.

    An error E in a gain costs E'HE a step. A step forgets about the share of a state's cost that its input makes.
    """
    estimate, data = result.estimate, result.data
    curvature = congruence(data.fit.curvature(design), inverse(data.spread))
    per_step = matmul((estimate.error**2).T, jnp.abs(diagonal(curvature)))
    share = jnp.abs(diagonal(congruence(curvature, estimate.gain)) / diagonal(estimate.cost_matrix))
    share = jnp.clip(jnp.nan_to_num(share), tuning.LEAST_FORGETTING, 1 - tuning.LEAST_FORGETTING)
    forgotten = -jnp.expm1(steps * jnp.log1p(-share))
    return excess * (1 - forgotten) + per_step * forgotten / share


def slowest_mode_ruled_out(search: Search, change: Change, estimate: Estimate, tolerance: Array) -> Array:
    """The longest time constant, in steps, that the loop may have if the error bar is to hold.

    A mode slower than the horizon goes on moving the gain at the rate last seen, for half its time constant.
    """
    shift = jnp.maximum(change.gain, estimate.relative(estimate.error))
    rate = shift / (search.horizon - search.reference_horizon)
    return jnp.fmax(search.horizon, 2 * tuning.HIDDEN_BIAS * tolerance / rate)
