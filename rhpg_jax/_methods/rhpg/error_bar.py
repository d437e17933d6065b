"""How far a gradient method's gain is from the optimum, told from its own steps with no further query.

The error has three parts: the last stage's distance from its own optimum, what the errors of earlier stages pass on,
and what more stages would still change. The first comes from `GradientSums` if the curvature was measured, and
otherwise from the gain's `Path`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rhpg_jax._core.pytree import select
from rhpg_jax._methods.common import tolerances
from rhpg_jax._methods.rhpg import tuning
from rhpg_jax._methods.rhpg.scales import Scales
from rhpg_jax._numerics.factorizations import inverse
from rhpg_jax._numerics.linalg import congruence, diagonal, matmul, norm, total
from rhpg_jax._protocols.description import Description


class Distance(NamedTuple):
    """From a stage's gain to that stage's optimum."""

    optimum: Array  # (m, n) as estimated
    optimum_error: Array  # (m, n) the standard error of that
    gain_error: Array  # (m, n)
    excess_cost: Array  # the share of the stage's cost that the gain's error adds
    reach: Array  # (m, n) the error in each entry that would double that cost, if all had their share


class Block(NamedTuple):
    """A block of steps that has just been taken."""

    step: Array  # the number of the next one
    share_done: Array  # of the stage
    gain: Array  # (m, n)
    anchor_shift: Array  # (m, n) how far the anchor has moved
    gradient_sums: "GradientSums | None"


class GradientSums(NamedTuple):
    """Weighted sums over steps. Gradients are in units of `Scales.level`, and gains count from the anchor."""

    weight: Array
    gradient: Array  # (m, n)
    square: Array  # (m, n) of the weighted gradient
    gain: Array  # (m, n)

    @classmethod
    def start(cls, gain: Array) -> "GradientSums":
        return cls(jnp.zeros((), gain.dtype), *[jnp.zeros_like(gain)] * 3)

    def for_block(self) -> "GradientSums":
        """Each block sums from zero, so that rounding does not swallow its terms."""
        return self.start(self.gain)

    def add(self, weight: Array, gradient: Array, gain: Array, scales: Scales) -> "GradientSums":
        term = weight * (1 / scales.level) * gradient
        return GradientSums(
            self.weight + weight, self.gradient + term, self.square + term**2, self.gain + weight * gain
        )

    def after(self, block: Block) -> "GradientSums":
        both = jax.tree.map(jnp.add, self, block.gradient_sums)
        return both._replace(gain=both.gain - both.weight * block.anchor_shift)

    def distance(self, gain: Array, anchor: Array, scales: Scales | None) -> Distance:
        """A Newton step from the mean gain, along the mean gradient, lands on the optimum of a quadratic."""
        assert scales is not None
        curvature = scales.curvature / scales.level
        left, right = inverse(curvature) / 2, inverse(scales.moment)
        miss = (gain - anchor) - (self.gain - matmul(matmul(left, self.gradient), right)) / self.weight
        variance = self.square / self.weight**2  # of the mean gradient; a little too large, as that is not taken out
        optimum_error = jnp.sqrt(matmul(matmul(left**2, variance), right**2))

        inverse_curvatures = jnp.outer(2 * jnp.abs(diagonal(left)), diagonal(right))
        cost_of_miss = jnp.abs(total(congruence(curvature, miss) * scales.moment))
        cost_of_noise = total(variance * inverse_curvatures) / 4
        return Distance(
            optimum=gain - miss,
            optimum_error=optimum_error,
            gain_error=jnp.sqrt(miss**2 + optimum_error**2),
            excess_cost=cost_of_miss + cost_of_noise,
            reach=jnp.sqrt(inverse_curvatures / gain.size),
        )


class Path(NamedTuple):
    """The gain at the ends of epochs."""

    quarter: Array  # (m, n) after about a quarter of the steps
    half: Array  # (m, n)
    newest: Array  # (m, n)
    squared_changes: Array  # (m, n) summed since `half`

    @classmethod
    def start(cls, gain: Array) -> "Path":
        return cls(gain, gain, gain, jnp.zeros_like(gain))

    def for_block(self) -> None:
        """It needs nothing from single steps."""

    def after(self, block: Block) -> "Path":
        return select(block.step % tuning.EPOCH == 0, self._visit(block.gain, block.share_done), self)

    def distance(self, gain: Array, anchor: Array, scales: Scales | None) -> Distance:
        """The noise in the second half of the steps; or, if the gain still drifts, the way to go at their pace."""
        squared_changes = self._visit(gain, jnp.ones((), gain.dtype)).squared_changes
        late, early = jnp.abs(gain - self.half), jnp.abs(self.half - self.quarter)
        is_drifting = late**2 > tolerances.CHANCE_ERRORS**2 * squared_changes
        still_to_go = late * jnp.maximum(_changes_left(late, early), 1)
        error = jnp.where(is_drifting, still_to_go, jnp.sqrt(jnp.maximum(squared_changes, late**2)))
        return Distance(gain, error, error, jnp.zeros((), gain.dtype), jnp.zeros_like(gain))

    def _visit(self, gain: Array, share_done: Array) -> "Path":
        return Path(
            quarter=jnp.where(share_done <= 0.25, gain, self.quarter),
            half=jnp.where(share_done <= 0.5, gain, self.half),
            newest=gain,
            squared_changes=jnp.where(share_done <= 0.5, 0, self.squared_changes + (gain - self.newest) ** 2),
        )


class Trend(NamedTuple):
    """The optimum of an earlier stage, with which a later one is compared."""

    optimum: Array  # (m, n)
    optimum_error: Array  # (m, n)
    change: Array  # the size of the change that the comparison before found


class EarlierStages(NamedTuple):
    """What they pass on to the error bar."""

    by_stage: Trend
    by_quarter: Trend  # of the horizon; it shows a drift that is lost in the noise from one stage to the next
    excess_cost: Array  # summed, as if none of it decayed

    @classmethod
    def none(cls, gain: Array) -> "EarlierStages":
        zero = jnp.zeros((), gain.dtype)
        trend = Trend(jnp.zeros_like(gain), jnp.full_like(gain, jnp.inf), zero)
        return cls(trend, trend, zero)


def whole_error(
    distance: Distance, earlier: EarlierStages, depth: Array, stages_left: Array, problem: Description
) -> tuple[Array, EarlierStages]:
    """(m, n) the standard error with all three parts, and what the next stage needs for its own."""
    passed_on = tuning.SHARE_PASSED_ON * earlier.excess_cost * distance.reach
    quarter = jnp.maximum(lax.div(depth + stages_left, jnp.int32(4)), 1)
    after_stages, by_stage = _extrapolate(distance, earlier.by_stage, depth, problem)
    after_quarters, by_quarter = _extrapolate(distance, earlier.by_quarter, lax.div(depth, quarter), problem)
    by_quarter = select(lax.rem(stages_left, quarter) == 0, by_quarter, earlier.by_quarter)
    error = jnp.sqrt(distance.gain_error**2 + passed_on**2 + jnp.maximum(after_stages, after_quarters) ** 2)
    return error, EarlierStages(by_stage, by_quarter, earlier.excess_cost + distance.excess_cost)


def _extrapolate(distance: Distance, trend: Trend, changes_so_far: Array, problem: Description) -> tuple[Array, Trend]:
    """(m, n) what a longer horizon would still change, and the trend up to this stage."""
    change = _change_beyond_chance(distance, trend, problem)
    # At worst the k-th change is of size 1 / k^2, and then about k times the last is still to come.
    changes_left = jnp.minimum(_changes_left(norm(change), trend.change), changes_so_far.astype(problem.dtype))
    return change * changes_left, Trend(distance.optimum, distance.optimum_error, norm(change))


def _change_beyond_chance(distance: Distance, earlier: Trend, problem: Description) -> Array:
    """(m, n) how far the optimum has moved since that earlier stage."""
    chance = tolerances.CHANCE_ERRORS * jnp.sqrt(distance.optimum_error**2 + earlier.optimum_error**2)
    change = jnp.maximum(jnp.abs(distance.optimum - earlier.optimum) - chance, 0)
    if problem.affine:  # that column is about a centre that each stage finds anew
        return jnp.pad(change[:, :-1], ((0, 0), (0, 1)))
    return change


def _changes_left(last: Array, before: Array) -> Array:
    """The rest of a geometric series with these two terms, in units of the last."""
    is_slowing = before > last * (1 + 1 / tuning.MAX_CHANGES_LEFT)
    return jnp.where(is_slowing, last / (before - last), tuning.MAX_CHANGES_LEFT)
