"""An optax optimizer, with its conventions, as a rule for one gain.

Optax is imported only where an optimizer was given, since it takes time that other users need not spend.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from rhpg_jax._core.pytree import as_pytree
from rhpg_jax._core.types import PyTree


class Optimizer(Protocol):
    """An `optax.GradientTransformation`, such as `optax.sgd(0.01)`."""

    @property
    def init(self) -> Callable[..., PyTree]: ...

    @property
    def update(self) -> Callable[..., tuple[PyTree, PyTree]]: ...


def checked_optimizer(optimizer: Optimizer | None) -> Optimizer | None:
    """The optimizer as a pytree."""
    if optimizer is None:
        return None
    import optax

    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be an optax optimizer such as optax.sgd(0.01), not {optimizer!r:.60}.")
    return type(optimizer)(*map(as_pytree, optimizer))


def start(optimizer: Optimizer | None, gain: Array) -> PyTree:
    """Its state. Raises if it needs more than noisy gradients of one gain."""
    if optimizer is None:
        return None
    import optax

    with _default_promotion():
        state = jax.tree.map(jnp.asarray, optimizer.init(gain))
    if _parts(state, optax.LookaheadState):
        raise ValueError(
            "optax.lookahead is not supported: it moves a fast and a slow gain, and a stage has only one. For "
            "averaged iterates, use a schedule-free optimizer from optax.contrib."
        )
    if _parts(state, optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState):
        raise ValueError(
            "An optimizer with a line search, such as optax.lbfgs, is not supported: it needs the exact mean cost as "
            "a function, and a query gives one noisy sample of it. LeastSquares is the second-order method here."
        )
    return state


def update(
    optimizer: Optimizer | None, gradient: Array, state: PyTree, gain: Array, **extra: Array
) -> tuple[Array, PyTree]:
    """The change to the gain, and the next state."""
    import optax

    with _default_promotion():
        change, moved = optax.with_extra_args_support(optimizer).update(gradient, state, gain, **extra)
    return change.astype(gain.dtype), jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), moved, state)


def answer(state: PyTree, gain: Array) -> Array:
    """The gain to use. A schedule-free optimizer takes gradients at one point, and recommends another."""
    if state is None:
        return gain
    import optax

    for part in _parts(state, optax.contrib.ScheduleFreeState):
        with _default_promotion():
            return optax.contrib.schedule_free_eval_params(part, gain).astype(gain.dtype)
    return gain


def _parts(state: PyTree, *kinds: type) -> list[PyTree]:
    return [part for part in jax.tree.leaves(state, lambda node: isinstance(node, kinds)) if isinstance(part, kinds)]


@contextlib.contextmanager
def _default_promotion() -> Iterator[None]:
    """Optax, and schedules such as `1 / (i + 0.5)`, mix integers with floats."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
