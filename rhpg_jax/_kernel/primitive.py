"""The fused loop as a JAX primitive. It is written for one run, and `vmap` gives it its runs."""

import functools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive
from jax.interpreters import batching, mlir

from rhpg_jax._kernel.drivers import Loop, Operand, Task, run_in_thread
from rhpg_jax._kernel.ir.code import Code, too_large
from rhpg_jax._kernel.ir.values import INDEX, constant
from rhpg_jax._kernel.operations.call import held_as, is_key
from rhpg_jax._kernel.translate import Function, all_equations, check_array

State = TypeVar("State")

_searched: weakref.WeakKeyDictionary[ClosedJaxpr | Jaxpr, bool] = weakref.WeakKeyDictionary()


class Backend(NamedTuple):
    """How a platform runs a task."""

    call: Callable[[Task, Sequence[Array], Sequence[jax.ShapeDtypeStruct]], Sequence[Array]]  # (task, operands, shapes)
    enough_runs: float  # to keep it busy; an outer `vmap` around that many runs becomes a loop


# Asked when the program is lowered, as only then is the platform certain. None stands for plain JAX.
ChooseBackend = Callable[[mlir.LoweringRuleContext], Backend | None]


class _Axis(NamedTuple):
    """One `vmap`."""

    size: int
    mapped: tuple[bool, ...]  # for each operand, whether it has this axis


def fused_while(
    test: Callable[[State], Array],
    body: Callable[[State], State],
    state: State,
    choose_backend: ChooseBackend,
    lanes: int = 64,
    limit: int | None = None,
) -> State:
    """As `lax.while_loop`, on up to `lanes` runs at once.

    Raises `Obstacle` while it is traced, if the loop cannot be compiled or has over `limit` instructions.
    """
    loop, arrays = _trace(test, body, state)
    for array in arrays:
        check_array(jax.typeof(array))
    operands = tuple(Operand(jnp.shape(array), held_as(jax.typeof(array).dtype), True) for array in arrays)
    task = Task(loop, operands, runs=1, most_lanes=lanes)
    instructions = _count_instructions(task)
    if limit is not None and instructions > limit:
        raise too_large(f"{instructions:,} operations, of which over {limit:,} do not pay")
    task = task._replace(instructions=instructions)
    results = _loop_p.bind(*arrays, task=task, axes=(), choose_backend=choose_backend)
    return jax.tree.unflatten(jax.tree.structure(state), results)


def has_fused_loop(jaxpr: ClosedJaxpr | Jaxpr) -> bool:
    """Whether `fused_while` occurs anywhere in a traced function."""
    if jaxpr not in _searched:
        _searched[jaxpr] = any(equation.primitive is _loop_p for equation in all_equations(jaxpr))
    return _searched[jaxpr]


def _trace(test: Callable[[State], Array], body: Callable[[State], State], state: State) -> tuple[Loop, list[Array]]:
    """The loop on flat lists of arrays, and its operands."""
    leaves, structure = jax.tree.flatten(state)
    shapes = [jax.ShapeDtypeStruct(jnp.shape(leaf), jax.typeof(leaf).dtype) for leaf in leaves]

    def flat_test(*leaves: Array) -> Array:
        return test(jax.tree.unflatten(structure, leaves))

    def flat_body(*leaves: Array) -> list[Array]:
        moved = structure.flatten_up_to(body(jax.tree.unflatten(structure, leaves)))  # type: ignore[attr-defined]
        return [
            new if is_key(old.dtype) else jnp.asarray(new, old.dtype) for new, old in zip(moved, shapes, strict=True)
        ]

    traced_test, for_test = Function.trace(flat_test, shapes)
    traced_body, for_body = Function.trace(flat_body, shapes)
    return Loop(traced_test, traced_body), [*for_test, *for_body, *leaves]


def _count_instructions(task: Task) -> int:
    """By translating one run, which also raises any `Obstacle` while there is still time to fall back."""
    code = Code("cpu")
    run_in_thread(code, task, constant(code, 0, INDEX))
    return len(code)


def _result_types(*types: ShapedArray, task: Task, axes: tuple[_Axis, ...], **_: object) -> list[ShapedArray]:
    batch = tuple(axis.size for axis in axes)
    state = zip(types[task.loop.captures :], task.results, strict=True)
    return [ShapedArray(batch + result.shape, given.dtype) for given, result in state]


def _add_axis(
    arrays: Sequence[Array], dims: Sequence[int | None], *, axes: tuple[_Axis, ...], **settings: object
) -> tuple[Sequence[Array], list[int]]:
    arrays = [array if dim is None else jnp.moveaxis(array, dim, 0) for array, dim in zip(arrays, dims, strict=True)]
    mapped = tuple(dim is not None for dim in dims)
    results = _loop_p.bind(*arrays, axes=(_Axis(len(arrays[mapped.index(True)]), mapped), *axes), **settings)
    return results, [0] * len(results)


def _in_plain_jax(*arrays: Array, task: Task, axes: tuple[_Axis, ...], **_: object) -> Sequence[Array]:
    loop = task.loop

    def run(*arrays: Array) -> Sequence[Array]:
        captured = arrays[: loop.captures]
        return lax.while_loop(
            lambda state: loop.test(*loop.for_test([*captured, *state]))[0],
            lambda state: loop.body(*loop.for_body([*captured, *state])),
            list(arrays[loop.captures :]),
        )

    for axis in reversed(axes):
        run = jax.vmap(run, tuple(0 if mapped else None for mapped in axis.mapped))
    return run(*arrays)


def _on_backend(backend: Backend, *arrays: Array, task: Task, axes: tuple[_Axis, ...]) -> Sequence[Array]:
    if len(axes) < 2 or math.prod(axis.size for axis in axes[1:]) < backend.enough_runs:
        return _on_flat_batch(backend, arrays, task, axes)

    # Row by row, so that what the inner runs share is not copied for each of them.
    def one_row(row: list[Array | None]) -> Sequence[Array]:
        chosen = [whole if part is None else part for whole, part in zip(arrays, row, strict=True)]
        return _on_backend(backend, *chosen, task=task, axes=axes[1:])

    return lax.map(one_row, [array if mapped else None for array, mapped in zip(arrays, axes[0].mapped, strict=True)])


def _on_flat_batch(backend: Backend, arrays: Sequence[Array], task: Task, axes: tuple[_Axis, ...]) -> list[Array]:
    """Merge all axes into one over runs, and hand keys over as their words."""
    batch = tuple(axis.size for axis in axes)
    operands = tuple(one._replace(per_run=any(axis.mapped[k] for axis in axes)) for k, one in enumerate(task.operands))

    def spread(k: int, array: Array) -> Array:
        if not operands[k].per_run:
            return array
        missing = [place for place, axis in enumerate(axes) if not axis.mapped[k]]
        return jnp.broadcast_to(jnp.expand_dims(array, missing), batch + operands[k].shape)

    raw = [_words(spread(k, array)) for k, array in enumerate(arrays)]
    typed = _result_types(*map(jax.typeof, arrays), task=task, axes=axes)
    shapes = [_shape_of_words(result) for result in typed]
    results = backend.call(task._replace(operands=operands, runs=math.prod(batch)), raw, shapes)
    wrap = functools.partial(jax.random.wrap_key_data, impl="threefry2x32")
    return [wrap(result) if is_key(model.dtype) else result for result, model in zip(results, typed, strict=True)]


def _words(array: Array) -> Array:
    return jax.random.key_data(array) if is_key(array.dtype) else array


def _shape_of_words(array: ShapedArray) -> jax.ShapeDtypeStruct:
    if is_key(array.dtype):
        return jax.ShapeDtypeStruct((*array.shape, 2), jnp.uint32)
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def _lower(
    context: mlir.LoweringRuleContext, *operands: object, choose_backend: ChooseBackend, **rest: object
) -> object:
    # Without a backend `choice` takes another branch, but this one is lowered all the same.
    backend = choose_backend(context)
    function = _in_plain_jax if backend is None else functools.partial(_on_backend, backend)
    return mlir.lower_fun(function, multiple_results=True)(context, *operands, **rest)


_loop_p = Primitive("rhpg_jax_fused_loop")
_loop_p.multiple_results = True
_loop_p.def_abstract_eval(_result_types)
_loop_p.def_impl(_in_plain_jax)
batching.primitive_batchers[_loop_p] = _add_axis
mlir.register_lowering(_loop_p, _lower)  # type: ignore[arg-type]
