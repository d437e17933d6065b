"""A quadratic in x0, learnt online, to subtract from each cost."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rhpg_jax._core.linalg import diagonal, dot, quadratic_form

_LEARNING_RATE = 0.5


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

    def learn(self, x0: Array, residuals: Array) -> "Baseline":
        """Move towards the costs of x0 (k, n), which exceeded the prediction by `residuals` (k,)."""
        y = x0 / self.units[None]
        shares = _LEARNING_RATE * residuals / (1 + jax.vmap(dot)(y, y) ** 2)
        return self._replace(
            weights=self.weights + (shares[:, None, None] * y[:, :, None] * y[:, None, :]).mean(axis=0),
            constant=self.constant + shares.mean(),
        )
