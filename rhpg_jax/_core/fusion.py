"""Steer XLA's fusion, which copies a chain of cheap operations into every kernel that uses its result."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def computed_once(tree: T) -> T:
    """The same numbers, but no floating-point array is computed again for a second use. A barrier does not do that.

    XLA never copies a division, so this divides by a one that only its code generator can see through.
    """

    def divide(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        positive = leaf > 0
        return leaf / (positive | ~positive).astype(leaf.dtype)

    return jax.tree.map(divide, tree)
