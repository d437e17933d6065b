"""Episodes under a `Compensator`, a feedback law with a memory: in JAX, and in plain Python."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from rhpg_jax._core.types import PyTree
from rhpg_jax._numerics.linalg import matmul
from rhpg_jax._problems.rollout import Plant
from rhpg_jax._protocols.oracle import Compensator, Recording


def _close_loop(
    plant: Plant, law: Compensator, state: PyTree, memory: Array, offset: Array, time: Array
) -> tuple[PyTree, Array, Array, Array]:
    """One step: the next state, the next memory, the input and the cost."""
    known = jnp.concatenate([memory, plant.observe(state), jnp.ones(1, memory.dtype)])
    u = matmul(law.output, known) + offset
    state, cost = plant.step(state, u, time)
    return state, law.update @ jnp.concatenate([known, u]), u, cost


def record(plant: Plant, law: Compensator, offsets: Array, steps: Array, reach: Array) -> Recording:
    """See `Problem._record`. It takes only as long as the episode does."""
    x0, (longest, m) = plant.observe(plant.start), offsets.shape
    n = len(x0)

    def going(carry: tuple[PyTree, Array, Array, Array]) -> Array:
        state, _, _, time = carry
        return (time < steps) & ((time == 0) | ~(jnp.abs(plant.observe(state)) > reach).any())

    def step(carry: tuple[PyTree, Array, Array, Array]) -> tuple[PyTree, Array, Array, Array]:
        state, memory, rows, time = carry
        state, memory, u, cost = _close_loop(plant, law, state, memory, offsets[time], time)
        return state, memory, rows.at[time].set(jnp.hstack([plant.observe(state), u, cost])), time + 1

    start = plant.start, jnp.zeros(len(law.update), x0.dtype), jnp.zeros((longest, n + m + 1), x0.dtype), jnp.int32(0)
    state, _, rows, taken = lax.while_loop(going, step, start)
    states, inputs, costs = jnp.concatenate([x0[None], rows[:, :n]]), rows[:, n:-1], rows[:, -1]
    return Recording(states, inputs, costs, costs.sum() + plant.terminal(state), taken, jnp.array(False))


def closed_loop_matrix(plant: Plant, law: Compensator) -> Array:
    """The matrix that takes the state and the memory one step on, for a plant that is known to be linear."""
    dtype = law.update.dtype
    start, unravel = ravel_pytree((plant.start, jnp.zeros(len(law.update), dtype)))

    def step(flat: Array) -> Array:
        state, memory = unravel(flat)
        after = _close_loop(plant, law, state, memory, jnp.zeros(len(law.output), dtype), jnp.int32(0))
        return ravel_pytree(after[:2])[0]

    return jax.jacfwd(step)(start)


class CompensatedPolicy:
    """The same law as a `Policy`, for a plant in plain Python."""

    def __init__(self, law: Compensator, offsets: np.ndarray, reach: np.ndarray) -> None:
        self.output, self.update = np.asarray(law.output, float), np.asarray(law.update, float)
        self.offsets, self.reach = offsets, reach
        self.memory = np.zeros(len(self.update))
        self.time, self.satisfied = 0, False

    def __call__(self, x: np.ndarray) -> np.ndarray:
        self.satisfied = self.time > 0 and bool((np.abs(x) > self.reach).any())
        known = np.concatenate([self.memory, x, [1.0]])
        with np.errstate(all="ignore"):  # an episode that overflows is cut short afterwards
            u = self.output @ known + self.offsets[self.time]
            self.memory = self.update @ np.concatenate([known, u])
        self.time += 1
        return u
