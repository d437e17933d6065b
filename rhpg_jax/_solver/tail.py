"""The frozen gains of the later stages, and the oracle that plays a first step in front of them."""

import jax.numpy as jnp
from jax import Array

from rhpg_jax._core.pytree import select
from rhpg_jax._core.types import PyTree
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.loops import Loops
from rhpg_jax._protocols.oracle import Oracle
from rhpg_jax._protocols.problem import Problem, Tail


def extend_tail(problem: Problem, tail: Tail, gain: Array, repeats: Array, restart: Array | None = None) -> Tail:
    """Freeze `gain` in front of the tail for `repeats` steps. With `restart`, the gains behind it are dropped."""
    if restart is not None:
        assert tail.repeats is not None
        empty = tail._replace(repeats=jnp.zeros_like(tail.repeats), summary=problem._tail_summary.empty())
        tail = select(restart, empty, tail)
    newest = jnp.arange(len(tail.gains), dtype=jnp.int32) == tail.depth
    held = None if tail.repeats is None else jnp.where(newest, repeats, tail.repeats)
    summary = problem._tail_summary.extend(tail.summary, gain, None if held is None else repeats)
    return Tail(jnp.where(newest[:, None, None], gain[None], tail.gains), held, tail.depth + 1, summary)


def oracle_for(problem: Problem, seen: Description, tail: Tail, loops: Loops) -> Oracle:
    """The cost-to-go of `tail`, for a method that sees only costs. `seen` is the problem as that method sees it."""

    def play(episode: PyTree, gain: Array, offset: Array, attempt: int) -> tuple[Array, Array]:
        x0, cost = problem._play(tail, episode, gain, offset, attempt)
        return jnp.append(x0, jnp.ones(1, x0.dtype)) if seen.affine else x0, cost

    return Oracle(
        draw=problem._draw,
        play=play,
        steps=jnp.minimum(1 + tail.steps().astype(seen.dtype), float(seen.max_steps)),
        ahead=lambda *hold: oracle_for(problem, seen, extend_tail(problem, tail, *hold), loops),
        with_added_cost=lambda added: oracle_for(problem, seen, tail._replace(added_cost=added), loops),
        loops=loops,
        hold=problem._hold,
        record=None,
    )
