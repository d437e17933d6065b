"""A 64-bit count in two 32-bit words, for backends and modes without int64."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._core.pytree import is_traced


class Counter(NamedTuple):
    high: Any
    low: Any

    @classmethod
    def of(cls, total: Any) -> "Counter":
        total = np.asarray(total, np.int64)
        return cls((total >> 32).astype(np.uint32), total.astype(np.uint32))

    def add(self, amount: Array) -> "Counter":
        low = self.low + amount.astype(jnp.uint32)
        return Counter(self.high + (low < self.low).astype(jnp.uint32), low)

    def total(self) -> Any:
        """An exact NumPy int64; inside a JAX transformation, the widest float there is."""
        if is_traced(self):
            return self.high.astype(float) * 2.0**32 + self.low.astype(float)
        return (np.asarray(self.high, np.int64) << 32) + np.asarray(self.low, np.int64)
