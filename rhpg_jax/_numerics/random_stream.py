"""Counter-based random numbers: each is a pure function of a key and its place.

No state is carried from step to step, so a run's numbers do not depend on the block size, on its neighbours or on
the device. The hash is Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011).
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from rhpg_jax._numerics.quantile import normal_quantile

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_KEY_ROUNDS = 20  # its authors' default, and JAX's
_NUMBER_ROUNDS = 13  # the fewest with which its authors pass TestU01's BigCrush


@functools.partial(jax.jit, static_argnames="rounds")
def threefry(key0: Array, key1: Array, word0: Array, word1: Array, rounds: int = _KEY_ROUNDS) -> tuple[Array, Array]:
    """Hash two uint32 words under a two-word key, elementwise."""
    keys = (key0, key1, key0 ^ key1 ^ _PARITY)
    # Kept apart from the words: the compiler otherwise reorders these sums in circles.
    injections = lax.optimization_barrier([keys[(k + 1) % 3] + np.uint32(k) for k in range(rounds // 4 + 1)])
    # Operators would take three times as long to trace.
    word0, word1 = lax.add(word0, key0), lax.add(word1, key1)
    for done in range(1, rounds + 1):
        bits = _ROTATIONS[(done - 1) % 8]
        word0 = lax.add(word0, word1)
        left, right = lax.shift_left(word1, np.uint32(bits)), lax.shift_right_logical(word1, np.uint32(32 - bits))
        word1 = lax.bitwise_xor(lax.bitwise_or(left, right), word0)
        if done % 4 == 0:
            word0, word1 = lax.add(word0, keys[done // 4 % 3]), lax.add(word1, injections[done // 4])
    return word0, word1


class RandomStream(NamedTuple):
    """A place in a random stream. Like a JAX key, one place always gives the same numbers."""

    key0: Array
    key1: Array
    step: Array
    member: Array  # of a minibatch

    @classmethod
    def start(cls, key0: Array, key1: Array) -> "RandomStream":
        return cls(key0, key1, jnp.uint32(0), jnp.uint32(0))

    def at(self, step: ArrayLike, member: ArrayLike = 0) -> "RandomStream":
        return self._replace(step=jnp.asarray(step, jnp.uint32), member=jnp.asarray(member, jnp.uint32))

    def channel(self, number: int) -> "RandomStream":
        """An independent stream, for free. Channel numbers add up when nested."""
        return self._replace(key1=self.key1 + np.uint32(number))

    def branch(self) -> "RandomStream":
        """The start of a stream of this place's own."""
        return RandomStream.start(*threefry(*self))

    def key(self) -> Array:
        """A JAX key of this place's own."""
        return jax.random.wrap_key_data(jnp.stack(threefry(*self)), impl="threefry2x32")

    def uniform(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """Uniform numbers with mean 0 and variance 1."""
        odd, grid = self._odd_integers(0, math.prod(shape), dtype)
        return odd.reshape(shape) * (grid * math.sqrt(3))

    def normal(self, shape: tuple[int, ...], dtype: DTypeLike, skip: int = 0) -> Array:
        """Standard normal numbers, independent of the first `skip` numbers of any kind drawn here."""
        odd, grid = self._odd_integers(skip, math.prod(shape), dtype)
        return normal_quantile(odd.reshape(shape) * grid)

    def _odd_integers(self, skip: int, size: int, dtype: DTypeLike) -> tuple[Array, float]:
        """(size,) floats, and the factor that makes them uniform in (-1, 1): symmetric, and never -1, 0 or 1."""
        per_hash = 1 if dtype == jnp.float64 else 2
        # Counted down from the top, so that numbers share no hash with a key or a branch.
        slots = ~np.arange(skip // per_hash, math.ceil((skip + size) / per_hash), dtype=np.uint32)
        high, low = threefry(self.key0 + self.member, self.key1, self.step, slots, _NUMBER_ROUNDS)
        if dtype == jnp.float64:
            odd = (high.astype(jnp.int32).astype(jnp.int64) << 21) | (low >> np.uint32(11)).astype(jnp.int64) | 1
        else:
            words = jnp.stack([high, low], axis=1).ravel()[skip % 2 :][:size]
            odd = (words.astype(jnp.int32) >> 8) | 1
        return odd.astype(dtype), float(jnp.finfo(dtype).eps)


def key_words(key: Array) -> Array:
    """Two uint32 words from one JAX key of any kind, typed or raw."""
    if getattr(key, "dtype", None) == np.uint32 and key.shape in [(2,), (4,)]:
        words = key
    elif not (hasattr(key, "dtype") and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)):
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), but it is {key!r:.60}.")
    elif key.shape:
        raise ValueError(f"key must be one key, but it has shape {key.shape}: use runs= or jax.vmap.")
    else:
        words = jax.random.key_data(key)
    # No sampler is called here: under vmap, those of an rbg key do not follow from that key alone.
    return words if len(words) == 2 else jnp.stack(threefry(*jnp.resize(words, (4,))))
