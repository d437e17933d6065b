"""A quadratic in x0, learnt online, to subtract from each cost."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rhpg_jax._core.linalg import dot, quadratic_form
from rhpg_jax._methods.base import Sizes

_LEARNING_RATE = 0.5


class Baseline(NamedTuple):
    """y'Wy + constant, with y = x0 / units. Fitted by normalised least mean squares, O(n^2) a query."""

    weights: Array  # (n, n)
    constant: Array
    units: Array  # (n,)

    @classmethod
    def zero(cls, sizes: Sizes, moment: Array | None) -> "Baseline":
        units = jnp.ones(sizes.n, sizes.dtype) if moment is None else jnp.sqrt(jnp.diag(moment))
        return cls(jnp.zeros((sizes.n, sizes.n), sizes.dtype), jnp.zeros((), sizes.dtype), units)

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
