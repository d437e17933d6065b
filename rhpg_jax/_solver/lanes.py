"""A while loop over many runs, in which lanes do not idle behind a slow run."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from rhpg_jax._core.pytree import select

Runs = TypeVar("Runs")

_TURNS = 16  # calls of `advance` between two refills of the lanes


def advance_until_done(
    advance: Callable[[Runs, Any], Runs], busy: Callable[[Runs], Array], runs: Runs, settings: Any, lanes: int
) -> Runs:
    """Apply `advance(runs, settings)` to each run for as long as it is `busy`, `lanes` runs at a time.

    `runs` and `settings` have a leading axis over runs, and both functions work on such batches.
    """

    def any_busy(runs: Runs) -> Array:
        return busy(runs).any()

    def turn(runs: Runs, settings: Any) -> Runs:
        return jax.vmap(select)(busy(runs), advance(runs, settings), runs)

    if lanes >= len(jax.tree.leaves(runs)[0]):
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
