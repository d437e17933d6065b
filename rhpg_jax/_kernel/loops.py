"""The loops of `_protocols.loops`, in the forms that suit the kernel."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from rhpg_jax._core.types import PyTree
from rhpg_jax._kernel.choice import Kernel, refuse_or_log
from rhpg_jax._kernel.operations.ahead import ahead
from rhpg_jax._protocols.loops import Carry, Loops, Recursion

T = TypeVar("T")


class InsideKernel(Loops):
    """For code that is being fused: step by step and sample by sample, as nothing there gains from whole arrays."""

    def steps(self, recursion: Recursion[Carry], first: Array, carry: Carry) -> tuple[Array, Carry]:
        def unfinished(state: tuple[Array, Carry]) -> Array:
            return (state[0] < self.block) & recursion.unfinished(first + state[0], state[1])

        def take_step(state: tuple[Array, Carry]) -> tuple[Array, Carry]:
            taken, carry = state
            return taken + 1, recursion.update(first + taken, carry, _mean_sample(recursion, first, taken, carry))

        taken, carry = lax.while_loop(unfinished, take_step, (jnp.int32(0), carry))
        return first + taken, carry


def _mean_sample(recursion: Recursion[Carry], first: Array, taken: Array, carry: Carry) -> PyTree:
    """Of step `first + taken`."""
    batch = jnp.int32(recursion.batch)

    @ahead
    def draw(count: Array) -> PyTree:
        """The numbers of the block's sample `count`."""
        return recursion.draw(first + lax.div(count, batch), lax.rem(count, batch))

    @jax.jit
    def sample(member: Array) -> PyTree:
        return recursion.sample(carry, draw(taken * batch + member))

    if recursion.batch == 1:
        return sample(jnp.int32(0))
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(sample, jnp.int32(0)))
    total = lax.fori_loop(
        jnp.int32(0), batch, lambda member, total: jax.tree.map(jnp.add, total, sample(member)), zeros
    )
    return jax.tree.map(lambda leaf: leaf / recursion.batch, total)


@dataclasses.dataclass(frozen=True)
class AroundKernel(Loops):
    """For code that is not fused itself. It notes, while it is traced, whether it called the kernel."""

    kernel: Kernel
    fuses_maps: bool
    _calls: list[bool] = dataclasses.field(default_factory=list)

    def either(self, fused: Callable[[], T], plain: Callable[[], T]) -> T:
        result, may_be_fused = self.kernel.either(fused, plain)
        self._calls.append(may_be_fused)
        return result

    def map(self, function: Callable[..., PyTree], *arrays: Array) -> PyTree:
        """A kernel whose runs are the rows."""
        if not self.fuses_maps:
            return super().map(function, *arrays)
        function = jax.jit(function)  # so that it is traced once

        def one_row(*row: Array) -> PyTree:
            start: tuple[PyTree, PyTree] = (True, jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *row)))
            return self.kernel.while_loop(lambda state: state[0], lambda _: (False, function(*row)), start)[1]

        return self.either(
            functools.partial(jax.vmap(one_row), *arrays), functools.partial(jax.vmap(function), *arrays)
        )

    def were_fused(self) -> Array:
        if not self._calls:
            refuse_or_log("this method has no loop to fuse", self.kernel.required)
        return self.kernel.runs() if any(self._calls) else jnp.array(False)
