"""The cost of a step as a quadratic form z'Wz, fitted or known."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._core.types import AnyArray
from rhpg_jax._methods.identify.fitting.regression import Fit
from rhpg_jax._methods.identify.plan import IdentifyPlan
from rhpg_jax._methods.identify.quadratic import weight
from rhpg_jax._methods.identify.tuning import TUNING
from rhpg_jax._numerics.factorizations import eigh
from rhpg_jax._numerics.linalg import congruence


class Cost(NamedTuple):
    """Its errors are directions in W; see `Fit`."""

    W: Array  # (p, p)
    chance: Array  # (k, p, p)
    higher_order: Array  # (k, p, p)
    correction: Array  # (k, p, p) what was added to the fit to make it convex
    has_no_minimum: Array  # whether that was more than chance explains, or there was no curvature at all
    determined: Array


def fitted_cost(plan: IdentifyPlan, fit: Fit, units: Array) -> Cost:
    """The nearest cost to the fit that is convex in all but the maximizers, in these `units` (n + m,)."""
    first, maximizers = int(plan.problem.affine), plan.problem.maximizers
    convex, units = slice(first, plan.regressors - maximizers), units[: len(units) - maximizers]
    W, scale = weight(fit.coefficients[:, 0]), jnp.outer(units, units)
    chance, higher_order = (jax.vmap(weight)(errors[..., 0]) for errors in (fit.chance, fit.higher_order))

    curvatures, axes = eigh(W[convex, convex] * scale)
    correction = jnp.pad(congruence(jnp.diag(jnp.maximum(-curvatures, 0)), axes.T) / scale, (first, maximizers))
    doubt = TUNING.concave_errors * jnp.linalg.norm((chance[:, convex, convex] * scale[None]).ravel())
    is_concave = -curvatures.min() > doubt + jnp.finfo(units.dtype).eps ** 0.5 * curvatures.max()
    is_flat = (curvatures.max() <= doubt) & (not plan.problem.noisy)
    return Cost(W + correction, chance, higher_order, correction[None], is_concave | is_flat, fit.determined)


def known_cost(plan: IdentifyPlan, W: AnyArray, centre: Array) -> Cost:
    """From the weight on (1, x, u), that on z. Its states are about the `centre`, and its inputs about the plant's."""
    input_centre = np.array(plan.problem.input_centre or np.zeros(plan.problem.m), centre.dtype)
    shift = jnp.eye(len(W), dtype=centre.dtype).at[1:, 0].set(jnp.concatenate([centre, input_centre]))
    about_centre, first = congruence(jnp.asarray(W, centre.dtype), shift), int(not plan.problem.affine)
    no_error = jnp.zeros((0, plan.regressors, plan.regressors), centre.dtype)
    return Cost(about_centre[first:, first:], no_error, no_error, no_error, jnp.array(False), jnp.array(True))
