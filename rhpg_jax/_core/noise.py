"""Counter-based random numbers: each is a pure function of a key and its place.

No state is carried from step to step, so a run's noise does not depend on the block size, on its
neighbours or on the device. The hash is JAX's Threefry-2x32, written out because JAX's own lowers to
a loop that does not fuse on CPU.
"""

import functools
import math
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_SHIFT, _CENTRE = 4.0, 3.0  # make the normal quantile smooth in `depth`, and centre `depth`


@jax.jit
def threefry(key0: Array, key1: Array, word0: Array, word1: Array) -> tuple[Array, Array]:
    """Hash two uint32 words under a two-word key, elementwise."""
    keys = (key0, key1, key0 ^ key1 ^ _PARITY)
    # Kept apart from the words: XLA's simplifier otherwise reorders these sums in circles.
    injections = lax.optimization_barrier([keys[(k + 1) % 3] + np.uint32(k) for k in range(1, 6)])
    # Operators would take three times as long to trace.
    word0, word1 = lax.add(word0, key0), lax.add(word1, key1)
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            word0 = lax.add(word0, word1)
            left, right = lax.shift_left(word1, np.uint32(bits)), lax.shift_right_logical(word1, np.uint32(32 - bits))
            word1 = lax.bitwise_xor(lax.bitwise_or(left, right), word0)
        word0, word1 = lax.add(word0, keys[(group + 1) % 3]), lax.add(word1, injections[group])
    return word0, word1


class Noise(NamedTuple):
    """A place in a random stream. Like a JAX key, one place always gives the same numbers."""

    key0: Array
    key1: Array
    step: Array
    member: Array  # of a minibatch

    @classmethod
    def start(cls, key0: Array, key1: Array) -> "Noise":
        return cls(key0, key1, jnp.uint32(0), jnp.uint32(0))

    def at(self, step: Any, member: Any = 0) -> "Noise":
        place = self._replace(step=jnp.asarray(step, jnp.uint32), member=jnp.asarray(member, jnp.uint32))
        # Or XLA compiles a dozen kernels to hoist the keys' share of the hash out of the caller's loop.
        return lax.optimization_barrier(place)

    def channel(self, number: int) -> "Noise":
        """An independent stream, for free. Channel numbers add up when nested."""
        return self._replace(key1=self.key1 + np.uint32(number))

    def branch(self) -> "Noise":
        """The start of a stream of this place's own."""
        return Noise.start(*threefry(*self))

    def key(self) -> Array:
        """A JAX key of this place's own."""
        return jax.random.wrap_key_data(jnp.stack(threefry(*self)), impl="threefry2x32")

    def uniform(self, shape: tuple[int, ...], dtype: Any) -> Array:
        """Uniform numbers with mean 0 and variance 1."""
        return self._within_one(shape, dtype) * math.sqrt(3)

    def normal(self, shape: tuple[int, ...], dtype: Any) -> Array:
        """Standard normal numbers."""
        return normal_quantile(self._within_one(shape, dtype))

    def _within_one(self, shape: tuple[int, ...], dtype: Any) -> Array:
        """Uniform on a grid in (-1, 1) that is symmetric about 0."""
        size = math.prod(shape)
        slots = self.member * np.uint32(size) + jnp.arange(size, dtype=jnp.uint32)
        high, low = threefry(self.key0, self.key1, self.step, slots)
        # The top bits make an odd integer, so the result is exact and never -1, 0 or 1.
        if dtype == jnp.float64:
            odd = (high.astype(jnp.int32).astype(jnp.int64) << 21) | (low >> np.uint32(11)).astype(jnp.int64) | 1
        else:
            odd = (high.astype(jnp.int32) >> 8) | 1
        return odd.astype(dtype).reshape(shape) * jnp.finfo(dtype).eps


def normal_quantile(u: Array) -> Array:
    """sqrt(2) erfinv(u) for |u| < 1. In float32 one polynomial takes a third of the time of `erf_inv`."""
    if u.dtype == jnp.float64:
        return math.sqrt(2) * lax.erf_inv(u)
    depth = jnp.sqrt(_SHIFT - jnp.log((1 - u) * (1 + u))) - _CENTRE
    ratio = jnp.zeros_like(u)
    for coefficient in _quantile_polynomial():
        ratio = ratio * depth + coefficient
    return u * ratio


@functools.cache
def _quantile_polynomial() -> list[float]:
    """Coefficients, highest first, of sqrt(2) erfinv(u) / u in the `depth` of `normal_quantile`."""
    quantile = np.vectorize(NormalDist().inv_cdf)

    def ratio(depth: np.ndarray) -> np.ndarray:
        u = np.sqrt(-np.expm1(_SHIFT - (depth + _CENTRE) ** 2))
        return quantile((1 + u) / 2) / u

    reach = np.sqrt([_SHIFT, _SHIFT + 16]) - _CENTRE  # 1 - u^2 >= 2^-22 > e^-16 in float32
    series = np.polynomial.Chebyshev.interpolate(ratio, 12, domain=reach)
    return series.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()
