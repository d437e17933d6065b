"""Coordinates for changes of the gain, in which the cost is about equally curved in every direction.

Near the optimum the cost's Hessian is a Kronecker product, (R + B'PB) (x) E[sum of x x']. So one change of basis for
the inputs and one for the states are enough to undo any correlation between the entries of the gain.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rhpg_jax._methods.common.quadratic import uncentred
from rhpg_jax._methods.policy_gradient import tuning
from rhpg_jax._numerics.factorizations import eigh, inverse
from rhpg_jax._numerics.linalg import all_finite, matmul
from rhpg_jax._protocols.description import Description


class Axes(NamedTuple):
    """The coordinates z (m, n) stand for the change inputs @ (units * z) @ states."""

    inputs: Array  # (m, m)
    units: Array  # (m, n)
    states: Array  # (n, n)

    @classmethod
    def plain(cls, unit: ArrayLike, centre: Array, problem: Description) -> "Axes":
        """The gain's own entries in one unit, for an x that is counted from `centre` (n,)."""
        m, n, dtype = problem.m, problem.n, problem.dtype
        states = uncentred(jnp.eye(n, dtype=dtype), centre, problem)
        return cls(jnp.eye(m, dtype=dtype), jnp.full((m, n), unit, dtype), states)

    def change(self, z: Array) -> Array:
        return matmul(matmul(self.inputs, self.units * z), self.states)

    def dual(self) -> "Axes":
        """Their `change` turns a gradient in z into the gradient in the gain."""
        return Axes(inverse(self.inputs).T, 1 / self.units, inverse(self.states).T)

    def gradient_in_z(self, gradient_in_gain: Array) -> Array:
        return matmul(matmul(self.inputs.T, gradient_in_gain), self.states.T) * self.units

    def smallest_unit(self, plain: "Axes") -> Array:
        """Of the entries of the gain, taken one at a time in `plain` axes."""
        inputs, states = inverse(self.inputs), matmul(plain.states, inverse(self.states))
        return 1 / jnp.sqrt(matmul(matmul(inputs.T**2, self.units**-2), states.T**2).max())

    def decorrelated(self, of_inputs: Array, of_states: Array) -> "Axes":
        """Axes without these correlations, (m, m) and (n, n), between the rows of z and between its columns."""
        rows, columns = self.units[:, 0], self.units[0]
        inputs = matmul(self.inputs, _whitening(of_inputs) * rows[:, None] / rows[None])
        states = matmul(_whitening(of_states) * columns[None] / columns[:, None], self.states)
        return Axes(inputs, self.units, states)


def is_weak(correlation: Array) -> Array:
    """Whether it leaves some direction less curvature than chance would."""
    return eigh(correlation)[0].min() < tuning.WEAK_CURVATURE


def _whitening(correlation: Array) -> Array:
    """Its inverse square root; or the identity unless it `is_weak`."""
    eigenvalues, vectors = eigh(correlation)
    stretch = jnp.maximum(jnp.abs(eigenvalues), tuning.LEAST_RESOLVED_CURVATURE) ** -0.5
    root = matmul(vectors * stretch[None], vectors.T)
    return jnp.where(is_weak(correlation) & all_finite(root), root, jnp.eye(len(root), dtype=root.dtype))
