"""The cost's Hessian, from second differences along each axis and along pairs of them."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpg_jax._methods.policy_gradient import tuning
from rhpg_jax._methods.policy_gradient.axes import Axes
from rhpg_jax._methods.policy_gradient.measurements import Objective, Sample, costs_of
from rhpg_jax._methods.policy_gradient.scales import Scales
from rhpg_jax._numerics.factorizations import eigh
from rhpg_jax._numerics.linalg import matmul
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.method import Stage


class Curvature(NamedTuple):
    """In the coordinates z of some `Axes`, and as a share of the cost's level."""

    diagonal: Array  # (m, n) of the Hessian
    of_inputs: Array  # (m, m) the correlation between rows of z
    of_states: Array  # (n, n) and between columns

    @classmethod
    def as_units_say(cls, problem: Description) -> "Curvature":
        m, n, dtype = problem.m, problem.n, problem.dtype
        return cls(jnp.ones((m, n), dtype), jnp.eye(m, dtype=dtype), jnp.eye(n, dtype=dtype))

    def newton_step(self, gradient: Array) -> Array:
        """(m, n) the z at which a quadratic with this gradient at 0 is least."""
        scale = jnp.sqrt(self.diagonal)
        left, right = _inverse_of_size(self.of_inputs), _inverse_of_size(self.of_states)
        return -matmul(matmul(left, gradient / scale), right) / scale


def curvature_queries(problem: Description) -> int:
    return _episodes(problem) * (1 + 2 * (problem.m * problem.n + _pairs(problem.m) + _pairs(problem.n)))


def measure_curvature(stage: Stage, gain: Array, objective: Objective, scales: Scales, axes: Axes) -> Curvature:
    """It takes `curvature_queries`. Rows are paired in the first column, and columns in the first row."""
    problem, m, n = stage.problem, stage.problem.m, stage.problem.n
    size = jnp.sqrt(jnp.maximum(tuning.CURVATURE_RISE, tuning.RISE_PER_REPLAY_NOISE * scales.replay_noise))
    entries = np.eye(m * n, dtype=problem.dtype).reshape(m, n, m, n)
    pairs = [a + b for line in (entries[:, 0], entries[0]) for a, b in itertools.combinations(line, 2)]
    moves = np.array([*entries.reshape(-1, m, n), *pairs])

    def costs(z: Array) -> Array:
        return costs_of(stage, gain + axes.change(size * z), objective, Sample.CURVATURE, _episodes(problem))

    signed = jnp.concatenate([np.zeros_like(moves[:1]), moves, -moves])
    found = lax.map(costs, signed) if len(signed) > tuning.MOVES_AT_ONCE else jax.vmap(costs)(signed)
    rises = (found[1:] - found[:1]).mean(axis=1).reshape(2, -1).sum(axis=0) / (size**2 * scales.level)
    diagonal, of_rows, of_columns = jnp.split(rises, [m * n, m * n + _pairs(m)])
    diagonal = diagonal.reshape(m, n)
    return Curvature(jnp.abs(diagonal), _correlation(diagonal[:, 0], of_rows), _correlation(diagonal[0], of_columns))


def _correlation(alone: Array, paired: Array) -> Array:
    """(k, k) from the second differences along each of k axes, and along the sum of each two."""
    first, second = np.triu_indices(len(alone), 1)
    mixed = (paired - alone[first] - alone[second]) / 2
    correlations = jnp.clip(mixed / jnp.sqrt(jnp.abs(alone[first] * alone[second])), -1, 1)
    upper = jnp.zeros((len(alone), len(alone)), alone.dtype).at[first, second].set(correlations)
    return jnp.eye(len(alone), dtype=alone.dtype) + upper + upper.T


def _inverse_of_size(correlation: Array) -> Array:
    """Far from the optimum the cost may curve down. The size of a curvature still tells how far there is to go."""
    eigenvalues, vectors = eigh(correlation)
    sizes = jnp.maximum(jnp.abs(eigenvalues), jnp.finfo(correlation.dtype).eps)
    return matmul(vectors / sizes[None], vectors.T)


def _episodes(problem: Description) -> int:
    return max(tuning.EPISODES, tuning.EPISODES_PER_STATE * problem.n)


def _pairs(count: int) -> int:
    return count * (count - 1) // 2
