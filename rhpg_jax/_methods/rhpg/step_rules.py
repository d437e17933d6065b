"""The default exploration and step problem, from a pilot's survey. docs/gradients.md derives them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._methods.rhpg.scales import Survey
from rhpg_jax._numerics.factorizations import eigh, inverse
from rhpg_jax._numerics.linalg import diagonal, matmul, total


class StepRule(NamedTuple):
    """Step i is -left @ gradient @ right / (1 + decay * i)."""

    left: Array  # (m, m); without `right`, (m, n) and applied entry by entry
    right: Array | None  # (n, n)
    decay: Array

    def update(self, gradient: Array, step: Array) -> Array:
        scaled = self.left * gradient if self.right is None else matmul(matmul(self.left, gradient), self.right)
        return scaled * (-1 / (1 + self.decay * step.astype(gradient.dtype)))


def one_point_sigma(survey: Survey) -> Array:
    """(m,) exploration that makes up a third of the cost, near where the estimator's variance is least."""
    return jnp.sqrt(survey.level / (3 * len(survey.curvature) * diagonal(survey.curvature)))


def newton_rule(survey: Survey, sigma: Array, batch: int, baseline: bool) -> StepRule:
    """c / (i + theta) times the Newton step, with a first step that the estimator's noise cannot blow up."""
    inverse_curvature = inverse(survey.curvature)
    mean_cost = survey.level + total(sigma**2 * diagonal(survey.curvature))
    noise_gain = len(survey.moment) * total(mean_cost * diagonal(inverse_curvature) / sigma**2)
    first_step = 1 / (4 + 5 * noise_gain / batch)
    # c = 1 is best in the limit. More forgets the start faster, which pays once a baseline removes the noise.
    c = 4.0 if baseline else 1.5
    return StepRule(first_step * inverse_curvature / 2, inverse(survey.moment), first_step / c)


def two_point_radius(survey: Survey) -> Array:
    """(m, n) radii at which the perturbation costs about as much as x0 does, whatever its direction."""
    return jnp.outer(jnp.sqrt(survey.level / diagonal(survey.curvature)), 1 / jnp.sqrt(diagonal(survey.moment)))


def two_point_rule(survey: Survey, radius: Array, batch: int, exact: bool) -> StepRule:
    """In units of the radius, the constant step that shrinks the error fastest in the stiffest direction.

    With exact costs the estimate vanishes at the optimum, so a constant step converges. Otherwise it decays.
    """
    m, n = len(survey.curvature), len(survey.moment)
    radius = jnp.broadcast_to(radius, (m, n))
    rows, columns = radius[:, 0], radius[0] / radius[0, 0]
    curvature, moment = survey.curvature * jnp.outer(rows, rows), survey.moment * jnp.outer(columns, columns)
    hessian = 2 * jnp.outer(eigh(curvature)[0], eigh(moment)[0])
    step = 1 / (hessian.max() * (1 + (m * n * (n + 2) - 1) / batch))
    return StepRule(step * radius**2, None, jnp.zeros_like(step) if exact else step * hessian.min() / 1.5)
