"""A traced function as a listing without its numbers, so that two which differ only in those compare equal."""

import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from rhpg_jax._tracing import hooks

_JAX_SOURCE = os.path.dirname(jax.__file__) + os.sep
_CALLS = ("jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call")
_SCALING = ("convert_element_type", "dot_general")  # these use an array of integers as numbers, not as indices


class _Lifted(NamedTuple):
    """Refers to a number that was taken out. A plain `int` refers to a value, in order of creation."""

    place: int


@dataclasses.dataclass(frozen=True)
class _Kept:
    """Anything that stays in the listing, compared by its fingerprint."""

    value: Any = dataclasses.field(compare=False)
    fingerprint: Any


@dataclasses.dataclass(frozen=True)
class Listing:
    """Lines of (operation, settings, inner listings, operands), and what to return."""

    lines: tuple[tuple[Any, _Kept, tuple["Listing", ...], tuple[Any, ...]], ...]
    outputs: tuple[Any, ...]

    @functools.cached_property
    def size(self) -> int:
        return sum(1 + sum(inner.size for inner in line[2]) for line in self.lines)

    def run(self, numbers: Sequence[Any], *arguments: Any) -> list[Any]:
        values = list(arguments)

        def read(operand: Any) -> Any:
            if isinstance(operand, _Kept):
                return operand.value
            return numbers[operand.place] if isinstance(operand, _Lifted) else values[operand]

        for operation, settings, listings, operands in self.lines:
            inner = [functools.partial(listing.run, numbers) for listing in listings]
            values += operation(settings.value, inner, *map(read, operands))
        return list(map(read, self.outputs))


def lift(closed: Any, numbers: list[Any]) -> Listing:
    """The listing of a jaxpr. Its numbers are appended to `numbers`; indices, counts and exponents stay."""
    jaxpr = getattr(closed, "jaxpr", closed)
    references: dict[Any, Any] = {variable: index for index, variable in enumerate(jaxpr.invars)}
    indexing = {id(operand) for line in jaxpr.eqns if line.primitive.name not in _SCALING for operand in line.invars}

    def constant(value: Any, dtype: Any, is_number: bool) -> Any:
        if not isinstance(value, jax.core.Tracer) and not _is_key(dtype):
            value = np.array(value, dtype)  # a copy: the user may go on to change the array in place
            if not is_number:
                return _Kept(value, _fingerprint(value))
        numbers.append(value)
        return _Lifted(len(numbers) - 1)

    def refer(operand: Any, is_exponent: bool = False) -> Any:
        if not isinstance(operand, core.Literal):
            return references[operand]
        dtype = operand.aval.dtype  # type: ignore[attr-defined]
        return constant(operand.val, dtype, _is_float(dtype) and not is_exponent)

    for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        dtype = variable.aval.dtype
        references[variable] = constant(value, dtype, _is_float(dtype) or id(variable) not in indexing)
    lines, count = [], len(jaxpr.invars)
    for line in jaxpr.eqns:
        operation, settings, bodies = _dissect(line)
        is_power = line.primitive.name == "pow"
        operands = tuple(refer(operand, is_power and place == 1) for place, operand in enumerate(line.invars))
        inner = tuple(lift(body, numbers) for body in bodies)
        lines.append((operation, _Kept(settings, _fingerprint(settings)), inner, operands))
        references.update((variable, count + index) for index, variable in enumerate(line.outvars))
        count += len(line.outvars)
    return Listing(tuple(lines), tuple(map(refer, jaxpr.outvars)))


def _dissect(line: Any) -> tuple[Callable[..., Any], Any, Sequence[Any]]:
    """How to redo an equation, its settings, and the jaxprs inside it that may hold numbers of the user's."""
    name, params = line.primitive.name, line.params
    body = params.get("jaxpr", params.get("call_jaxpr"))
    if name in _CALLS and body is not None:
        is_jaxs_own = name == "jit" and _JAX_SOURCE in hooks.source_of(getattr(body, "jaxpr", body))
        if not is_jaxs_own:
            return _call, None, [body]
    if name == "cond" and params.keys() == {"branches"}:
        return _switch, None, params["branches"]
    if name == "while":
        return _while, (params["cond_nconsts"], params["body_nconsts"]), [params["cond_jaxpr"], params["body_jaxpr"]]
    if name == "scan" and (len(line.invars), len(line.outvars)) == (len(body.in_avals), len(body.out_avals)):
        # Only what is scanned over has an axis more outside the body than inside.
        carried = sum(var.aval.ndim == aval.ndim for var, aval in zip(line.outvars, body.out_avals, strict=True))
        whole = sum(var.aval.ndim == aval.ndim for var, aval in zip(line.invars, body.in_avals, strict=True))
        return _scan, (whole - carried, carried, {key: params[key] for key in ("length", "reverse", "unroll")}), [body]
    return _bind, (line.primitive, params), []


def _call(_: None, inner: Any, *operands: Any) -> Any:
    return inner[0](*operands)


def _switch(_: None, branches: Any, index: Any, *operands: Any) -> Any:
    return lax.switch(index, branches, *operands)


def _while(counts: tuple[int, int], inner: Any, *operands: Any) -> Any:
    (test, step), first, second = inner, counts[0], sum(counts)
    return lax.while_loop(
        lambda carry: test(*operands[:first], *carry)[0],
        lambda carry: step(*operands[first:second], *carry),
        list(operands[second:]),
    )


def _scan(settings: Any, inner: Any, *operands: Any) -> Any:
    fixed, carried, options = settings

    def step(carry: Any, rows: Any) -> Any:
        outputs = inner[0](*operands[:fixed], *carry, *rows)
        return outputs[:carried], outputs[carried:]

    carry, stacked = lax.scan(step, list(operands[fixed : fixed + carried]), operands[fixed + carried :], **options)
    return carry + stacked


def _bind(settings: Any, _: Any, *operands: Any) -> Any:
    primitive, params = settings
    outputs = hooks.bind(primitive, operands, params)
    return outputs if primitive.multiple_results else [outputs]


def _fingerprint(value: Any) -> Any:
    """Equal only for values that mean the same. What cannot be looked into equals only itself."""
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        numbers: list[Any] = []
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


def _is_float(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.inexact)


def _is_key(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jax.dtypes.prng_key)
