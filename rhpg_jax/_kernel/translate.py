"""From a JAX function to LLVM. An array is a NumPy array of LLVM values, so every operation on it is unrolled."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar, cast

import jax
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike

from rhpg_jax._core.pytree import is_traced
from rhpg_jax._kernel import tuning
from rhpg_jax._kernel.ir.code import Code, Obstacle, too_large
from rhpg_jax._kernel.ir.values import scalar_type
from rhpg_jax._kernel.operations import RULES, ahead
from rhpg_jax._kernel.operations.call import Call, constants, held_as, is_key

T = TypeVar("T")
_Fixed = dict[Var, ArrayLike]  # the constants of a traced function


class Function:
    """A traced function of arrays. The tracers that it closed over and needs become its leading arguments."""

    def __init__(self, jaxpr: Jaxpr, fixed: _Fixed, captured: list[Var]) -> None:
        self._jaxpr, self._fixed, self._captured = jaxpr, fixed, captured
        self.captures = len(captured)

    @classmethod
    def trace(
        cls, function: Callable[..., object], arguments: Sequence[jax.ShapeDtypeStruct]
    ) -> tuple["Function", list[Array]]:
        """The function, and the values of those leading arguments."""
        closed = jax.make_jaxpr(function)(*arguments)
        jaxpr, needed = closed.jaxpr, _needed(closed.jaxpr)[1]
        values = dict(zip(jaxpr.constvars, closed.consts, strict=True))
        captured = [var for var, value in values.items() if var in needed and is_traced(value)]
        fixed = {var: value for var, value in values.items() if not is_traced(value)}
        return cls(jaxpr, fixed, captured), [values[var] for var in captured]

    @property
    def draws_ahead(self) -> bool:
        return any(equation.params.get("name") == ahead.NAME for equation in all_equations(self._jaxpr))

    def translate(self, code: Code, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        return _translate(code, self._jaxpr, self._fixed, self._bound(arrays))

    def __call__(self, *arrays: Array) -> list[Array]:
        """As plain JAX."""
        given = self._fixed | self._bound(arrays)
        stand_in = functools.partial(jax.tree.map, lambda aval: jax.numpy.zeros(aval.shape, aval.dtype))
        consts = [given[var] if var in given else stand_in(var.aval) for var in self._jaxpr.constvars]
        return jax.core.eval_jaxpr(self._jaxpr, consts, *arrays[self.captures :])

    def _bound(self, arrays: Sequence[T]) -> dict[Var, T]:
        return dict(zip([*self._captured, *self._jaxpr.invars], arrays, strict=True))


def all_equations(jaxpr: ClosedJaxpr | Jaxpr) -> Iterator[JaxprEqn]:
    """With those of its nested functions, loops and branches."""
    for equation in jaxpr.eqns:
        yield equation
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else [value]:
                if isinstance(inner, ClosedJaxpr | Jaxpr):
                    yield from all_equations(inner)


def check_array(aval: ShapedArray) -> None:
    scalar_type(held_as(aval.dtype))
    if not all(isinstance(size, int) for size in aval.shape):
        raise Obstacle("a shape is symbolic")
    if aval.size > tuning.MAX_ENTRIES:
        raise too_large(f"an array of shape {aval.shape}")


def _needed(jaxpr: Jaxpr) -> tuple[list[JaxprEqn], set[Var]]:
    """The equations that reach a result or have an effect, and the variables that they or the results use."""
    used, equations = {var for var in jaxpr.outvars if not isinstance(var, Literal)}, []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or used.intersection(equation.outvars):
            equations.append(equation)
            used.update(var for var in equation.invars if not isinstance(var, Literal))
    return equations[::-1], used


def _nested(code: Code, jaxpr: ClosedJaxpr | Jaxpr, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    inner = jaxpr.jaxpr if isinstance(jaxpr, ClosedJaxpr) else jaxpr
    fixed = dict(zip(inner.constvars, getattr(jaxpr, "consts", ()), strict=True))
    return _translate(code, inner, fixed, dict(zip(inner.invars, arrays, strict=True)))


def _translate(code: Code, jaxpr: Jaxpr, fixed: _Fixed, arrays: dict[Var, np.ndarray]) -> list[np.ndarray]:
    def read(var: Var | Literal) -> np.ndarray:
        if isinstance(var, Literal):
            return _embed(code, var.val, _type_of(var))
        if var not in arrays:
            arrays[var] = _embed(code, fixed[var], _type_of(var))
        return arrays[var]

    for equation in _needed(jaxpr)[0]:
        name, outputs = equation.primitive.name, [_type_of(var) for var in equation.outvars]
        if name not in RULES:
            raise Obstacle(f"it lacks the operation {name}")
        for output in outputs:
            check_array(output)
        call = Call(code, equation.params, outputs, functools.partial(_nested, code))
        results = RULES[name](call, *map(read, equation.invars))
        results = results if isinstance(results, list) else [results]
        for var, output, result in zip(equation.outvars, outputs, results, strict=True):
            # A later JAX may give a primitive new options. What does not fit must not become a wrong number.
            if result.shape != output.shape or (result.size and result.flat[0].dtype != held_as(output.dtype)):
                raise Obstacle(f"it lacks this form of the operation {name}")
            arrays[var] = result
    return [read(var) for var in jaxpr.outvars]


def _type_of(var: Var | Literal) -> ShapedArray:
    return cast(ShapedArray, var.aval)


def _embed(code: Code, value: ArrayLike, aval: ShapedArray) -> np.ndarray:
    check_array(aval)
    if is_traced(value):
        raise Obstacle("a nested function closes over a traced value")
    if is_key(aval.dtype):
        with jax.ensure_compile_time_eval():
            value = np.ascontiguousarray(jax.random.key_data(value)).view("<u8").reshape(aval.shape)
    return constants(code, value, held_as(aval.dtype))
