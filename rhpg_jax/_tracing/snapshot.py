"""A user's function as it is now, wherever it keeps its numbers: in attributes, globals or closures."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._core.pytree import Pytree, frozen, is_traced
from rhpg_jax._core.types import AnyArray, PyTree
from rhpg_jax._tracing.listing import Listing, lift

T = TypeVar("T")
_Place = tuple[int, int | None, tuple[int, ...]]  # of a number: its pack, its start if it shares that, and its shape


@dataclasses.dataclass(frozen=True)
class _Program:
    listing: Listing
    places: tuple[_Place, ...]
    outputs: jax.tree_util.PyTreeDef
    x64: bool
    retake: Callable[[], tuple["Snapshot", PyTree]] = dataclasses.field(compare=False)

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.listing)

    def __hash__(self) -> int:
        return self._hash


@frozen
class Snapshot(Pytree):
    """Traces a function once. Its numbers become leaves, so one compiled program serves every value of them."""

    _program: _Program
    _packs: list[list[AnyArray]]  # what a `Partial` binds, and the lifted numbers
    _static = ("_program",)

    @classmethod
    def take(
        cls, function: object, adapt: Callable[..., PyTree], examples: Callable[[], Sequence[PyTree]]
    ) -> tuple["Snapshot", PyTree]:
        """Of `adapt(function, *examples())`, where the examples are arrays or their shapes; and its output's shapes."""
        # What a `Partial` binds is an argument, so that even an index or a count in it stays traced.
        bound, tree = jax.tree.flatten(function if isinstance(function, jax.tree_util.Partial) else None)

        def fresh(bound: list[Array], *arguments: PyTree) -> PyTree:  # new, as JAX would remember an earlier trace
            return adapt(jax.tree.unflatten(tree, bound) if bound else function, *arguments)

        with jax.default_matmul_precision("highest"):
            jaxpr, shapes = jax.make_jaxpr(fresh, return_shape=True)(bound, *examples())
        numbers: list[AnyArray] = []
        listing = lift(jaxpr, numbers)
        bound = [
            leaf if isinstance(leaf, jax.Array) else np.array(leaf, aval.dtype)
            for leaf, aval in zip(bound, jaxpr.in_avals, strict=False)
        ]
        packs, places = _pack(numbers)
        retake = functools.partial(cls.take, function, adapt, examples)
        snapshot = cls()
        program = _Program(listing, places, jax.tree.structure(shapes), jax.config.jax_enable_x64, retake)  # type: ignore[attr-defined]
        snapshot._set(_program=program, _packs=[bound, packs])
        return snapshot, shapes

    @property
    def size(self) -> int:
        """The number of operations."""
        return self._program.listing.size

    def __call__(self, *arguments: PyTree) -> PyTree:
        return _run(self._program, *self._packs, jax.tree.leaves(arguments))


def in_current_precision(tree: T) -> T:
    """Takes again the snapshots in a tree that date from before `jax_enable_x64` was switched."""

    def is_outdated(node: object) -> bool:
        return isinstance(node, Snapshot) and node._program.x64 != jax.config.jax_enable_x64  # type: ignore[attr-defined]

    leaves, structure = jax.tree.flatten(tree, is_outdated)
    if not any(map(is_outdated, leaves)):
        return tree
    return jax.tree.unflatten(structure, [leaf._program.retake()[0] if is_outdated(leaf) else leaf for leaf in leaves])


@functools.partial(jax.jit, static_argnums=0)
def _run(program: _Program, bound: list[Array], packs: list[Array], arguments: list[Array]) -> PyTree:
    numbers = [
        packs[pack] if start is None else packs[pack][start : start + math.prod(shape)].reshape(shape)
        for pack, start, shape in program.places
    ]
    return jax.tree.unflatten(program.outputs, program.listing.run(numbers, *bound, *arguments))


def _pack(numbers: list[AnyArray]) -> tuple[list[AnyArray], tuple[_Place, ...]]:
    """One vector for each dtype, since every leaf slows every call. What is traced, or a key, stays apart."""
    groups: dict[int | str, list[AnyArray]] = {}
    sizes: dict[int | str, int] = {}
    places = []
    for index, number in enumerate(numbers):
        apart = is_traced(number) or jnp.issubdtype(number.dtype, jax.dtypes.prng_key)
        name = index if apart else number.dtype.name
        groups.setdefault(name, []).append(number)
        places.append((list(groups).index(name), None if apart else sizes.get(name, 0), number.shape))
        sizes[name] = sizes.get(name, 0) + number.size
    packs = [group[0] if isinstance(name, int) else np.concatenate(group, axis=None) for name, group in groups.items()]
    return packs, tuple(places)
