"""A quadratic in x0, learnt online, to subtract from each cost."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._methods.rhpg import tuning
from rhpg_jax._numerics.linalg import diagonal, dot, quadratic_form


class Baseline(NamedTuple):
    """y'Wy + constant, with y = x0 / units. Fitted by normalised least mean squares, O(n^2) a query."""

    weights: Array  # (n, n)
    constant: Array
    units: Array  # (n,)

    @classmethod
    def zero(cls, moment: Array) -> "Baseline":
        """For initial states whose mean x0 x0' is `moment` (n, n)."""
        return cls(jnp.zeros_like(moment), jnp.zeros((), moment.dtype), jnp.sqrt(diagonal(moment)))

    def predict(self, x0: Array) -> Array:
        return quadratic_form(self.weights, x0 / self.units) + self.constant

    def correction(self, x0: Array, residual: Array) -> tuple[Array, Array]:
        """What to add to the weights and the constant, after the cost of x0 exceeded the prediction by `residual`."""
        y = x0 / self.units
        share = tuning.BASELINE_RATE * residual / (1 + dot(y, y) ** 2)
        return jnp.outer(share * y, y), share

    def corrected(self, weights: Array, constant: Array) -> "Baseline":
        return self._replace(weights=self.weights + weights, constant=self.constant + constant)
