"""The default exploration and step sizes, from the measured scales. None depends on the units of the plant."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._methods.rhpg import tuning
from rhpg_jax._methods.rhpg.scales import Scales
from rhpg_jax._numerics.factorizations import eigh, inverse
from rhpg_jax._numerics.linalg import congruence, diagonal, matmul, symmetrize, total
from rhpg_jax._protocols.description import Description


class StepRule(NamedTuple):
    """Step i is -left @ gradient @ right / (1 + decay * i)."""

    left: Array  # (m, m); without `right`, (m, n) and applied entry by entry
    right: Array | None  # (n, n)
    decay: Array

    def update(self, gradient: Array, step: Array) -> Array:
        scaled = self.left * gradient if self.right is None else matmul(matmul(self.left, gradient), self.right)
        return scaled * (-1 / (1 + self.decay * step.astype(gradient.dtype)))


def one_point_sigma(scales: Scales) -> Array:
    """(m,) exploration that adds a fixed share of the cost, and as much through each input."""
    m = len(scales.curvature)
    return jnp.sqrt(scales.level / (tuning.COST_PER_EXPLORATION * m * scales.input_curvatures))


def newton_rule(scales: Scales, sigma: Array, batch: int, baseline: bool) -> StepRule:
    """c / (i + theta) times the Newton step, with a first step that the estimator's noise cannot blow up.

    A Newton step heads for a saddle point as it does for a minimum.
    """
    inverse_curvature = inverse(scales.curvature)
    mean_cost = scales.level + total(sigma**2 * scales.input_curvatures)
    relative_variance = len(scales.moment) * total(mean_cost * jnp.abs(diagonal(inverse_curvature)) / sigma**2)
    first_step = 1 / (tuning.DAMPING + tuning.NOISE_DAMPING * relative_variance / batch)
    c = tuning.STEP_CONSTANT_WITH_BASELINE if baseline else tuning.STEP_CONSTANT
    return StepRule(first_step * inverse_curvature / 2, inverse(scales.moment), first_step / c)


def two_point_radius(scales: Scales) -> Array:
    """(m, n) radii at which the perturbation costs about as much as x0 does, whatever its direction."""
    return jnp.outer(jnp.sqrt(scales.level / scales.input_curvatures), 1 / jnp.sqrt(diagonal(scales.moment)))


def two_point_rule(scales: Scales, radius: Array, batch: int, problem: Description) -> StepRule:
    """In units of the radius, the constant step that shrinks the error fastest in the stiffest direction.

    With exact costs the estimate vanishes at the optimum, so a constant step converges. Otherwise it decays.
    """
    m, n = len(scales.curvature), len(scales.moment)
    radius = jnp.broadcast_to(radius, (m, n))
    rows, columns = radius[:, 0], radius[0] / radius[0, 0]
    curvature, moment = scales.curvature * jnp.outer(rows, rows), scales.moment * jnp.outer(columns, columns)
    stiffest, softest = _extreme_curvatures(curvature, problem)
    moments = eigh(moment)[0]
    relative_variance = m * n * (n + 2) - 1  # of an estimate: mn from its direction, and n + 2 from a Gaussian x0
    step = 1 / (2 * stiffest * moments.max() * (1 + relative_variance / batch))
    decay = jnp.zeros_like(step) if problem.exact else step * 2 * softest * moments.min() / tuning.STEP_CONSTANT
    return StepRule(step * for_descent_ascent(radius**2, problem), None, decay)


def for_descent_ascent(gradient: Array, problem: Description) -> Array:
    """(m, n) with the rows of a worst-case disturbance negated, so that a step down it goes up in those."""
    return gradient * _signs(problem)[:, None] if problem.maximizers else gradient


def _signs(problem: Description) -> np.ndarray:
    return np.where(np.arange(problem.m) < problem.m - problem.maximizers, 1, -1).astype(problem.dtype)


def _extreme_curvatures(curvature: Array, problem: Description) -> tuple[Array, Array]:
    """The one that limits the step, and the one that sets the rate at which the error falls."""
    if not problem.maximizers:
        eigenvalues = eigh(curvature)[0]
        return eigenvalues.max(), eigenvalues.min()
    # Only each player's own block of H shrinks the error. Their coupling makes it circle, and shortens the step.
    own = symmetrize(for_descent_ascent(curvature, problem))
    return eigh(congruence(inverse(own), curvature))[0].max(), eigh(own)[0].min()
