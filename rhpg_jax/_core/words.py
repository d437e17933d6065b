"""Pytrees as flat 32-bit words, the form in which numbers cross a callback: no precision setting can round them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from rhpg_jax._core.types import AnyArray, PyTree


def _stored_as(dtype: DTypeLike) -> np.dtype:
    return np.dtype(np.uint32 if dtype == np.bool_ else dtype)


def pack(tree: PyTree) -> Array:
    """In compiled code."""
    leaves = (jnp.asarray(leaf, _stored_as(jnp.result_type(leaf))) for leaf in jax.tree.leaves(tree))
    return jnp.concatenate([lax.bitcast_convert_type(leaf, np.uint32).ravel() for leaf in leaves])


def to_words(tree: PyTree, shapes: PyTree) -> np.ndarray:
    """On the host, with each leaf in the type that `shapes` gives it."""
    pairs = zip(jax.tree.leaves(tree), jax.tree.leaves(shapes), strict=True)
    with np.errstate(over="ignore"):
        return np.concatenate(
            [np.asarray(leaf).astype(_stored_as(s.dtype)).ravel().view(np.uint32) for leaf, s in pairs]
        )


def from_words(words: AnyArray, shapes: PyTree) -> PyTree:
    """For NumPy's arrays and JAX's alike."""
    leaves, start = [], 0
    for shape in jax.tree.leaves(shapes):
        stored = _stored_as(shape.dtype)
        end = start + math.prod(shape.shape) * stored.itemsize // 4
        leaves.append(words[start:end].view(stored).astype(shape.dtype).reshape(shape.shape))
        start = end
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)
