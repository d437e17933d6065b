"""The costs that least squares has a simulator add to its own, and the constant part of a cost.

The *bootstrapped terminal cost* gives horizons longer than `max_steps`. Once rollouts are full, they end in the
cost-to-go that the stage before has fitted, so that each stage still adds one rollout's length to the horizon. The
plant adds it to the episode's one cost, and shows no state.

The *cost offset* is taken off each step's cost, so that a constant term does not use up the digits of the sum.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from rhpg_jax._core.pytree import select
from rhpg_jax._methods.common.quadratic import Design, Fit
from rhpg_jax._methods.least_squares import horizon, tuning
from rhpg_jax._methods.least_squares.estimate import Estimate
from rhpg_jax._methods.least_squares.exploration import StageData
from rhpg_jax._methods.least_squares.plan import ConstantCost, LeastSquaresStage, Memory, StageResult
from rhpg_jax._numerics.factorizations import inverse
from rhpg_jax._numerics.linalg import congruence
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.oracle import AddedCost


def add_nothing(memory: Memory, stage: LeastSquaresStage) -> None:
    return None


def add_terminal_cost_and_offset(memory: Memory, stage: LeastSquaresStage) -> AddedCost:
    bootstraps = horizon.is_bootstrapped(memory.search.hold, stage.problem) & has_clear_constant(memory.fit)
    weight = jnp.where(bootstraps, _terminal_weight(memory), 0)
    return AddedCost(weight, memory.fit.centre[:-1], -cost_offset(memory, stage))


def has_clear_constant(fit: Fit) -> Array:
    """Not if x0 keeps to a sphere or the like. The fitted cost-to-go may then hold a constant in disguise."""
    return fit.constant_leverage < tuning.MAX_CONSTANT_LEVERAGE


def new_reference(search: horizon.Search, result: StageResult, problem: Description) -> Estimate:
    """The stage's estimate; but where full rollouts cannot be bootstrapped, the horizon has not truly grown."""
    is_stuck = horizon.is_bootstrapped(search.hold, problem) & ~has_clear_constant(result.data.fit)
    return select(is_stuck, search.reference, result.estimate)


def step_cost(design: Design, data: StageData) -> Array:
    """(m + n, m + n) the cost of a rollout of one step, in (u, x0 - centre), from its fit around a gain of 0."""
    to_eta = block_diag(inverse(data.spread), jnp.eye(design.states, dtype=data.spread.dtype))
    return congruence(data.fit.matrix(design), to_eta)


def _terminal_weight(memory: Memory) -> Array:
    """(n, n) what makes the cost of a rollout's last step under the newest gain up to the whole cost-to-go."""
    input_and_state = jnp.vstack([-memory.gain, jnp.eye(memory.gain.shape[1], dtype=memory.gain.dtype)])
    return memory.previous.cost_matrix - congruence(memory.step_cost, input_and_state)


def cost_offset(memory: Memory, stage: LeastSquaresStage) -> Array | float:
    return 0.0 if stage.plan.added_cost is add_nothing else memory.constant_cost.per_step


def constant_cost_after(memory: Memory, result: StageResult, stage: LeastSquaresStage) -> ConstantCost:
    """With this stage's constant, if it can be used. What a step adds is the slope from the stage before."""
    before, fit, steps = memory.constant_cost, result.data.fit, stage.oracle.steps
    if stage.problem.affine:
        fitted = result.estimate.cost_matrix[-1, -1]
    else:
        fitted = fit.coefficients[-1] * float(stage.plan.design.intercept)
    level = fitted + cost_offset(memory, stage) * steps
    has_slope = (steps != before.steps) & has_clear_constant(fit)
    per_step = jnp.where(has_slope, (level - before.level) / (steps - before.steps), before.per_step)
    after = ConstantCost(level, steps, per_step, jnp.abs(per_step - before.per_step), fit.residual)
    return select(result.usable, after, before)


def highest_constant_cost(constant: ConstantCost, steps: Array) -> Array:
    """What it may come to in a rollout of `steps` steps, if it grows in proportion or along its latest slope.

    The slope matters where an offset makes the plant drift, and the cost grows faster than the steps.
    """
    highest_so_far = jnp.abs(constant.level) + tuning.FORECAST_ERRORS * constant.deviation
    steepest = constant.per_step + tuning.FORECAST_ERRORS * constant.per_step_change
    along_slope = highest_so_far + steepest * (steps - constant.steps)
    return jnp.maximum(highest_so_far * jnp.maximum(steps / constant.steps, 1), along_slope)
