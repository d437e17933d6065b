"""The stability check of a simulator. The plant looks at its own states; the learner never does.

1. Play some episodes under the gain alone. Does the state jump, and does it come to rest?  (`rest.py`)
2. Play some again, with random inputs added. Is what the gain sees the whole state?  (`hidden_state.py`)
"""

import abc
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._core.types import PyTree
from rhpg_jax._numerics.linalg import growth_rate, steps_to_rest
from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._problems import tuning
from rhpg_jax._problems.hidden_state import hides_a_state, transitions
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
        facts = self._description
        limit = jnp.asarray(facts.check_steps if steps is None else steps, jnp.int32)
        excitation = stream.channel(PERTURBATIONS).uniform(
            (facts.excited_episodes, facts.check_steps, self.m), self.dtype
        )
        free, excited = self._play_check(gain, stream, excitation, limit)

        ended_early = (free.ended_early | (free.steps < limit)).any()
        smooth = steps_before_jump(free.states, limit)
        at_rest, rate = comes_to_rest(free.states, facts.noisy, smooth)
        stable = at_rest & ~ended_early

        usable = _usable_steps(excited, stable, smooth)
        response = _response(excited, free, usable)
        first_steps = None if facts.noisy else transitions(free.states[:, :2], free.inputs[:, :2])
        stable &= (jnp.isfinite(excited.inputs).all(axis=2) | ~_before_end(excited)).all()

        return first_fault(
            (~stable & self._shows_zero_at_one(excited, excitation, usable), Status.ZERO_AT_ONE),
            (hides_a_state(*response, excitation, usable, first_steps), Status.HIDDEN_STATE),
            (ended_early, Status.ENDED_EARLY),
            (~stable, Status.UNSTABLE),
            (smooth < limit, Status.STATE_JUMPS),
            (slowest is not None and rate * slowest > -1, Status.NOT_CONVERGED),
        )

    def _play_check(
        self, gain: Array, stream: RandomStream, excitation: Array, steps: Array
    ) -> tuple[Observed, Observed]:
        """The episodes under the gain alone, and then the first of them again with a multiple of `excitation`."""
        free_count = self._description.check_episodes - len(excitation)

        def play(offsets: Array) -> Observed:
            numbers = np.arange(len(offsets), dtype=np.int32) % free_count
            episodes = jax.vmap(lambda number: self._draw(stream.at(0, number)))(numbers)
            return jax.vmap(self._watch, (0, None, 0, None))(episodes, gain, offsets, steps)

        free = play(jnp.zeros((free_count, *excitation.shape[1:]), self.dtype))
        return free, play(_excitation_size(free)[None, None] * excitation)


def _before_end(played: Observed) -> Array:
    """(episodes, T) whether each step was taken."""
    return jnp.arange(played.states.shape[1], dtype=jnp.int32)[None] < played.steps[:, None]


def _excitation_size(free: Observed) -> Array:
    """(m,) a share of the range that each input covered, so that the plant meets nothing new.

    If the inputs ran away, only the first steps count.
    """
    counts = _before_end(free)[..., None] & jnp.isfinite(free.inputs)
    extremes = jnp.where(counts[None], jnp.stack([free.inputs, -free.inputs]), -jnp.inf).max(axis=1)
    early, whole = (part.max(axis=1).sum(axis=0) for part in (extremes[:, : tuning.EARLY_STEPS], extremes))
    ran_away = free.ended_early.any() | ((whole > tuning.RUNAWAY * early) & (early > 0)).any()
    covered = jnp.where(ran_away, early, whole)
    return jnp.where(covered > 0, tuning.EXCITATION * covered, tuning.SMALL_INPUT)


def _usable_steps(played: Observed, stable: Array, steps: Array) -> Array:
    """(episodes, T) the first `steps` states of each episode that lasts; in an unstable loop, until they run away."""
    time = jnp.arange(played.states.shape[1], dtype=jnp.int32)[None]
    usable = _before_end(played) & jnp.isfinite(played.states).all(axis=2)
    distances = jnp.where(usable[..., None], jnp.abs(played.states - played.states[:, :1]), 0)
    early = distances[:, : tuning.EARLY_STEPS].max(axis=(0, 1), keepdims=True)
    usable &= stable | ~((distances > tuning.RUNAWAY * early) & (early > 0)).any(axis=2)
    return time < jnp.where(usable, steps, time).min(axis=1, keepdims=True)


def _response(excited: Observed, free: Observed, usable: Array) -> tuple[Array, Array]:
    """The states and inputs of each `excited` episode, less those of its twin: the `free` one with the same start.

    What is left obeys the same linear model, but lacks the way back from x0, which can swamp a small excitation.
    A plant that cannot repeat an episode would only have its noise doubled, and so nothing is subtracted from it.
    """
    count, copies = len(excited.steps), math.ceil(len(excited.steps) / len(free.steps))
    twins = jax.tree.map(lambda leaf: jnp.concatenate([leaf] * copies)[:count], free)
    own, twin = (jnp.diff(played.states, axis=1) for played in (excited, twins))
    saved = jnp.where(usable[:, 1:, None], jnp.abs(own) - jnp.abs(own - twin), 0).sum(axis=(0, 1))
    repeats = (saved > 0).any() & (twins.steps >= excited.steps).all()
    return excited.states - jnp.where(repeats, twins.states, 0), excited.inputs - jnp.where(repeats, twins.inputs, 0)


def judge_linear_loop(closed_loop: Array, max_steps: int, slowest: Array | None) -> Array:
    """The status of x' = closed_loop @ x, for a plant that knows its model."""
    steps = steps_to_rest(closed_loop)
    return first_fault(
        (steps > float(max_steps), Status.UNSTABLE),
        ((steps > tuning.FLOAT32_STEPS) & (closed_loop.dtype == jnp.float32), Status.LOW_PRECISION),
        (slowest is not None and growth_rate(closed_loop) * slowest > -1, Status.NOT_CONVERGED),
    )
