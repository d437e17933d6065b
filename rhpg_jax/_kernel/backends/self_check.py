"""A small loop that uses a little of everything, as a kernel and in plain XLA."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpg_jax._kernel.operations.ahead import ahead
from rhpg_jax._kernel.primitive import Backend, fused_while
from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._tracing.compiler_options import cpu_options

_RUNS = 69  # fills several vectors of a CPU, or warps of a GPU, and part of another
_WAYS_TO_DRAW = {"cpu": [False], "gpu": [False, True]}  # whether ahead, which gives each run a warp and not a thread

_State = tuple[Array, Array, Array]  # a count, two numbers and a flag
_WhileLoop = Callable[[Callable[[_State], Array], Callable[[_State], _State], _State], _State]


def compare_with_xla(backend: Backend, device: jax.Device) -> None:
    """Raises if the kernel fails or disagrees on this device."""
    inputs = jax.device_put((np.linspace(0, 1, 7, dtype=np.float32), np.arange(_RUNS, dtype=np.int32)), device)
    options = dict(cpu_options(optimize=False)) if device.platform == "cpu" else None

    def on_all_runs(while_loop: _WhileLoop, draws_ahead: bool) -> _State:
        walks = jax.vmap(functools.partial(_random_walk, while_loop, draws_ahead), (None, 0))
        return jax.device_get(jax.jit(walks, compiler_options=options)(*inputs))

    expected = on_all_runs(lax.while_loop, False)
    fused = functools.partial(fused_while, choose_backend=lambda _: backend)
    for draws_ahead in _WAYS_TO_DRAW[device.platform]:
        for ours, theirs in zip(on_all_runs(fused, draws_ahead), expected, strict=True):
            if not np.allclose(ours, theirs, rtol=1e-4, atol=1e-4):
                raise ArithmeticError("the two gave different numbers")


def _random_walk(while_loop: _WhileLoop, draws_ahead: bool, table: Array, run: Array) -> _State:
    """Run k takes k steps, so that the runs end at different times."""

    def draw(count: Array) -> Array:
        return RandomStream.start(run.astype(jnp.uint32), jnp.uint32(1)).at(count).normal((2,), jnp.float32)

    def step(state: _State) -> _State:
        count, x, odd = state
        noise = ahead(draw)(count) if draws_ahead else draw(count)
        x = lax.fori_loop(0, count % 3, lambda _, x: 0.5 * jnp.sin(x[::-1]), x)
        return count + 1, 0.5 * x + table[count % len(table)] * noise, ~odd

    return while_loop(lambda state: state[0] < run, step, (jnp.int32(0), jnp.ones(2, jnp.float32), jnp.array(False)))
