"""Plays the episodes of a JAX plant by one program of their own, so that a physics engine is compiled only once."""

from collections.abc import Generator, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpg_jax._core.types import PyTree
from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._problems import compensated, tuning
from rhpg_jax._problems.compensated import CompensatedPolicy
from rhpg_jax._problems.host.trials import Schedule, Trajectory, Trial
from rhpg_jax._problems.rollout import Plant
from rhpg_jax._protocols.oracle import Compensator, Recording
from rhpg_jax._protocols.problem import control
from rhpg_jax._tracing.devices import default_devices


class JaxPlant(Protocol):
    """What is needed here of a `Stepwise` problem in JAX."""

    n: int
    m: int
    max_steps: int

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def _warm_up(self) -> int: ...

    def _draw(self, stream: RandomStream) -> PyTree: ...

    def _open(self, episode: PyTree, attempt: int) -> Plant: ...


_Carry = tuple[PyTree, Array, Array]  # the state, the rows so far, and the time


def play_apart(problem: JaxPlant, trials: Sequence[Trial]) -> Generator[tuple[int, Trajectory], None, None]:
    """A `Player` for a `Stepwise` problem in JAX."""
    for index, (seed, steps, policy, _) in enumerate(trials):
        if isinstance(policy, CompensatedPolicy):
            yield index, _play_compensated(problem, seed, steps, policy)
        else:
            assert isinstance(policy, Schedule)
            yield index, _play_schedule(problem, seed, steps, policy)


def _play_schedule(problem: JaxPlant, seed: int, steps: int, schedule: Schedule) -> Trajectory:
    n, m, dtype = problem.n, problem.m, problem.dtype
    gains = np.zeros((max(problem.max_steps, steps), m, n + 1), dtype)
    gains[:steps, :, : schedule.gains[0].shape[1]] = schedule.gains
    gains[: len(schedule.offsets), :, n] -= schedule.offsets[: len(gains)]
    reach = np.broadcast_to(np.inf if schedule.reach is None else schedule.reach, n).astype(dtype)
    rows, final_cost, taken = jax.device_get(_episode(problem, np.uint32(seed), gains, np.int32(steps), reach))
    states, inputs, costs = np.split(rows[: taken + 1].astype(float), [n, n + m], axis=1)
    total = costs.sum() + float(final_cost)
    return Trajectory(states, inputs[1:], costs[1:, 0], total, False, int(taken) + problem._warm_up)


def _play_compensated(problem: JaxPlant, seed: int, steps: int, policy: CompensatedPolicy) -> Trajectory:
    arrays = policy.output, policy.update, policy.offsets, np.broadcast_to(policy.reach, problem.n)
    output, update, offsets, reach = (jnp.asarray(array, problem.dtype) for array in arrays)
    law = Compensator(output, update)
    played = jax.device_get(_compensated_episode(problem, np.uint32(seed), law, offsets, np.int32(steps), reach))
    taken = int(played.steps)
    states, inputs, costs = played.states[: taken + 1], played.inputs[:taken], played.costs[:taken]
    return Trajectory(states, inputs, costs, float(played.total), False, taken + problem._warm_up)


def _open(problem: JaxPlant, seed: Array) -> Plant:
    return problem._open(problem._draw(RandomStream.start(seed, seed)), 0)


@jax.jit
def _compensated_episode(
    problem: JaxPlant, seed: Array, law: Compensator, offsets: Array, steps: Array, reach: Array
) -> Recording:
    return compensated.record(_open(problem, seed), law, offsets, steps, reach)


@jax.jit
def _episode(problem: JaxPlant, seed: Array, gains: Array, steps: Array, reach: Array) -> tuple[Array, Array, Array]:
    """Rows of a state and the input and cost that led to it; the terminal cost; and the steps taken."""
    plant = _open(problem, seed)

    def going(carry: _Carry) -> Array:
        state, _, time = carry
        return (time < steps) & ((time == 0) | ~(jnp.abs(plant.observe(state)) > reach).any())

    def step(carry: _Carry) -> _Carry:
        state, rows, time = carry
        u = control(gains[time], plant.observe(state))
        state, cost = plant.step(state, u, time)
        return state, rows.at[time + 1].set(jnp.hstack([plant.observe(state), u, cost])), time + 1

    rows = jnp.zeros((len(gains) + 1, problem.n + problem.m + 1), gains.dtype)
    rows = rows.at[0, : problem.n].set(plant.observe(plant.start))
    state, rows, taken = lax.while_loop(going, step, (plant.start, rows, jnp.int32(0)))
    return rows, plant.terminal(state), taken


def is_better_compiled_apart(operations: int) -> bool:
    """Whether a simulator's step of this size should be a program of its own, called from Python for each episode.

    On a CPU, each copy of it in the solver takes seconds to compile, and a call adds little to an episode.
    """
    return operations > tuning.LARGE_STEP and default_devices(single=True)[0].platform == "cpu"
