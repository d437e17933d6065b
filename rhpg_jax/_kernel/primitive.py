"""The fused loop as a JAX primitive. It is written for one run, and `vmap` gives it its runs."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from rhpg_jax._kernel.backends import cpu, gpu
from rhpg_jax._kernel.backends.platforms import obstacle_to_lowering
from rhpg_jax._kernel.drivers import Loop, Operand, Task, run_in_thread
from rhpg_jax._kernel.ir.code import Code, too_large
from rhpg_jax._kernel.ir.values import INDEX, constant
from rhpg_jax._kernel.operations.call import held_as, is_key
from rhpg_jax._kernel.translate import Function, check_array

State = TypeVar("State")

_ENOUGH_LANES = 8


class Axis(NamedTuple):
    """One `vmap`."""

    size: int
    mapped: tuple[bool, ...]  # for each operand, whether it has this axis


class _Plan(NamedTuple):
    loop: Loop
    operands: tuple[Operand, ...]
    size: int  # instructions
    most_lanes: int


def fused_while(
    test: Callable[[State], Array],
    body: Callable[[State], State],
    state: State,
    lanes: int = 64,
    limit: int | None = None,
) -> State:
    """As `lax.while_loop`, on up to `lanes` runs at once.

    Raises `Obstacle` while it is traced, if the loop cannot be compiled or has over `limit` instructions.
    """
    leaves = jax.tree.leaves(state)
    structure: Any = jax.tree.structure(state)
    shapes = [jax.ShapeDtypeStruct(jnp.shape(leaf), jax.typeof(leaf).dtype) for leaf in leaves]

    def flat_body(*leaves: Array) -> list[Array]:
        moved = structure.flatten_up_to(body(structure.unflatten(leaves)))
        return [
            new if is_key(old.dtype) else jnp.asarray(new, old.dtype) for new, old in zip(moved, shapes, strict=True)
        ]

    traced_test, for_test = Function.trace(lambda *leaves: test(structure.unflatten(leaves)), shapes)
    traced_body, for_body = Function.trace(flat_body, shapes)
    loop, arrays = Loop(traced_test, traced_body), [*for_test, *for_body, *leaves]
    for array in arrays:
        check_array(jax.typeof(array))
    operands = tuple(Operand(jnp.shape(array), held_as(jax.typeof(array).dtype), True) for array in arrays)
    rehearsal = Code("cpu")
    run_in_thread(rehearsal, Task(loop, operands, 1), constant(rehearsal, 0, INDEX))
    if limit is not None and len(rehearsal) > limit:
        raise too_large(f"{len(rehearsal):,} operations, of which over {limit:,} do not pay")
    return structure.unflatten(_loop_p.bind(*arrays, plan=_Plan(loop, operands, len(rehearsal), lanes), axes=()))


def _results(*avals: Any, plan: _Plan, axes: tuple[Axis, ...]) -> list[Any]:
    batch, captures = tuple(axis.size for axis in axes), plan.loop.captures
    return [
        jax.core.ShapedArray(batch + operand.shape, aval.dtype)
        for aval, operand in zip(avals[captures:], plan.operands[captures:], strict=True)
    ]


def _add_axis(arrays: Sequence[Array], dims: Sequence[int | None], *, plan: _Plan, axes: tuple[Axis, ...]) -> Any:
    arrays = [array if dim is None else jnp.moveaxis(array, dim, 0) for array, dim in zip(arrays, dims, strict=True)]
    mapped = tuple(dim is not None for dim in dims)
    results = _loop_p.bind(*arrays, plan=plan, axes=(Axis(len(arrays[mapped.index(True)]), mapped), *axes))
    return results, [0] * len(results)


def _in_plain_jax(*arrays: Array, plan: _Plan, axes: tuple[Axis, ...]) -> Any:
    loop = plan.loop

    def run(*arrays: Array) -> Any:
        captured = arrays[: loop.captures]
        return lax.while_loop(
            lambda state: loop.test(*loop.for_test([*captured, *state]))[0],
            lambda state: loop.body(*loop.for_body([*captured, *state])),
            list(arrays[loop.captures :]),
        )

    for axis in reversed(axes):
        run = jax.vmap(run, tuple(0 if mapped else None for mapped in axis.mapped))
    return run(*arrays)


def _on_cpu(*arrays: Array, plan: _Plan, axes: tuple[Axis, ...]) -> Any:
    if len(axes) > 1 and math.prod(axis.size for axis in axes[1:]) >= _ENOUGH_LANES:
        # In turn, so that what the inner runs share is not copied for each of them.
        def one_row(row: list[Any]) -> Any:
            chosen = [whole if part is None else part for whole, part in zip(arrays, row, strict=True)]
            return _on_cpu(*chosen, plan=plan, axes=axes[1:])

        return lax.map(one_row, [a if mapped else None for a, mapped in zip(arrays, axes[0].mapped, strict=True)])

    return _on_flat_batch(functools.partial(cpu.call, plan.size, plan.most_lanes), *arrays, plan=plan, axes=axes)


def _on_flat_batch(call: Callable[..., Sequence[Any]], *arrays: Array, plan: _Plan, axes: tuple[Axis, ...]) -> Any:
    """Merge all axes into one over runs, and hand keys over as their words."""
    batch = tuple(axis.size for axis in axes)

    def spread(k: int, array: Array) -> Array:
        if not operands[k].per_run:
            return array
        missing = [place for place, axis in enumerate(axes) if not axis.mapped[k]]
        return jnp.broadcast_to(jnp.expand_dims(array, missing), batch + operands[k].shape)

    operands = tuple(one._replace(per_run=any(axis.mapped[k] for axis in axes)) for k, one in enumerate(plan.operands))
    raw = [_words(spread(k, array)) for k, array in enumerate(arrays)]
    typed = _results(*arrays, plan=plan, axes=axes)
    shapes = [jax.eval_shape(_words, jax.ShapeDtypeStruct(result.shape, result.dtype)) for result in typed]
    results = call(Task(plan.loop, operands, math.prod(batch)), raw, shapes)
    wrap = functools.partial(jax.random.wrap_key_data, impl="threefry2x32")
    return [wrap(result) if is_key(model.dtype) else result for result, model in zip(results, typed, strict=True)]


def _words(array: Array) -> Array:
    return jax.random.key_data(array) if is_key(array.dtype) else array


def _lower(context: Any, *operands: Any, **params: Any) -> Any:
    if obstacle_to_lowering(context):  # `choice` then takes another branch, but this one is lowered all the same
        function = _in_plain_jax
    else:
        function = (
            _on_cpu if context.module_context.platforms[0] == "cpu" else functools.partial(_on_flat_batch, gpu.call)
        )
    return mlir.lower_fun(function, multiple_results=True)(context, *operands, **params)


_loop_p = Primitive("rhpg_jax_fused_loop")
_loop_p.multiple_results = True
_loop_p.def_abstract_eval(_results)
_loop_p.def_impl(_in_plain_jax)
batching.primitive_batchers[_loop_p] = _add_axis
mlir.register_lowering(_loop_p, _lower)
