"""How far a held gain is from the optimum, and how far a longer rollout would move that optimum.

Both are Newton steps. Central differences give the gradient at this length of a rollout and at another, on the same
episodes. The stage's own gradients give a second estimate of the first, and the two are pooled by their variances.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._methods.common.quadratic import uncentred
from rhpg_jax._methods.policy_gradient import tuning
from rhpg_jax._methods.policy_gradient.axes import Axes
from rhpg_jax._methods.policy_gradient.curvature import Curvature
from rhpg_jax._methods.policy_gradient.descent import Iterate
from rhpg_jax._methods.policy_gradient.measurements import Objective, Sample, Spent, costs_of
from rhpg_jax._methods.policy_gradient.rollout_length import longest_rollout
from rhpg_jax._methods.policy_gradient.scales import Scales
from rhpg_jax._methods.policy_gradient.step_rules import default_radius
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.method import Stage


class Estimate(NamedTuple):
    """Of a change (m, n) in the gain, for an x that is counted from its centre."""

    mean: Array
    variance: Array


class Newton(NamedTuple):
    """The local quadratic model of the cost."""

    axes: Axes
    curvature: Curvature
    centre: Array  # (n,)
    problem: Description

    def centred(self, gain: Array) -> Array:
        return uncentred(gain, -self.centre, self.problem)

    def step(self, gradient_in_z: Array) -> Array:
        return self.centred(self.axes.change(self.curvature.newton_step(gradient_in_z)))

    def spread(self) -> Array:
        """(m, n) the change in each entry that a move of one unit in every coordinate may bring."""
        axes = self.axes._replace(states=self.centred(self.axes.states))
        return jnp.sqrt(jax.tree.map(jnp.square, axes).change(jnp.ones_like(axes.units)))


class Differences(NamedTuple):
    """What central differences tell."""

    to_optimum: Estimate  # from the gain, for rollouts of this length
    bias: Array  # (m, n) the size of the way from there to the optimum for endless rollouts
    truncation: Array  # (m, n) the error of the differences themselves


class _Sums(NamedTuple):
    batches: Array
    first: Array  # (2, m, n) of the Newton steps at this length, and of how those at the other differ from them
    second: Array  # (2, 2, m, n) of their products
    rise: Array  # (2,) of the second differences at each length


def batches_for(queries: Array, length: Array, problem: Description) -> Array:
    """Of central differences, after a stage of descent with this many queries."""
    wanted = tuning.ERROR_BAR_SHARE * queries / (2 * _queries_per_length(problem))
    least = jnp.where(length >= longest_rollout(problem), tuning.BATCHES_AT_LIMIT, 1)
    return jnp.maximum(wanted.astype(jnp.int32), least)


def central_differences(
    stage: Stage, gain: Array, objective: Objective, scales: Scales, newton: Newton, batches: Array, spent: Spent
) -> tuple[Differences, Spent]:
    problem, count = stage.problem, gain.size
    episodes = (batches * tuning.EPISODES).astype(problem.dtype)
    radius = default_radius(jnp.nan_to_num(scales.replay_noise), episodes * count, problem)
    moves = np.vstack([np.eye(count), -np.eye(count), np.zeros((int(problem.noisy), count))])
    moves = moves.reshape(-1, *gain.shape).astype(problem.dtype)
    lengths = jnp.stack([objective.length, other_length(objective.length, problem)])

    def newton_steps(batch: Array, length: Array) -> tuple[Array, Array]:
        """(EPISODES, m, n) that each episode's gradient asks for; and under noise, what the moves add to the cost."""

        def costs(z: Array) -> Array:
            moved = gain + newton.axes.change(radius * z)
            return costs_of(stage, moved, objective._replace(length=length), Sample.GRADIENT + batch)

        of_moves, unmoved = jnp.split(jax.vmap(costs)(jnp.asarray(moves)), [2 * count])
        ahead, behind = of_moves.reshape(2, *gain.shape, -1)
        rise = (of_moves - unmoved).sum() if problem.noisy else jnp.ones((), problem.dtype)
        return jax.vmap(newton.step, 2)((ahead - behind) / (2 * radius * scales.level)), rise

    def add_batch(sums: _Sums) -> _Sums:
        (here, there), rise = jax.lax.map(lambda length: newton_steps(sums.batches, length), lengths)
        terms = jnp.stack([here, there - here])
        products = (terms[:, None] * terms[None]).sum(axis=2)
        return _Sums(sums.batches + 1, sums.first + terms.sum(axis=1), sums.second + products, sums.rise + rise)

    nothing = (jnp.zeros(shape, problem.dtype) for shape in [(2, *gain.shape), (2, 2, *gain.shape), 2])
    sums = stage.while_loop(lambda sums: sums.batches < batches, add_batch, _Sums(jnp.int32(0), *nothing))
    to_optimum = _mean_of(jnp.array([1, 0], problem.dtype), sums, episodes)
    stiffening = _stiffening(sums.rise, lengths)  # the shift of the optimum is there / stiffening - here
    shift = jnp.stack([1 - stiffening, jnp.ones_like(stiffening)]) / stiffening
    bias = _mean_of(shift * _extrapolation(lengths, problem), sums, episodes)
    truncation = radius**2 * newton.spread()
    queries = batches * _queries_per_length(problem)
    spent = spent.plus(queries, lengths[0]).plus(queries, lengths[1])
    return Differences(to_optimum, _beyond_chance(bias, truncation, objective.length, problem), truncation), spent


def _mean_of(weights: Array, sums: _Sums, episodes: Array) -> Estimate:
    """Of the combination of the two summed terms with these weights (2,)."""
    mean = (weights[:, None, None] * sums.first).sum(axis=0) / episodes
    square = (jnp.outer(weights, weights)[..., None, None] * sums.second).sum(axis=(0, 1)) / episodes
    return Estimate(mean, jnp.maximum(square - mean**2, 0) / (episodes - 1))


def _stiffening(rise: Array, lengths: Array) -> Array:
    """The cost's curvature at the other length, as a multiple of that at this one.

    Noise adds curvature at every step. Unless that is allowed for, the way to the optimum passes for a bias.
    """
    at_most = lengths[1].astype(rise.dtype) / lengths[0].astype(rise.dtype)
    measured = jnp.nan_to_num(rise[1] / rise[0], nan=1)
    return jnp.clip(measured, jnp.minimum(at_most, 1), jnp.maximum(at_most, 1))


def other_length(length: Array, problem: Description) -> Array:
    """Twice the length, as far as the plant allows; or a shorter one, if it allows little more."""
    longer = jnp.minimum(2 * length, min(problem.max_steps, 2 * longest_rollout(problem)))
    margin = jnp.maximum(length // tuning.LEAST_LENGTH_CHANGE, 1)
    return jnp.where(longer >= length + margin, longer, jnp.maximum(length - margin, 1))


def _extrapolation(lengths: Array, problem: Description) -> Array:
    """From the shift between two lengths to the bias at the first. Under noise that falls as 1 / length."""
    length, other = lengths.astype(problem.dtype)
    return other / (other - length) * (1.0 if problem.noisy else tuning.NOISE_FREE_BIAS_SHARE)


def _queries_per_length(problem: Description) -> int:
    return (2 * problem.m * problem.n + problem.noisy) * tuning.EPISODES


def by_own_gradients(iterate: Iterate, steps: Array, to_gain: Array, dual: Axes, newton: Newton) -> Estimate:
    """The way to the optimum from the stage's first gain plus `to_gain`, by a Newton step from its mean gain."""
    count = iterate.drift.size

    def step(gradient: Array) -> Array:
        return newton.step(newton.axes.gradient_in_z(dual.change(count * gradient / steps)))

    mean_drift = (iterate.drift_sum - iterate.drift) / steps  # where the gradients were taken
    responses = jax.vmap(step)(jnp.eye(count, dtype=steps.dtype).reshape(count, *to_gain.shape))
    variance = (responses**2 * iterate.square_sum.reshape(count, 1, 1)).sum(axis=0)
    return Estimate(newton.centred(mean_drift - to_gain) + step(iterate.gradient_sum), variance)


def whole_error(differences: Differences, own: Estimate) -> Array:
    """(m, n) the standard error of the gain. It is infinite if a cost overflowed."""
    measured = differences.to_optimum
    weight = jnp.nan_to_num(measured.variance / (measured.variance + own.variance))
    miss = measured.mean + weight * (own.mean - measured.mean)
    variance = (1 - weight) * measured.variance
    error = jnp.sqrt(miss**2 + variance + differences.bias**2 + differences.truncation**2)
    return jnp.where(jnp.isnan(error), jnp.inf, error)


def _beyond_chance(bias: Estimate, truncation: Array, length: Array, problem: Description) -> Array:
    """(m, n) the part of its size that chance and the differences' own error cannot explain."""
    under_noise = jnp.where(length >= longest_rollout(problem), tuning.BIAS_ERRORS_AT_LIMIT, tuning.BIAS_ERRORS)
    errors = under_noise if problem.noisy else tuning.NOISE_FREE_BIAS_ERRORS
    return jnp.nan_to_num(jnp.maximum(jnp.abs(bias.mean) - errors * jnp.sqrt(bias.variance) - truncation, 0))
