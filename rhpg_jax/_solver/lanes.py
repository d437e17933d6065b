"""Runs side by side: a map over them, and a while loop in which lanes do not idle behind a slow run."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from rhpg_jax._core.pytree import select
from rhpg_jax._core.types import PyTree

T = TypeVar("T")
Runs = TypeVar("Runs")
Settings = TypeVar("Settings")

_TURNS = 16  # calls of `advance` between two refills of the lanes


def over_runs(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.vmap`, except that a single run goes through `function` as it is, which halves the time to trace it."""

    def mapped(*arguments: PyTree) -> T:
        if _count(arguments) > 1:
            return jax.vmap(function)(*arguments)
        result = function(*jax.tree.map(lambda leaf: lax.squeeze(leaf, [0]), arguments))
        return jax.tree.map(lambda leaf: lax.expand_dims(jnp.asarray(leaf), [0]), result)

    return mapped


def advance_until_done(
    advance: Callable[[Runs, Settings], Runs], busy: Callable[[Runs], Array], runs: Runs, settings: Settings, lanes: int
) -> Runs:
    """Apply `advance(run, setting)` to each run for as long as it is `busy`, `lanes` runs at a time.

    `runs` and `settings` have a leading axis over runs. `advance` is for one run, and `busy` for a batch.
    """

    def any_busy(runs: Runs) -> Array:
        return busy(runs).any()

    def turn(runs: Runs, settings: Settings) -> Runs:
        advanced = over_runs(advance)(runs, settings)
        return advanced if _count(runs) == 1 else jax.vmap(select)(busy(runs), advanced, runs)

    if lanes >= _count(runs):
        return lax.while_loop(any_busy, lambda runs: turn(runs, settings), runs)

    def refill(runs: Runs) -> Runs:
        _, chosen = lax.top_k(busy(runs).astype(jnp.float32), lanes)
        few, few_settings = jax.tree.map(lambda leaf: leaf[chosen], (runs, settings))
        _, few = lax.while_loop(
            lambda state: (state[0] < _TURNS) & any_busy(state[1]),
            lambda state: (state[0] + 1, turn(state[1], few_settings)),
            (0, few),
        )
        return jax.tree.map(lambda leaf, new: leaf.at[chosen].set(new, unique_indices=True), runs, few)

    return lax.while_loop(any_busy, refill, runs)


def _count(runs: PyTree) -> int:
    return len(jax.tree.leaves(runs)[0])
