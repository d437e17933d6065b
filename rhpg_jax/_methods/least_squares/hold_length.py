"""A few queries that tell for how long a new gain can be held before the cost blows up."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._methods.least_squares.horizon import GROWING, LEAPING, Search, can_carry, is_carried, longest
from rhpg_jax._protocols.method import Stage
from rhpg_jax._protocols.oracle import SIDE_QUERIES

_PROBES = 2
BLOW_UP = 30.0  # times the cost that x0 accounts for


class Background(NamedTuple):
    """The part of the cost that x0 does not account for: the cost of noise, a bonus, or the way to a setpoint."""

    level: Array
    steps: Array  # of the rollouts that had it
    rate: Array  # for each further step
    rate_doubt: Array
    scatter: Array  # the standard deviation of one cost

    def update(self, level: Array, steps: Array, scatter: Array) -> "Background":
        rate = jnp.where(steps != self.steps, (level - self.level) / (steps - self.steps), self.rate)
        return Background(level, steps, rate, jnp.abs(rate - self.rate), scatter)

    def highest(self, steps: Array) -> Array:
        """What it may come to in a rollout of `steps` steps."""
        further = steps - self.steps
        doubt = self.rate_doubt * jnp.abs(further) + self.scatter * jnp.maximum(steps / self.steps, 1)
        return self.level + self.rate * further + 4 * doubt


class _Trial(NamedTuple):
    repeats: Array
    restart: Array
    passed: Array  # probes in a row
    queries: Array
    steps: Array


def probe(
    search: Search, stage: Stage, gain: Array, bound: Array, background: Background | None, wanted: Array
) -> tuple[Search, Array, Array]:
    """Cut the proposed repeats until they fit and the cost stays in bounds. Returns the queries and their steps too.

    Args:
        bound: the highest cost, beyond the background, that is no blow-up.
        wanted: whether the hold is new, and there will be another stage at all.
    """
    problem, restarts = stage.problem, background is not None

    def unsure(trial: _Trial) -> Array:
        return wanted & (trial.repeats > 1) & (trial.passed < _PROBES)

    def query(trial: _Trial) -> _Trial:
        ahead = stage.oracle.ahead(gain, trial.repeats, trial.restart if restarts else None)
        noise = stage.stream.at(trial.queries).channel(SIDE_QUERIES)
        _, cost = ahead.play(ahead.draw(noise), gain, jnp.zeros(problem.m, problem.dtype), 0)
        bounded = cost <= (bound if background is None else bound + background.highest(ahead.steps))
        return _Trial(
            repeats=jnp.where(bounded, trial.repeats, jnp.ceil(trial.repeats / 4)),
            restart=trial.restart & bounded,  # a gain that cannot stand alone needs the earlier ones behind it
            passed=jnp.where(bounded, trial.passed + 1, 0),
            queries=trial.queries + 1,
            steps=trial.steps + ahead.steps,
        )

    proposed, room = jnp.minimum(search.repeats, longest(problem)), float(problem.max_steps) - stage.oracle.steps
    if can_carry(problem):  # a hold that overfills the rollout takes all of it
        proposed = jnp.where(~search.restart & (proposed > room), longest(problem), proposed)
    start = _Trial(proposed, search.restart, jnp.int32(0), jnp.int32(0), jnp.zeros((), problem.dtype))
    repeats, restart, _, queries, steps = stage.while_loop(unsure, query, start)
    cut = repeats < proposed
    if can_carry(problem):
        repeats = jnp.where(cut, jnp.clip(room, 1, repeats), repeats)
    search = search._replace(repeats=repeats, calm=jnp.where(cut, 0, search.calm))
    if restarts:
        restart &= ~jnp.asarray(is_carried(search, problem))
        phase = jnp.where(cut & (search.phase == LEAPING), GROWING, search.phase)
        horizon = (
            jnp.where(restart, 1, jnp.where(is_carried(search, problem), search.horizon, stage.oracle.steps)) + repeats
        )
        search = search._replace(restart=restart, horizon=horizon, phase=phase)
    return search, queries, steps
