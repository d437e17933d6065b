"""How far a gradient method's gain is from the optimum, told from its own steps with no further query.

docs/gradients.md explains the estimates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rhpg_jax._methods.common import tolerances
from rhpg_jax._methods.rhpg import tuning
from rhpg_jax._methods.rhpg.scales import Survey
from rhpg_jax._numerics.factorizations import inverse
from rhpg_jax._numerics.linalg import congruence, diagonal, matmul, norm, total
from rhpg_jax._protocols.description import Description

_FARTHEST = 1000.0  # times its last change: where a gain is put that shows no sign of slowing down


class Gradients(NamedTuple):
    """Weighted sums over steps. Gradients are in units of the survey's level, and gains count from the anchor."""

    weight: Array
    gradient: Array  # (m, n)
    square: Array  # (m, n) of the weighted gradient
    gain: Array  # (m, n)

    @classmethod
    def none(cls, gain: Array) -> "Gradients":
        return cls(jnp.zeros((), gain.dtype), *[jnp.zeros_like(gain)] * 3)

    def add(self, weight: Array, gradient: Array, gain: Array, survey: Survey) -> "Gradients":
        term = weight * (1 / survey.level) * gradient
        return Gradients(self.weight + weight, self.gradient + term, self.square + term**2, self.gain + weight * gain)

    def merge(self, block: "Gradients", anchor_shift: Array) -> "Gradients":
        both = jax.tree.map(jnp.add, self, block)
        return both._replace(gain=both.gain - both.weight * anchor_shift)


class Path(NamedTuple):
    """The gain at the ends of epochs, for a method with no pilot."""

    quarter: Array  # (m, n) after about a quarter of the steps
    half: Array  # (m, n)
    newest: Array  # (m, n)
    jitter: Array  # (m, n) the sum of the squared changes since `half`

    @classmethod
    def start(cls, gain: Array) -> "Path":
        return cls(gain, gain, gain, jnp.zeros_like(gain))

    def visit(self, gain: Array, share: Array) -> "Path":
        jitter = jnp.where(share <= 0.5, 0, self.jitter + (gain - self.newest) ** 2)
        return Path(
            jnp.where(share <= 0.25, gain, self.quarter), jnp.where(share <= 0.5, gain, self.half), gain, jitter
        )


class Distance(NamedTuple):
    """From a stage's gain to that stage's optimum."""

    optimum: Array  # (m, n) as estimated
    doubt: Array  # (m, n) the standard error of that
    error: Array  # (m, n) of the gain
    excess: Array  # the share of the stage's cost that the error adds
    reach: Array  # (m, n) the error in each entry that would double that cost, if all had their share


class Trail(NamedTuple):
    """What earlier stages pass on."""

    optimum: Array  # (m, n) of the newest
    doubt: Array  # (m, n)
    change: Array  # the size of the change in the optimum that it brought
    excess: Array  # summed

    @classmethod
    def start(cls, gain: Array) -> "Trail":
        return cls(jnp.zeros_like(gain), jnp.full_like(gain, jnp.inf), *[jnp.zeros((), gain.dtype)] * 2)


def distance_by_gradients(gain: Array, drift: Array, sums: Gradients, survey: Survey) -> Distance:
    """A Newton step from the mean gain, along the mean gradient, lands on the optimum of a quadratic."""
    left, right = inverse(survey.curvature / survey.level) / 2, inverse(survey.moment)
    miss = drift - (sums.gain - matmul(matmul(left, sums.gradient), right)) / sums.weight
    variance = sums.square / sums.weight**2  # of the mean gradient; a little too large, as that is not taken out
    doubt = jnp.sqrt(matmul(matmul(left**2, variance), right**2))
    units = jnp.outer(2 * diagonal(left), diagonal(right))
    excess = total(congruence(survey.curvature / survey.level, miss) * survey.moment) + total(variance * units) / 4
    return Distance(gain - miss, doubt, jnp.sqrt(miss**2 + doubt**2), excess, jnp.sqrt(units / gain.size))


def distance_by_path(gain: Array, path: Path) -> Distance:
    """With no curvature to go by: the noise in the second half of the steps, or the way still to go at their pace."""
    path, late = path.visit(gain, jnp.ones((), gain.dtype)), gain - path.half
    is_drifting = late**2 > tolerances.CHANCE_ERRORS**2 * path.jitter
    ahead = jnp.abs(late) * jnp.maximum(_terms_left(jnp.abs(late), jnp.abs(path.half - path.quarter)), 1)
    error = jnp.where(is_drifting, ahead, jnp.sqrt(jnp.maximum(path.jitter, late**2)))
    return Distance(gain, error, error, jnp.zeros((), gain.dtype), jnp.zeros_like(gain))


def whole_error(distance: Distance, trail: Trail, depth: Array, problem: Description) -> tuple[Array, Trail]:
    """(m, n) the standard error, with what the earlier stages and the horizon's end add; and the trail from here."""
    # A cost-to-go that is off by some share moves the next optimum by at most half of that, in units of `reach`.
    passed_on = trail.excess / 4 * distance.reach
    chance = tolerances.CHANCE_ERRORS * jnp.sqrt(distance.doubt**2 + trail.doubt**2)
    change = jnp.maximum(jnp.abs(distance.optimum - trail.optimum) - chance, 0)
    if problem.affine:  # that column is about a centre that each stage finds anew
        change = jnp.pad(change[:, :-1], ((0, 0), (0, 1)))
    # At worst the changes shrink as 1 / depth^2, and then about `depth` of them are still to come.
    unfinished = change * jnp.minimum(_terms_left(norm(change), trail.change), depth.astype(problem.dtype))
    error = jnp.sqrt(distance.error**2 + passed_on**2 + unfinished**2)
    return error, Trail(distance.optimum, distance.doubt, norm(change), trail.excess + distance.excess)


def is_accurate(gain: Array, error: Array, tolerance: Array, survey: Survey, problem: Description) -> Array:
    """A feedforward is judged beside the inputs that the gain makes."""
    allowed, n = tolerance.astype(problem.dtype) / tuning.GRADIENT_ERRORS, problem.n - problem.affine
    typical_input = jnp.sqrt(total(matmul(gain, survey.moment) * gain))
    return (norm(error[:, :n]) <= allowed * norm(gain[:, :n])) & (norm(error[:, n:]) <= allowed * typical_input)


def _terms_left(last: Array, before: Array) -> Array:
    """The rest of a geometric series with these two terms, in units of the last."""
    return jnp.where(before > last * (1 + 1 / _FARTHEST), last / (before - last), _FARTHEST)
