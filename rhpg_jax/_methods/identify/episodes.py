"""Playing an experiment, batch by batch."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._methods.identify.experiment import Experiment
from rhpg_jax._methods.identify.fitting.data import Batch, Data
from rhpg_jax._methods.identify.plan import IdentifyPlan
from rhpg_jax._protocols.method import Stage
from rhpg_jax._protocols.oracle import PERTURBATIONS, Recording


class Counts(NamedTuple):
    """Of a whole run so far."""

    steps: Array
    usable_steps: Array
    episodes: Array
    broken: Array  # whether an episode gave nothing but NaN

    @classmethod
    def none(cls) -> "Counts":
        return cls(jnp.int32(0), jnp.int32(0), jnp.int32(0), jnp.array(False))


def play_until(
    goal: Array, stage: Stage[IdentifyPlan], experiment: Experiment, data: Data, counts: Counts
) -> tuple[Data, Counts]:
    """Add episodes to the data until `goal` steps have been spent, and no more."""
    plan = stage.plan

    def unfinished(carry: tuple[Data, Counts]) -> Array:
        _, counts = carry
        return (goal - counts.steps >= plan.shortest_episode) & ~counts.broken

    def play_batch(carry: tuple[Data, Counts]) -> tuple[Data, Counts]:
        data, counts = carry
        numbers = counts.episodes + jnp.arange(plan.batch_episodes, dtype=jnp.int32)
        lengths = episode_lengths(plan, experiment.length, numbers, jnp.minimum(goal - counts.steps, plan.batch_steps))
        played, exploration = _record(stage, experiment, numbers, lengths)
        usable = usable_steps(played, experiment.reach)
        if plan.problem.affine:  # states far from 0 would be nearly collinear with the constant
            data = data._replace(centre=jnp.where(counts.episodes == 0, played.states[0, 0], data.centre))
        data = data.add(plan, experiment, Batch(played, exploration, usable, counts.episodes))
        counts = Counts(
            steps=counts.steps + played.steps.sum(dtype=jnp.int32),
            usable_steps=counts.usable_steps + usable.sum(dtype=jnp.int32),
            episodes=counts.episodes + (lengths > 0).sum(dtype=jnp.int32),
            broken=((lengths > 0) & ((played.steps == 0) | jnp.isnan(played.total))).any(),
        )
        return data, counts

    return stage.while_loop(unfinished, play_batch, (data, counts))


def episode_lengths(plan: IdentifyPlan, length: Array, numbers: Array, room: Array) -> Array:
    """(episodes,) with a sum of at most `room`. Two lengths take turns, which tells a terminal cost from the others."""
    wanted = jnp.minimum(length + numbers % 2, plan.longest_episode)
    lengths = jnp.minimum(room - (jnp.cumsum(wanted) - wanted), wanted)
    return jnp.where(lengths < plan.shortest_episode, 0, lengths)


def usable_steps(played: Recording, reach: Array) -> Array:
    """(episodes, T) the steps that began within `reach`. One that ended its episode may have been clipped or fined."""
    time = jnp.arange(played.costs.shape[1], dtype=jnp.int32)[None]
    taken = time < (played.steps - played.ended_early.astype(jnp.int32))[:, None]
    strayed = (time > 0) & (jnp.abs(played.states[:, :-1]) > reach[None, None]).any(axis=2)
    return taken & (jnp.cumsum(strayed.astype(jnp.int32), axis=1) == 0)


def _record(
    stage: Stage[IdentifyPlan], experiment: Experiment, numbers: Array, lengths: Array
) -> tuple[Recording, Array]:
    """The episodes, and their random inputs (episodes, T, m)."""
    oracle, shape = stage.oracle, (stage.plan.longest_episode, stage.problem.m)

    def episode(number: Array, length: Array) -> tuple[Recording, Array]:
        assert oracle.record is not None
        stream = stage.stream.at(number)
        exploration = experiment.sigma[None] * stream.channel(PERTURBATIONS).uniform(shape, stage.problem.dtype)
        return oracle.record(oracle.draw(stream), experiment.gain, exploration, length, experiment.reach), exploration

    return stage.loops.map(episode, numbers, lengths)
