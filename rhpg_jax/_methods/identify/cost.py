"""The cost of a step as a quadratic form z'Wz."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rhpg_jax._methods.identify.plan import IdentifyPlan
from rhpg_jax._methods.identify.quadratic import weight
from rhpg_jax._methods.identify.regression import Fit
from rhpg_jax._methods.identify.tuning import TUNING
from rhpg_jax._numerics.factorizations import eigh
from rhpg_jax._numerics.linalg import congruence


class Cost(NamedTuple):
    """Its errors are directions in W; see `Fit`."""

    W: Array  # (p, p)
    chance: Array  # (k, p, p)
    higher_order: Array  # (k, p, p)
    correction: Array  # (p, p) what was added to the fit to make it convex
    has_no_minimum: Array  # whether that was more than chance explains, or there was no curvature at all
    rows: Array
    determined: Array


def fitted_cost(plan: IdentifyPlan, fit: Fit, units: Array) -> Cost:
    """The convex cost nearest to the fit, in these `units` (n + m,) of the states and the inputs."""
    first, scale = int(plan.problem.affine), jnp.outer(units, units)
    W = weight(fit.coefficients[:, 0])
    chance, higher_order = (jax.vmap(weight)(errors[..., 0]) for errors in (fit.chance, fit.higher_order))

    curvatures, axes = eigh(W[first:, first:] * scale)
    correction = jnp.pad(congruence(jnp.diag(jnp.maximum(-curvatures, 0)), axes.T) / scale, (first, 0))
    doubt = TUNING.concave_errors * jnp.linalg.norm((chance[:, first:, first:] * scale[None]).ravel())
    is_concave = -curvatures.min() > doubt + jnp.finfo(units.dtype).eps ** 0.5 * curvatures.max()
    is_flat = (curvatures.max() <= doubt) & (not plan.problem.noisy)
    return Cost(W + correction, chance, higher_order, correction, is_concave | is_flat, fit.rows, fit.determined)
