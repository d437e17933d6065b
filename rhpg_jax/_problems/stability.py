"""The stability check of a simulator. The plant looks at its own states; the learner never does.

1. Play some episodes under the gain alone. Does the state jump, and does it come to rest?  (`rest.py`)
2. Play some more, with random inputs added. Is what the gain sees the whole state?  (`hidden_state.py`)
"""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rhpg_jax._core.types import PyTree
from rhpg_jax._numerics.linalg import growth_rate, steps_to_rest
from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._problems import tuning
from rhpg_jax._problems.hidden_state import hides_a_state
from rhpg_jax._problems.rest import comes_to_rest, steps_before_jump
from rhpg_jax._protocols.oracle import PERTURBATIONS
from rhpg_jax._protocols.problem import Problem
from rhpg_jax._status import Status, first_fault


class Observed(NamedTuple):
    """An episode of the check, or several on a leading axis. The rows past its end may hold anything."""

    states: Array  # (T, n) before each step: what the policy was shown, and any more that the plant knows
    inputs: Array  # (T, m) as applied
    steps: Array  # taken
    ended_early: Array


class Watched(Problem):
    """A problem without a model, whose stability is judged from recorded episodes."""

    @abc.abstractmethod
    def _watch(self, episode: PyTree, gain: Array, offsets: Array, steps: Array) -> Observed:
        """Play u = control(gain, x) + offsets[t], for the first `steps` of `offsets` (T, m)."""

    def _shows_zero_at_one(self, excited: Observed, excitation: Array, usable: Array) -> Array:
        """Only a problem with integral action can fail for that."""
        return jnp.array(False)

    def _check_stability(
        self, gain: Array, stream: RandomStream, steps: Array | None = None, slowest: Array | None = None
    ) -> Array:
        facts, longest = self._description, self._description.check_steps
        limit = jnp.asarray(longest if steps is None else steps, jnp.int32)
        streams = jax.vmap(lambda member: stream.at(0, member))(jnp.arange(facts.check_episodes, dtype=jnp.int32))
        first_excited = facts.check_episodes - facts.excited_episodes

        def play(numbers: slice, offsets: Array) -> Observed:
            episodes = jax.vmap(self._draw)(jax.tree.map(lambda leaf: leaf[numbers], streams))
            return jax.vmap(lambda episode, added: self._watch(episode, gain, added, limit))(episodes, offsets)

        free = play(slice(first_excited), jnp.zeros((first_excited, longest, self.m), self.dtype))
        ended_early = (free.ended_early | (free.steps < limit)).any()
        smooth = steps_before_jump(free.states, limit)
        at_rest, rate = comes_to_rest(free.states, facts.noisy, smooth)
        stable = at_rest & ~ended_early

        excitation = stream.channel(PERTURBATIONS).uniform((facts.excited_episodes, longest, self.m), self.dtype)
        excited = play(
            slice(first_excited, None),
            _excitation_size(free, jnp.where(stable, smooth, tuning.EARLY_STEPS))[None, None] * excitation,
        )
        usable = _usable_steps(excited, stable)
        stable &= (jnp.isfinite(excited.inputs).all(axis=2) | ~_before_end(excited)).all()

        return first_fault(
            (~stable & self._shows_zero_at_one(excited, excitation, usable), Status.ZERO_AT_ONE),
            (hides_a_state(excited.states, excited.inputs, excitation, usable), Status.HIDDEN_STATE),
            (ended_early, Status.ENDED_EARLY),
            (~stable, Status.UNSTABLE),
            (smooth < limit, Status.STATE_JUMPS),
            (slowest is not None and rate * slowest > -1, Status.NOT_CONVERGED),
        )


def _before_end(played: Observed) -> Array:
    """(episodes, T) whether each step was taken."""
    return jnp.arange(played.states.shape[1], dtype=jnp.int32)[None] < played.steps[:, None]


def _excitation_size(free: Observed, steps: Array) -> Array:
    """(m,) a share of the range that each input covered in its first `steps`, so that the plant meets nothing new."""
    time = jnp.arange(free.inputs.shape[1], dtype=jnp.int32)[None]
    counts = (_before_end(free) & (time < steps))[..., None]
    counts &= jnp.isfinite(free.inputs)
    highest = jnp.where(counts, free.inputs, -jnp.inf).max(axis=(0, 1))
    lowest = jnp.where(counts, free.inputs, jnp.inf).min(axis=(0, 1))
    return jnp.where(highest > lowest, tuning.EXCITATION * (highest - lowest), tuning.SMALL_INPUT)


def _usable_steps(played: Observed, stable: Array) -> Array:
    """(episodes, T) the states up to each episode's end; in an unstable loop, only until they run away."""
    time = jnp.arange(played.states.shape[1], dtype=jnp.int32)[None]
    usable = _before_end(played) & jnp.isfinite(played.states).all(axis=2)
    distances = jnp.where(usable[..., None], jnp.abs(played.states - played.states[:, :1]), 0)
    early = distances[:, : tuning.EARLY_STEPS].max(axis=(0, 1), keepdims=True)
    usable &= stable | ~((distances > tuning.RUNAWAY * early) & (early > 0)).any(axis=2)
    return time < jnp.where(usable, time.size, time).min(axis=1, keepdims=True)


def judge_linear_loop(closed_loop: Array, max_steps: int, slowest: Array | None) -> Array:
    """The status of x' = closed_loop @ x, for a plant that knows its model."""
    steps = steps_to_rest(closed_loop)
    return first_fault(
        (steps > float(max_steps), Status.UNSTABLE),
        ((steps > tuning.FLOAT32_STEPS) & (closed_loop.dtype == jnp.float32), Status.LOW_PRECISION),
        (slowest is not None and growth_rate(closed_loop) * slowest > -1, Status.NOT_CONVERGED),
    )
