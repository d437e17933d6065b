"""A traced function as a listing without its numbers, so that two which differ only in those compare equal."""

import dataclasses
import functools
import os
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var
from jax.typing import DTypeLike

from rhpg_jax._core.types import AnyArray
from rhpg_jax._tracing import hooks

_JAX_SOURCE = os.path.dirname(jax.__file__) + os.sep
_CALLS = ("jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call")
_SCALING = ("convert_element_type", "dot_general")  # these use an array of integers as numbers, not as indices


class _Lifted(NamedTuple):
    """Refers to a number that was taken out."""

    place: int


@dataclasses.dataclass(frozen=True)
class _Kept:
    """Anything that stays in the listing, compared by its fingerprint."""

    value: Any = dataclasses.field(compare=False)
    fingerprint: Hashable


_Reference = int | _Lifted | _Kept  # an `int` refers to a computed value, in order of creation
_Body = Callable[..., list[Array]]  # an inner listing, ready to run
_Operation = Callable[..., list[Array]]  # (settings, bodies, *operands) -> results


class _Line(NamedTuple):
    operation: _Operation
    settings: _Kept
    inner: tuple["Listing", ...]
    operands: tuple[_Reference, ...]


@dataclasses.dataclass(frozen=True)
class Listing:
    lines: tuple[_Line, ...]
    outputs: tuple[_Reference, ...]

    @functools.cached_property
    def size(self) -> int:
        return sum(1 + sum(inner.size for inner in line.inner) for line in self.lines)

    def run(self, numbers: Sequence[Array], *arguments: Array) -> list[Array]:
        values = list(arguments)

        def read(operand: _Reference) -> Array:
            if isinstance(operand, _Kept):
                return operand.value
            return numbers[operand.place] if isinstance(operand, _Lifted) else values[operand]

        for line in self.lines:
            bodies = [functools.partial(listing.run, numbers) for listing in line.inner]
            values += line.operation(line.settings.value, bodies, *map(read, line.operands))
        return list(map(read, self.outputs))


def lift(closed: ClosedJaxpr | Jaxpr, numbers: list[AnyArray]) -> Listing:
    """The listing of a jaxpr. Its numbers are appended to `numbers`; indices, counts and exponents stay."""
    jaxpr = _opened(closed)
    references: dict[Var, _Reference] = {variable: index for index, variable in enumerate(jaxpr.invars)}
    indexing = {id(operand) for line in jaxpr.eqns if line.primitive.name not in _SCALING for operand in line.invars}

    def constant(value: AnyArray, dtype: np.dtype, is_number: bool) -> _Reference:
        if not isinstance(value, jax.core.Tracer) and not _is_key(dtype):
            value = np.array(value, dtype)  # a copy: the user may go on to change the array in place
            if not is_number:
                return _Kept(value, _fingerprint(value))
        numbers.append(value)
        return _Lifted(len(numbers) - 1)

    def refer(operand: Var | Literal, is_exponent: bool = False) -> _Reference:
        if not isinstance(operand, Literal):
            return references[operand]
        dtype = _dtype_of(operand)
        return constant(operand.val, dtype, _is_float(dtype) and not is_exponent)

    for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        dtype = _dtype_of(variable)
        references[variable] = constant(value, dtype, _is_float(dtype) or id(variable) not in indexing)
    lines, count = [], len(jaxpr.invars)
    for line in jaxpr.eqns:
        operation, settings, bodies = _dissect(line)
        is_power = line.primitive.name == "pow"
        operands = tuple(refer(operand, is_power and place == 1) for place, operand in enumerate(line.invars))
        inner = tuple(lift(body, numbers) for body in bodies)
        lines.append(_Line(operation, _Kept(settings, _fingerprint(settings)), inner, operands))
        references.update((variable, count + index) for index, variable in enumerate(line.outvars))
        count += len(line.outvars)
    return Listing(tuple(lines), tuple(map(refer, jaxpr.outvars)))


def _dissect(line: JaxprEqn) -> tuple[_Operation, object, Sequence[ClosedJaxpr | Jaxpr]]:
    """How to redo an equation, its settings, and the jaxprs inside it that may hold numbers of the user's."""
    name, params = line.primitive.name, line.params
    body = params.get("jaxpr", params.get("call_jaxpr"))
    if name in _CALLS and body is not None:
        is_jaxs_own = name == "jit" and _JAX_SOURCE in hooks.source_of(_opened(body))
        if not is_jaxs_own:
            return _call, None, [body]
    if name == "cond" and params.keys() == {"branches"}:
        return _switch, None, params["branches"]
    if name == "while":
        return _while, (params["cond_nconsts"], params["body_nconsts"]), [params["cond_jaxpr"], params["body_jaxpr"]]
    if name == "scan" and body is not None and (counts := _count_scan_operands(line, _opened(body))):
        return _scan, (*counts, params["length"], params["reverse"], params["unroll"]), [body]
    return _bind, (line.primitive, params), []


def _count_scan_operands(line: JaxprEqn, body: Jaxpr) -> tuple[int, int] | None:
    """How many are fixed, and how many carried. Only what is scanned over has an axis more outside than inside."""
    if (len(line.invars), len(line.outvars)) != (len(body.invars), len(body.outvars)):
        return None

    def count_whole(outside: Sequence[Var | Literal], inside: Sequence[Var | Literal]) -> int:
        return sum(np.ndim(outer.aval) == np.ndim(inner.aval) for outer, inner in zip(outside, inside, strict=True))  # type: ignore[arg-type]

    carried = count_whole(line.outvars, body.outvars)
    return count_whole(line.invars, body.invars) - carried, carried


def _call(_: None, bodies: list[_Body], *operands: Array) -> list[Array]:
    return bodies[0](*operands)


def _switch(_: None, branches: list[_Body], index: Array, *operands: Array) -> list[Array]:
    return lax.switch(index, branches, *operands)


def _while(counts: tuple[int, int], bodies: list[_Body], *operands: Array) -> list[Array]:
    (test, step), first, second = bodies, counts[0], sum(counts)
    return lax.while_loop(
        lambda carry: test(*operands[:first], *carry)[0],
        lambda carry: step(*operands[first:second], *carry),
        list(operands[second:]),
    )


def _scan(settings: tuple[int, int, int, bool, int], bodies: list[_Body], *operands: Array) -> list[Array]:
    fixed, carried, length, reverse, unroll = settings

    def step(carry: list[Array], rows: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        outputs = bodies[0](*operands[:fixed], *carry, *rows)
        return outputs[:carried], outputs[carried:]

    start, scanned = list(operands[fixed : fixed + carried]), operands[fixed + carried :]
    carry, stacked = lax.scan(step, start, scanned, length=length, reverse=reverse, unroll=unroll)
    return carry + stacked


def _bind(settings: tuple[Primitive, dict[str, object]], _: list[_Body], *operands: Array) -> list[Array]:
    primitive, params = settings
    outputs = hooks.bind(primitive, operands, params)
    return outputs if primitive.multiple_results else [outputs]


def _fingerprint(value: object) -> Hashable:
    """Equal only for values that mean the same. What cannot be looked into equals only itself."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        numbers: list[AnyArray] = []
        return lift(value, numbers), _fingerprint(numbers)
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, dict):
        return tuple((key, _fingerprint(entry)) for key, entry in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(_fingerprint, value))
    try:
        hash(value)
    except TypeError:
        return _Kept(value, id(value))
    return value


def _opened(jaxpr: ClosedJaxpr | Jaxpr) -> Jaxpr:
    return jaxpr.jaxpr if isinstance(jaxpr, ClosedJaxpr) else jaxpr


def _dtype_of(operand: Var | Literal) -> np.dtype:
    return operand.aval.dtype  # type: ignore[attr-defined]


def _is_float(dtype: DTypeLike) -> bool:
    return jnp.issubdtype(dtype, jnp.inexact)


def _is_key(dtype: DTypeLike) -> bool:
    return jnp.issubdtype(dtype, jax.dtypes.prng_key)
