"""A small loop that uses a little of everything, on both paths."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpg_jax._kernel.backends.gpu import THREADS
from rhpg_jax._kernel.primitive import fused_while
from rhpg_jax._numerics.random_stream import RandomStream

_RUNS = 2 * THREADS + 5  # the last block is not full


def compare_with_xla(device: Any) -> None:
    """Raises if the kernel fails or disagrees on this device."""

    def walk(loop: Any, table: Array, run: Array) -> Any:
        def step(state: Any) -> Any:
            count, x, odd = state
            shake = RandomStream.start(run.astype(jnp.uint32), jnp.uint32(1)).at(count).normal((2,), jnp.float32)
            x = lax.fori_loop(0, count % 3, lambda _, x: 0.5 * jnp.sin(x[::-1]), x)
            return count + 1, 0.5 * x + table[count % len(table)] * shake, ~odd

        return loop(lambda state: state[0] < run, step, (jnp.int32(0), jnp.ones(2, jnp.float32), jnp.array(False)))

    def on_all_runs(loop: Any) -> Any:
        table, runs = jax.device_put((np.linspace(0, 1, 7, dtype=np.float32), np.arange(_RUNS, dtype=np.int32)), device)
        return jax.device_get(jax.jit(jax.vmap(lambda *given: walk(loop, *given), (None, 0)))(table, runs))

    for fused, plain in zip(on_all_runs(fused_while), on_all_runs(lax.while_loop), strict=True):
        if not np.allclose(fused, plain, rtol=1e-4, atol=1e-4):
            raise ArithmeticError("the two gave different numbers")
