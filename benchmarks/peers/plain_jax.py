"""JAX as it is usually written: `vmap` of a `scan` that splits a key at each step, on one device."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks.workloads import Workload


def prepare(work: Workload) -> Callable[[], Any]:
    (n, m), H = work.B.shape, work.closed_form

    def cost(x: Array, u: Array, frozen: list[Array]) -> Array:
        if not work.stepwise:
            z = jnp.concatenate([x, u])
            return z @ H @ z
        total = x @ work.Q @ x + u @ work.R @ u
        x = work.A @ x + work.B @ u
        return total + (cost(x, -frozen[0] @ x, frozen[1:]) if frozen else x @ work.terminal @ x)

    def stage(key: Array, frozen: list[Array]) -> Array:
        def step(carry: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], None]:
            gain, key = carry
            key, for_x, for_eta = jax.random.split(key, 3)
            x, eta = jax.random.uniform(for_x, (n,), minval=-(3**0.5), maxval=3**0.5), jax.random.normal(for_eta, (m,))
            size = cost(x, work.sigma * eta - gain @ x, frozen) * work.rate / (i + work.theta) / work.sigma
            return (gain + size * jnp.outer(eta, x), key), None

        return jax.lax.scan(step, (jnp.zeros((m, n)), key), jnp.arange(work.steps))[0][0]

    @jax.jit
    @jax.vmap
    def learn(key: Array) -> Array:
        frozen: list[Array] = []
        for stage_key in jax.random.split(key, work.horizon):
            frozen = [stage(stage_key, frozen), *frozen]
        return frozen[0]

    return lambda: learn(jax.random.split(jax.random.key(0), work.runs))
