"""Counter-based random numbers: each is a pure function of a key and its place.

No state is carried from step to step, so a run's noise does not depend on the block size, on its
neighbours or on the device. The hash is JAX's Threefry-2x32, written out because JAX's own lowers to
a loop that does not fuse on CPU.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpg_jax._core.fusion import computed_once
from rhpg_jax._core.quantile import normal_quantile

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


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
        size = math.prod(shape)
        u = self._pair(dtype)[0] if size == 1 else self._within_one(size, dtype)
        return u.reshape(shape) * math.sqrt(3)

    def normal(self, shape: tuple[int, ...], dtype: Any) -> Array:
        """Standard normal numbers."""
        size = math.prod(shape)
        # Two kernels, as a CPU can overlap the iterations of a short loop but not of a long one.
        u = self._pair(dtype)[0] if size == 1 else computed_once(self._within_one(size, dtype))
        return normal_quantile(u.reshape(shape))

    def spare_normal(self, dtype: Any) -> Array:
        """(1,) standard normal. If just one other number is drawn here, the two are independent and share a hash."""
        return normal_quantile(self._pair(dtype)[1:])

    def _pair(self, dtype: Any) -> Array:
        return computed_once(self._within_one(2, dtype))

    def _within_one(self, size: int, dtype: Any) -> Array:
        """(size,) uniform on a grid in (-1, 1) that is symmetric about 0."""
        # Two float32 numbers use both words of one hash. A longer row of pairs is slower, as XLA cannot vectorise it.
        paired = size == 2 and dtype != jnp.float64
        hashes = 1 if paired else size
        # Counted down from the top, so that numbers share no hash with a key or a branch.
        slots = ~(self.member * np.uint32(hashes) + jnp.arange(hashes, dtype=jnp.uint32))
        high, low = threefry(self.key0, self.key1, self.step, slots)
        if paired:
            high = jnp.where(jnp.arange(2) == 0, high, low)
        # The top bits make an odd integer, so the result is exact and never -1, 0 or 1.
        if dtype == jnp.float64:
            odd = (high.astype(jnp.int32).astype(jnp.int64) << 21) | (low >> np.uint32(11)).astype(jnp.int64) | 1
        else:
            odd = (high.astype(jnp.int32) >> 8) | 1
        return odd.astype(dtype) * jnp.finfo(dtype).eps
