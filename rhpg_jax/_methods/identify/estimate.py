"""From the data so far to a gain, its error, and the evidence on which its status rests."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rhpg_jax._methods.identify.certainty_equivalence import Design, about_origin, design
from rhpg_jax._methods.identify.cost import fitted_cost
from rhpg_jax._methods.identify.data import Data
from rhpg_jax._methods.identify.episodes import Counts
from rhpg_jax._methods.identify.gain_error import gain_error, relative_error
from rhpg_jax._methods.identify.plan import IdentifyPlan
from rhpg_jax._methods.identify.status_rules import Evidence, has_gain
from rhpg_jax._numerics.linalg import norm


class Estimate(NamedTuple):
    gain: Array  # (m, n), with a column for -feedforward if the problem is affine
    error: Array  # of each of its entries; infinite if there is no gain
    evidence: Evidence
    design: Design
    residual: Array  # (n, n) of the dynamics; see `Fit`


def estimate(plan: IdentifyPlan, data: Data, counts: Counts, tolerance: Array, key: Array) -> Estimate:
    dynamics_key, cost_key = jax.random.split(key)
    _, units = data.mean_and_scatter(plan)
    dynamics = data.fit_dynamics(plan, dynamics_key)
    cost = fitted_cost(plan, data.fit_cost(plan, cost_key), units)
    optimum = design(plan, dynamics.coefficients, cost.W)
    parts = gain_error(plan, optimum, dynamics, cost)
    error = parts.total(plan, dynamics.rows)
    evidence = Evidence(
        usable_share=counts.usable_steps / counts.steps,
        steps_per_regressor=dynamics.rows / plan.regressors,
        dynamics_determined=dynamics.determined,
        cost_determined=cost.determined,
        cost_has_no_minimum=cost.has_no_minimum,
        riccati_status=optimum.status,
        relative_error=relative_error(plan, optimum, error, units),
        tolerance=tolerance,
        is_nonlinear=norm(parts.nonlinearity) > norm(parts.chance),
    )
    gain = about_origin(plan, optimum.gain, data.centre)
    return Estimate(gain, jnp.where(has_gain(evidence), error, jnp.inf), evidence, optimum, dynamics.residual)
