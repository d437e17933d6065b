"""How far the errors of the fits move the gain, to first order: the delta method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpg_jax._lti.riccati import lyapunov
from rhpg_jax._methods.identify.certainty_equivalence import Design, as_model, optimal_law
from rhpg_jax._methods.identify.fitting.cost import Cost
from rhpg_jax._methods.identify.fitting.regression import Fit
from rhpg_jax._methods.identify.plan import IdentifyPlan
from rhpg_jax._methods.identify.tuning import TUNING
from rhpg_jax._numerics.linalg import diagonal, norm


class GainError(NamedTuple):
    """Each part has the shape of the gain."""

    from_dynamics: Array  # the standard error that the residuals of that fit make
    from_cost: Array
    nonlinearity: Array  # the bias that higher-order terms may make
    convexity: Array  # what it did to the gain that the cost was made convex

    def chance(self) -> Array:
        return jnp.hypot(self.from_dynamics, self.from_cost)

    def total(self, steps_per_regressor: Array, dynamics_average_out: Array, costs_average_out: Array) -> Array:
        """Residuals that are systematic do as much harm as if there were one step for each regressor."""
        variance = jnp.where(dynamics_average_out, 1, steps_per_regressor) * self.from_dynamics**2
        variance += jnp.where(costs_average_out, 1, steps_per_regressor) * self.from_cost**2
        return jnp.sqrt(variance + self.nonlinearity**2 + self.convexity**2)


def gain_error(plan: IdentifyPlan, design: Design, dynamics: Fit, cost: Cost) -> GainError:
    (from_dynamics, cubic, bias), (from_cost, misfit, convexity) = _variances(
        plan,
        design,
        (design.dynamics, cost.W),
        [dynamics.chance, dynamics.higher_order, dynamics.bias],
        [cost.chance, cost.higher_order, cost.correction],
    )
    bias += _squared_bias(from_dynamics, cubic, terms=plan.states + plan.problem.m, regressors=plan.regressors)
    bias += _squared_bias(from_cost, misfit, terms=1 + plan.problem.on_host, regressors=plan.cost_terms)
    return GainError(*map(jnp.sqrt, (from_dynamics, from_cost, bias, convexity)))


def relative_error(plan: IdentifyPlan, design: Design, error: Array, units: Array) -> Array:
    """The larger of the gain's and the feedforward's. `units` (n + m,) are the sizes of the states and the inputs."""
    n = plan.states
    size = _size_of_gain(design, units[:n], units[n:])
    relative = norm(error[:, :n]) / size
    if not plan.problem.affine:
        return relative
    return jnp.maximum(relative, norm(error[:, n]) / (size * norm(units[:n]) + norm(design.gain[:, n])))


def _size_of_gain(design: Design, states: Array, inputs: Array) -> Array:
    """Its norm; but a gain that is 0 except for rounding is judged against the size at which gains matter."""
    typical_cost = (diagonal(design.P) * states**2).sum() + (jnp.abs(diagonal(design.model.R)) * inputs**2).sum()
    typical_gain = norm(jnp.sqrt(typical_cost / design.input_weights(design.P))) * norm(1 / states)
    size = norm(design.gain[:, : len(states)])
    return jnp.where(size <= jnp.finfo(size.dtype).eps ** (2 / 3) * typical_gain, typical_gain, size)


def _squared_bias(chance: Array, overlap: Array, terms: int, regressors: int) -> Array:
    """From the variances of the gain that the residuals make, and their `overlap` with some higher-order `terms`.

    Such a term leaks into the regressors about as much as it shows beside them, however many rows there are.
    """
    by_luck = chance * (terms + TUNING.higher_order_errors * (2 * terms) ** 0.5)  # chi-squared
    return jnp.maximum(overlap - by_luck, 0) / regressors


def _variances(
    plan: IdentifyPlan, design: Design, fitted: tuple[Array, Array], of_dynamics: list[Array], of_cost: list[Array]
) -> tuple[list[Array], list[Array]]:
    """The gain's variance for each set of directions in the dynamics, and for each in W."""
    in_dynamics, in_W = jnp.concatenate(of_dynamics), jnp.concatenate(of_cost)
    directions = (
        jnp.pad(in_dynamics, ((0, len(in_W)), (0, 0), (0, 0))),
        jnp.pad(in_W, ((len(in_dynamics), 0), (0, 0), (0, 0))),
    )
    changes = jax.vmap(lambda *direction: _change_of_gain(plan, design, fitted, direction))(*directions)
    ends = np.cumsum([len(errors) for errors in of_dynamics + of_cost])
    variances = [(part**2).sum(axis=0) for part in jnp.split(changes, ends[:-1])]
    return variances[: len(of_dynamics)], variances[len(of_dynamics) :]


def _change_of_gain(
    plan: IdentifyPlan, design: Design, fitted: tuple[Array, Array], direction: tuple[Array, Array]
) -> Array:
    """The derivative of the gain along a `direction` in (dynamics, W)."""
    K, P = design.gain[:, : plan.states], design.P
    # K is optimal, so its own change does not move P to first order.
    _, change_of_step = jax.jvp(lambda *both: as_model(plan, *both).cost_to_go(K, P), fitted, direction)
    closed_loop = lax.select(design.status == 0, design.model.closed_loop(K), jnp.zeros_like(P))
    change_of_P = lyapunov(closed_loop, change_of_step)
    return jax.jvp(lambda *three: optimal_law(plan, *three), (*fitted, P), (*direction, change_of_P))[1]
