"""A small loop that uses a little of everything, as a kernel and in plain XLA."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpg_jax._kernel.primitive import Backend, fused_while
from rhpg_jax._numerics.random_stream import RandomStream

_RUNS = 69  # fills several vectors of a CPU, or warps of a GPU, and part of another

_State = tuple[Array, Array, Array]  # a count, two numbers and a flag
_WhileLoop = Callable[[Callable[[_State], Array], Callable[[_State], _State], _State], _State]


def compare_with_xla(backend: Backend, device: jax.Device) -> None:
    """Raises if the kernel fails or disagrees on this device."""
    inputs = jax.device_put((np.linspace(0, 1, 7, dtype=np.float32), np.arange(_RUNS, dtype=np.int32)), device)

    def on_all_runs(while_loop: _WhileLoop) -> _State:
        return jax.device_get(jax.jit(jax.vmap(functools.partial(_random_walk, while_loop), (None, 0)))(*inputs))

    fused = on_all_runs(functools.partial(fused_while, choose_backend=lambda _: backend))
    for ours, theirs in zip(fused, on_all_runs(lax.while_loop), strict=True):
        if not np.allclose(ours, theirs, rtol=1e-4, atol=1e-4):
            raise ArithmeticError("the two gave different numbers")


def _random_walk(while_loop: _WhileLoop, table: Array, run: Array) -> _State:
    """Run k takes k steps, so that the runs end at different times."""

    def step(state: _State) -> _State:
        count, x, odd = state
        noise = RandomStream.start(run.astype(jnp.uint32), jnp.uint32(1)).at(count).normal((2,), jnp.float32)
        x = lax.fori_loop(0, count % 3, lambda _, x: 0.5 * jnp.sin(x[::-1]), x)
        return count + 1, 0.5 * x + table[count % len(table)] * noise, ~odd

    return while_loop(lambda state: state[0] < run, step, (jnp.int32(0), jnp.ones(2, jnp.float32), jnp.array(False)))
