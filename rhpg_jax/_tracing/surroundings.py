"""Work as usual under a caller's mesh, `shard_map` or transfer guard. Nothing here outlasts the call."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec, get_abstract_mesh

from rhpg_jax._core.pytree import is_traced
from rhpg_jax._core.types import PyTree
from rhpg_jax._tracing import hooks

T = TypeVar("T")
Arguments = ParamSpec("Arguments")


def is_transformed(*arguments: PyTree) -> bool:
    """Whether this call is inside the caller's `jit`, `vmap` or the like."""
    return is_traced((arguments, on_device(np.int32(0))))


@jax.jit
def on_device(tree: T) -> T:
    """NumPy's arrays as JAX's, in a tenth of the time that `jax.device_put` takes."""
    return tree


def has_mesh(*arguments: PyTree) -> bool:
    """Whether the caller has laid this work over devices already."""
    tracers = filter(is_traced, jax.tree.leaves(arguments))
    return not all(mesh.empty for mesh in [get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in tracers)])


def self_contained(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """For a public function, which moves its own small arrays and, outside `jit`, chooses its own devices."""

    @functools.wraps(function)
    def wrapped(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> T:
        with jax.transfer_guard("allow"), _without_mesh():
            return function(*arguments, **keywords)

    return wrapped


@contextlib.contextmanager
def _without_mesh() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if not get_abstract_mesh().empty:
            with contextlib.suppress(ValueError):  # inside a transformation the mesh must stay; see `call_on_mesh`
                stack.enter_context(jax.set_mesh(Mesh(np.empty((), object), ())))
        yield


def call_on_mesh(function: Callable[..., T], *arguments: PyTree) -> T:
    """Call a function whose loops take no account of how their arrays are sharded or vary between devices."""
    if AxisType.Explicit in get_abstract_mesh().axis_types:
        function = jax.sharding.auto_axes(function, out_sharding=PartitionSpec())
    if not get_abstract_mesh().manual_axes:
        return function(*arguments)
    with hooks.without_shard_map_checks():
        result = function(*jax.tree.map(lambda leaf: jax.lax.select(True, leaf, leaf), arguments))
    # The result varies between devices wherever an argument does.
    either = jnp.stack([jnp.any(leaf == leaf) for leaf in jax.tree.leaves(arguments)]).any()
    return jax.tree.map(lambda leaf: jnp.where(either, leaf, leaf), result)
