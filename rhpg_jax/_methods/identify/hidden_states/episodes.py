"""Play one round of episodes, and keep their usable steps in one table."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpg_jax._core.types import AnyArray
from rhpg_jax._methods.identify.hidden_states.plan import HiddenStatesPlan
from rhpg_jax._methods.identify.hidden_states.tuning import TUNING
from rhpg_jax._protocols.method import Stage
from rhpg_jax._protocols.oracle import PERTURBATIONS, Compensator, Recording

# Under `vmap` a loop copies what it carries on every turn. So episodes collect in a page of this many rows.
_PAGE = 4096


class Round(NamedTuple):
    """How a round is played. Its arrays are NumPy's on the host, and traced in compiled code."""

    until: AnyArray  # the steps of the whole run at which it ends
    length: AnyArray  # of an episode
    sigma: AnyArray  # (m,) the standard deviation of the random inputs
    least_sigma: AnyArray  # (m,)
    centre: AnyArray  # (p,)
    range: AnyArray  # (p,) an episode ends once an output is this far from the centre
    first_row: AnyArray  # of the table; fits leave out the rows before it
    may_stop: AnyArray  # early, if its controller fails
    stops: AnyArray  # rounds that have done so
    validates: AnyArray  # whether it is the last, after which the controller stays as it is


class Record(NamedTuple):
    """The run so far."""

    table: Array  # (capacity, 1 + p + m + 1) a row for each usable step: its time in the episode, y, u and the cost
    rows: Array
    steps: Array  # that were played
    episodes: Array
    round_rows: Array  # this and the next three count only the newest round
    round_episodes: Array
    strayed: Array  # episodes that left the range
    ended_early: Array  # episodes that the plant ended
    broken: Array  # whether the plant returned NaN within the range


class Episode(NamedTuple):
    """Of T usable steps, in NumPy's float64."""

    u: np.ndarray  # (T, m)
    y: np.ndarray  # (T, p)
    costs: np.ndarray  # (T,) NaN where they were not told; if only the total was, it stands last


def empty_record(plan: HiddenStatesPlan) -> Record:
    problem, none = plan.problem, jnp.int32(0)
    table = jnp.zeros((plan.capacity + _PAGE + plan.longest, problem.n + problem.m + 2), problem.dtype)
    return Record(table, none, none, none, none, none, none, none, jnp.array(False))


def play_round(stage: Stage[HiddenStatesPlan], record: Record, round: Round, law: Compensator) -> Record:
    """Episodes under `law`, one at a time so that none is played in vain, until the round's steps are spent."""
    plan, oracle, none = stage.plan, stage.oracle, jnp.int32(0)

    def unfinished(record: Record) -> Array:
        return (record.steps + 1 < round.until) & ~record.broken & ~has_failed(record, round)

    def play_episode(page: Record) -> Record:
        assert oracle.record is not None
        stream, length = stage.stream.at(page.episodes), jnp.minimum(round.length, round.until - page.steps)
        random = stream.channel(PERTURBATIONS).uniform((plan.longest, plan.problem.m), plan.problem.dtype)
        reach = jnp.abs(round.centre) + round.range
        played = oracle.record(oracle.draw(stream), law, round.sigma[None] * random, length, reach)
        return _enter(page, played, round)

    def play_page(record: Record) -> Record:
        page = record._replace(table=jnp.zeros_like(record.table[: _PAGE + plan.longest]), rows=none)
        page = stage.while_loop(lambda page: unfinished(page) & (page.rows < _PAGE), play_episode, page)
        table = lax.dynamic_update_slice(record.table, page.table, (record.rows, none))
        return page._replace(table=table, rows=record.rows + page.rows)

    start = record._replace(round_rows=none, round_episodes=none, strayed=none, ended_early=none)
    return stage.while_loop(unfinished, play_page, start)


def has_failed(record: Record, round: Round) -> Array:
    """Whether the round stops early, so that a poor controller does not use up its steps."""
    failures = record.strayed + record.ended_early
    fails = (failures >= TUNING.failures) & (2 * failures > record.round_episodes)
    return fails & round.may_stop & (record.steps + round.length < round.until)


def _enter(record: Record, played: Recording, round: Round) -> Record:
    """Add an episode, up to its first step outside the range."""
    outputs, time = played.states[:-1], jnp.arange(len(played.costs), dtype=jnp.int32)
    beyond = jnp.abs(played.states - round.centre[None]) > round.range[None]
    beyond = beyond.any(axis=1) & (jnp.arange(len(beyond), dtype=jnp.int32) <= played.steps)
    # The step that ended an episode may have been clipped or fined.
    usable = time < played.steps - played.ended_early.astype(jnp.int32)
    usable &= jnp.cumsum(beyond[:-1].astype(jnp.int32)) == 0
    count, strayed = usable.sum(dtype=jnp.int32), beyond.any()

    stands_for_all = jnp.isnan(played.costs[0]) & (time == played.steps - 1)
    costs = jnp.where(stands_for_all, played.total, played.costs)
    rows = jnp.column_stack([time.astype(costs.dtype), outputs, played.inputs, costs])
    return Record(
        lax.dynamic_update_slice(record.table, rows, (record.rows, jnp.int32(0))),
        rows=record.rows + count,
        steps=record.steps + played.steps,
        episodes=record.episodes + 1,
        round_rows=record.round_rows + count,
        round_episodes=record.round_episodes + 1,
        strayed=record.strayed + strayed.astype(jnp.int32),
        ended_early=record.ended_early + (played.ended_early & ~strayed).astype(jnp.int32),
        broken=(played.steps == 0) | (jnp.isnan(played.total) & ~strayed),
    )


def read_episodes(record: Record, first_row: int, outputs: int) -> list[Episode]:
    """On the host: the episodes from that row of the table on."""
    table = np.asarray(record.table[first_row : record.rows], float)
    pieces = np.split(table, np.flatnonzero(table[:, 0] == 0))[1:]
    return [Episode(rows[:, 1 + outputs : -1], rows[:, 1 : 1 + outputs], rows[:, -1]) for rows in pieces]
