"""Calls the functions of a `Simulator` on tracers, and checks and casts what they return."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from rhpg_jax._core.types import Numbers, PyTree
from rhpg_jax._problems.initial_states import example_key
from rhpg_jax._tracing.snapshot import Snapshot

Function = Callable[..., PyTree]


class Tracing:
    """Of one plant. `x0` goes first, and shows what a state looks like."""

    def __init__(self, m: int, is_vector: bool) -> None:
        self.m, self.is_vector = m, is_vector
        self.tree: PyTree = None  # of a state, once `x0` has shown it
        self.leaves: list[jax.ShapeDtypeStruct] = []
        self.n = 0

    def snapshots(
        self,
        step: Function,
        cost: Function,
        x0: Function,
        to_state: Function | None,
        terminal: Function | None,
        noisy: bool,
    ) -> dict[str, object]:
        """The attributes of a `Simulator`."""

        def floats(*lengths: int) -> list[jax.ShapeDtypeStruct]:
            return [jax.ShapeDtypeStruct((length,), jax.dtypes.canonicalize_dtype(float)) for length in lengths]

        def take(function: Function | None, adapt: Function, examples: Function) -> Snapshot | None:
            return None if function is None else Snapshot.take(function, adapt, examples)[0]

        return {
            "_x0": take(x0, self.start, lambda: [example_key()]),
            "_observe": take(to_state or (lambda x: x), self.observe, lambda: [self.state()]),
            "_step": take(step, self.step, lambda: [self.state(), *floats(self.m), *[example_key()] * bool(noisy)]),
            "_cost": take(cost, functools.partial(_scalar, "cost"), lambda: floats(self.n, self.m)),
            "_terminal": take(terminal, functools.partial(_scalar, "terminal"), lambda: floats(self.n)),
            "n": self.n,
        }

    def state(self) -> list[jax.ShapeDtypeStruct]:
        """Its floats follow the precision of the moment."""
        return [jax.ShapeDtypeStruct(leaf.shape, _working_dtype(leaf.dtype)) for leaf in self.leaves]

    def start(self, x0: Function, key: Array) -> list[Array]:
        state = x0(key)
        if self.is_vector:
            if not isinstance(state, list | tuple) and not jax.tree_util.all_leaves([state]):
                raise ValueError(f"x0(key) returns a {type(state).__name__}: give to_state, which reads x from it.")
            state = _vector("x0(key)", state)
        leaves, self.tree = jax.tree.flatten(state)
        leaves = [jnp.asarray(leaf) for leaf in leaves]
        self.leaves = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        return self._cast(leaves)

    def observe(self, to_state: Function, state: list[Array]) -> Array:
        x = _vector("to_state", to_state(self.tree.unflatten(state)))
        self.n = len(x)
        return x

    def step(self, step: Function, state: list[Array], *rest: Array) -> list[Array]:
        after = step(self.tree.unflatten(state), *rest)
        named, tree = jax.tree.flatten_with_path(jnp.asarray(after) if self.is_vector else after)
        if tree != self.tree:
            raise ValueError(f"step must return a state like that of x0, {self.tree!s:.200}, but it is {tree!s:.200}.")
        for (path, new), old in zip(named, state, strict=True):
            if jnp.shape(new) != old.shape:
                where = f" at {jax.tree_util.keystr(path)}" if path else ""
                raise ValueError(f"step returns shape {jnp.shape(new)}{where}, but it must return shape {old.shape}.")
        return self._cast([leaf for _, leaf in named])

    def _cast(self, leaves: Sequence[ArrayLike]) -> list[Array]:
        """To the types of the first state, since a loop can carry no others."""
        cast = []
        for leaf, like in zip(map(jnp.asarray, leaves), self.state(), strict=True):
            if jnp.issubdtype(leaf.dtype, jnp.floating) and not jnp.issubdtype(like.dtype, jnp.floating):
                raise ValueError(f"step returns floats where x0 gives {like.dtype}: make x0 give floats there.")
            cast.append(leaf if jnp.issubdtype(like.dtype, jax.dtypes.prng_key) else jnp.asarray(leaf, like.dtype))
        return cast


def _working_dtype(dtype: DTypeLike) -> DTypeLike:
    if jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return dtype
    return jax.dtypes.canonicalize_dtype(float if jnp.issubdtype(dtype, jnp.floating) else dtype)


def _vector(name: str, value: Numbers) -> Array:
    x = jnp.asarray(value, _working_dtype(float))
    if x.ndim != 1 or not len(x):
        raise ValueError(f"{name} must return a vector, but it returns shape {x.shape}.")
    return x


def _scalar(name: str, function: Function, *arguments: Array) -> Array:
    value = jnp.asarray(function(*arguments), _working_dtype(float))
    if value.shape:
        raise ValueError(f"{name} returns shape {value.shape}, but it must return shape ().")
    return value
