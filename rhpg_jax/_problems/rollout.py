"""Episodes of a plant written in JAX, step by step."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rhpg_jax._core.pytree import select
from rhpg_jax._core.types import PyTree
from rhpg_jax._protocols.oracle import Recording
from rhpg_jax._protocols.problem import Tail, control


class Plant(NamedTuple):
    """One episode, ready to be stepped. Its state is any pytree."""

    start: PyTree
    observe: Callable[[PyTree], Array]  # state -> x (n,)
    step: Callable[[PyTree, Array, Array], tuple[PyTree, Array]]  # (state, u, time) -> the next state, this step's cost
    terminal: Callable[[PyTree], Array]  # state -> the cost of stopping there


# The state, the cost so far, the time, and the last x that the policy was shown, if a cost is to be added for it.
_Rollout = tuple[PyTree, Array, Array, Array | None]


def rollout(plant: Plant, tail: Tail, gain: Array, offset: Array, max_steps: int) -> tuple[Array, Array]:
    """x0, and the cost of u0 = control(gain, x0) + offset followed by the tail, cut off after `max_steps` steps."""

    def follow(carry: _Rollout, gain: Array) -> _Rollout:
        state, total, time, shown = carry
        x = plant.observe(state)
        state, cost = plant.step(state, control(gain, x), time)
        return state, total + (cost + per_step), time + 1, None if shown is None else x

    per_step = -0.0 if tail.added_cost is None else tail.added_cost.per_step  # unlike +0, adding -0 takes no work
    x0 = plant.observe(plant.start)
    state, cost = plant.step(plant.start, control(gain, x0) + offset, jnp.int32(0))
    start = (state, cost + per_step, jnp.int32(1), None if tail.added_cost is None else x0)
    state, total, _, shown = tail.fold(follow, start, max_steps - 1)
    total += plant.terminal(state)
    if tail.added_cost is not None and shown is not None:
        total += jnp.asarray(tail.added_cost.cost(shown))
    return x0, total


def hold(plant: Plant, gain: Array, steps: Array, discount: Array) -> tuple[Array, Array]:
    """See `Problem._hold`."""

    def follow(time: Array, carry: tuple[PyTree, Array, Array]) -> tuple[PyTree, Array, Array]:
        state, total, weight = carry
        state, cost = plant.step(state, control(gain, plant.observe(state)), time)
        return state, total + weight * cost, weight * discount

    start = plant.start, jnp.zeros_like(discount), jnp.ones_like(discount)
    state, total, weight = lax.fori_loop(jnp.int32(0), steps, follow, start)
    return plant.observe(plant.start), total + weight * plant.terminal(state)


def record(plant: Plant, gain: Array, offsets: Array, steps: Array, reach: Array) -> Recording:
    """See `Problem._record`."""
    x0 = plant.observe(plant.start)

    def step(
        carry: tuple[PyTree, Array, Array], offset: Array
    ) -> tuple[tuple[PyTree, Array, Array], tuple[Array, ...]]:
        state, x, time = carry
        going = (time < steps) & ((time == 0) | ~(jnp.abs(x) > reach).any())
        u = control(gain, x) + offset
        state, cost = plant.step(state, u, time)
        x = plant.observe(state)
        row = (x, u, cost)
        return select(going, (state, x, time + 1), carry), select(going, row, tuple(map(jnp.zeros_like, row)))

    (state, _, taken), (states, inputs, costs) = lax.scan(step, (plant.start, x0, jnp.int32(0)), offsets)
    total = costs.sum() + plant.terminal(state)
    return Recording(jnp.concatenate([x0[None], states]), inputs, costs, total, taken, jnp.array(False))
