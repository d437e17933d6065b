"""From the data so far to a gain, its error, and the evidence on which its status rests."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rhpg_jax._core.pytree import select
from rhpg_jax._core.types import AnyArray
from rhpg_jax._methods.common import tolerances
from rhpg_jax._methods.identify.certainty_equivalence import Design, about_origin, design
from rhpg_jax._methods.identify.episodes import Counts
from rhpg_jax._methods.identify.experiment import Experiment
from rhpg_jax._methods.identify.fitting import instruments, mean_square
from rhpg_jax._methods.identify.fitting.cost import Cost, fitted_cost, known_cost
from rhpg_jax._methods.identify.fitting.data import Data
from rhpg_jax._methods.identify.fitting.gain_error import gain_error, relative_error
from rhpg_jax._methods.identify.fitting.regression import Fit
from rhpg_jax._methods.identify.plan import IdentifyPlan
from rhpg_jax._methods.identify.status_rules import Evidence, has_gain
from rhpg_jax._methods.identify.tuning import TUNING
from rhpg_jax._numerics.linalg import all_finite, growth_rate, matmul, norm, quadratic_form


class Request(NamedTuple):
    """What the user's settings ask of an estimate."""

    known_weight: AnyArray | None  # on (1, x, u)
    tolerance: Array
    budget: Array  # steps to learn from


class Estimate(NamedTuple):
    gain: Array  # (m, n), with a column for -feedforward if the problem is affine
    error: Array  # of each of its entries; infinite if there is no gain
    evidence: Evidence
    dynamics: Fit
    design: Design
    cost_is_quadratic: Array  # up to rounding
    needs_instruments: Array  # the residuals of least squares are correlated


def estimate(
    plan: IdentifyPlan, request: Request, experiment: Experiment, data: Data, counts: Counts, key: Array
) -> Estimate:
    problem, dynamics_key, cost_key = plan.problem, *jax.random.split(key)
    mean, scatter = data.mean_and_scatter(plan)
    units = jnp.where(jnp.isfinite(experiment.radius), experiment.units(), scatter)  # not those of a local round

    dynamics = data.fit_dynamics(plan, dynamics_key)
    costs = data.fit_cost(plan, cost_key) if plan.fits_cost else None
    of_products = _fit_products(data)
    needs_instruments = jnp.array(False)
    if plan.may_use_instruments and data.moments is not None:
        needs_instruments = instruments.residuals_are_correlated(data.moments, dynamics.coefficients)
        is_biased = needs_instruments & _is_late(counts, request.budget)
        dynamics, costs = _without_bias(plan, data, dynamics, costs, of_products, is_biased)
    if costs is None:
        assert request.known_weight is not None
        cost = known_cost(plan, request.known_weight, data.centre)
    else:
        cost = fitted_cost(plan, costs, units)

    optimum = design(plan, dynamics.coefficients, cost.W)

    parts = gain_error(plan, optimum, dynamics, cost)
    rounded = _leave_only_rounding(
        plan, dynamics, costs, cost, jnp.abs(mean), units, data.rounding * data.mean_weight(plan)
    )
    steps_per_regressor = dynamics.rows / plan.regressors
    error = parts.total(steps_per_regressor, *(fit | problem.noisy | problem.linear for fit in rounded))
    margin = tolerances.ROUGH_ERRORS if problem.exact else 1  # few rows are spare, so the error is itself rough

    evidence = Evidence(
        noisy=jnp.array(problem.noisy),
        usable_share=counts.usable_steps / counts.steps,
        steps_per_regressor=steps_per_regressor,
        starts_vary=(data.scatter_of_starts() != 0).any(),
        dynamics_determined=dynamics.determined,
        cost_determined=cost.determined,
        cost_has_no_minimum=cost.has_no_minimum,
        riccati_status=optimum.status,
        undiscounted_status=optimum.undiscounted_status,
        relative_error=margin * relative_error(plan, optimum, error, units),
        tolerance=request.tolerance,
        only_rounding=(rounded[0] & rounded[1]) | problem.exact,
        is_nonlinear=norm(parts.nonlinearity) > norm(parts.chance()),
        late_effect=_late_effect(plan, data, optimum, experiment.sigma, units),
        unstable_in_mean_square=_is_unstable_in_mean_square(plan, optimum, of_products, units),
        may_be_unstabilizable=_may_be_unstabilizable(plan, optimum),
    )
    gain = about_origin(plan, optimum.gain, data.centre)
    return Estimate(
        gain, jnp.where(has_gain(evidence), error, jnp.inf), evidence, dynamics, optimum, rounded[1], needs_instruments
    )


def _is_late(counts: Counts, budget: Array) -> Array:
    """Whether this is one of the last two rounds. With fewer data, instruments could give a wild gain to play."""
    return counts.steps > budget // (2 * TUNING.round_growth)


def _fit_products(data: Data) -> tuple[Array, Array] | None:
    """The cost and the residuals' products on the products of (1, x, u), with instruments; and the error of that."""
    if data.moments is None or data.moments.products is None:
        return None
    return instruments.instrumented_fit(data.moments.products)


def _without_bias(
    plan: IdentifyPlan,
    data: Data,
    dynamics: Fit,
    costs: Fit | None,
    of_products: tuple[Array, Array] | None,
    is_biased: Array,
) -> tuple[Fit, Fit | None]:
    """The fits with instruments, in place of those by least squares, if those are biased."""
    assert data.moments is not None
    instrumented = _with_coefficients(dynamics, *instruments.instrumented_fit(data.moments.dynamics))
    # Sensor noise alone would look nonlinear to least squares, so higher-order terms are measured with instruments too.
    instrumented = instrumented._replace(
        higher_order=jnp.zeros_like(dynamics.higher_order), bias=instruments.nonlinear_bias(data.moments)[None]
    )
    dynamics = select(is_biased, instrumented, dynamics)
    if costs is None or of_products is None:
        return dynamics, costs
    # A cost of the observed state is fitted exactly. One of the true state is blurred by the sensors' noise.
    is_blurred = costs.residual_size()[0] > TUNING.unexplained_cost * costs.target_size[0]
    instrumented = _with_coefficients(costs, *(part[..., -plan.cost_terms :, :1] for part in of_products))
    return dynamics, select(is_biased & is_blurred & ~data.has_only_totals(), instrumented, costs)


def _with_coefficients(fit: Fit, coefficients: Array, error: Array) -> Fit:
    determined = fit.determined & all_finite(coefficients, error)
    return fit._replace(coefficients=coefficients, chance=error, determined=determined)


def _leave_only_rounding(
    plan: IdentifyPlan, dynamics: Fit, costs: Fit | None, cost: Cost, distance: Array, scatter: Array, precision: Array
) -> tuple[Array, Array]:
    """For the dynamics and for the cost: whether rounding the states and inputs explains the residuals.

    They have this `scatter` (n + m,), at this `distance` from 0, and this relative `precision`.
    """
    eps, first = TUNING.target_roundings * precision, int(plan.problem.affine)
    size, W = distance + scatter, jnp.abs(cost.W[first:, first:])
    of_states = size[: plan.states] + matmul(jnp.abs(dynamics.coefficients[first:]).T, size)
    in_dynamics = (dynamics.residual_size() <= eps * of_states).all()
    if costs is None:
        return in_dynamics, jnp.array(True)
    of_cost = costs.target_size[0] + quadratic_form(W, scatter) + 2 * (matmul(W, scatter) * distance).sum()
    return in_dynamics, costs.residual_size()[0] <= eps * of_cost


def _late_effect(plan: IdentifyPlan, data: Data, optimum: Design, sigma: Array, units: Array) -> Array:
    if data.moments is None:
        return jnp.zeros((), sigma.dtype)
    B, states, inputs = optimum.model.B, units[: plan.states], units[plan.states :]
    effect = instruments.late_effect(plan, data.moments, B, sigma, states)
    if data.with_earlier_inputs is None:
        return effect
    # Without noise the whole of the earlier inputs may serve, and not only their random part. That takes fewer steps.
    immediate = norm(B * inputs[None] / states[:, None])
    return jnp.fmax(effect, data.explained_by_earlier_inputs(plan, states) / immediate)


def _may_be_unstabilizable(plan: IdentifyPlan, optimum: Design) -> Array:
    if plan.problem.linear:  # it was checked before the run
        return jnp.array(False)
    return growth_rate(optimum.model.A) > plan.discount


def _is_unstable_in_mean_square(
    plan: IdentifyPlan, optimum: Design, of_products: tuple[Array, Array] | None, units: Array
) -> Array:
    if of_products is None:
        return jnp.array(False)
    gain = optimum.gain[:, : plan.states]
    closed_loop = jnp.where(optimum.status == 0, optimum.model.closed_loop(gain), 0)
    variance, error = (part[..., 1:] for part in of_products)
    return mean_square.may_be_unstable(closed_loop, gain, variance, error, units[: plan.states])
