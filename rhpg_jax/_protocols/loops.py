"""The two loops in which nearly all time is spent. Methods say what to repeat; the solver chooses how it runs."""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from rhpg_jax._core.pytree import select

Carry = TypeVar("Carry")

# A block is a power of two up to this many steps. What a method does only at multiples of it is the same for all.
LONGEST_BLOCK = 128


class Recursion(NamedTuple, Generic[Carry]):
    """Step i moves a carry by the mean of `batch` random samples."""

    unfinished: Callable[[Array, Carry], Array]  # (i, carry) -> whether to take step i
    draw: Callable[[Array, Array], Any]  # (i, member of the batch) -> random numbers
    sample: Callable[[Carry, Any], Any]  # (carry, random numbers) -> a pytree of floats
    update: Callable[[Array, Carry, Any], Carry]  # (i, carry, mean sample) -> carry
    batch: int


@dataclasses.dataclass(frozen=True)
class Loops:
    """Both loops as operations on whole arrays."""

    block: int  # the most steps in one call of `steps`
    unroll: int

    def steps(self, recursion: Recursion[Carry], first: Array, carry: Carry) -> tuple[Array, Carry]:
        """Take a block of steps from step `first` on, while unfinished. Returns the next step's number too."""

        def take_step(state: tuple[Array, Carry], drawn: Any) -> tuple[tuple[Array, Carry], None]:
            i, carry = state
            samples = jax.vmap(recursion.sample, (None, 0))(carry, drawn)
            moved = recursion.update(i, carry, jax.tree.map(lambda leaf: leaf.mean(axis=0), samples))
            return select(recursion.unfinished(i, carry), (i + 1, moved), state), None

        steps, members = first + jnp.arange(self.block, dtype=jnp.int32), jnp.arange(recursion.batch, dtype=jnp.int32)
        draws = jax.vmap(jax.vmap(recursion.draw, (None, 0)), (0, None))(steps, members)
        return lax.scan(take_step, (first, carry), draws, unroll=self.unroll)[0]

    def map(self, function: Callable[..., Any], *arrays: Array) -> Any:
        """`function` on each row of the arrays, as `vmap` would."""
        return jax.vmap(function)(*arrays)

    def were_fused(self) -> Array:
        """Whether the loops so far were compiled to a kernel instead."""
        return jnp.array(False)
