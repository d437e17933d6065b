"""From a JAX function to LLVM. An array is a NumPy array of LLVM values, so every operation on it is unrolled."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from rhpg_jax._core.pytree import is_traced
from rhpg_jax._kernel.ir.code import Code, Obstacle, too_large
from rhpg_jax._kernel.ir.values import scalar_type
from rhpg_jax._kernel.operations import RULES
from rhpg_jax._kernel.operations.call import Call, constants, held_as, is_key

_MAX_ENTRIES = 2**17  # of one array, even if it only lies in memory


class Function:
    """A traced function of arrays. The tracers that it closed over and needs become its leading arguments."""

    def __init__(self, jaxpr: Any, fixed: dict[Any, Any], captured: list[Any]) -> None:
        self._jaxpr, self._fixed, self._captured = jaxpr, fixed, captured
        self.captures = len(captured)

    @classmethod
    def trace(cls, function: Callable[..., Any], arguments: Sequence[Any]) -> tuple["Function", list[Any]]:
        """The function, and the values of those leading arguments."""
        closed = jax.make_jaxpr(function)(*arguments)
        jaxpr, needed = closed.jaxpr, _needed(closed.jaxpr)[1]
        values = dict(zip(jaxpr.constvars, closed.consts, strict=True))
        captured = [var for var, value in values.items() if var in needed and is_traced(value)]
        fixed = {var: value for var, value in values.items() if not is_traced(value)}
        return cls(jaxpr, fixed, captured), [values[var] for var in captured]

    def translate(self, code: Code, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        return _translate(code, self._jaxpr, self._fixed, self._bound(arrays))

    def __call__(self, *arrays: Any) -> list[Any]:
        """As plain JAX."""
        given = self._fixed | self._bound(arrays)
        stand_in = functools.partial(jax.tree.map, lambda aval: jax.numpy.zeros(aval.shape, aval.dtype))
        consts = [given[var] if var in given else stand_in(var.aval) for var in self._jaxpr.constvars]
        return jax.core.eval_jaxpr(self._jaxpr, consts, *arrays[self.captures :])

    def _bound(self, arrays: Sequence[Any]) -> dict[Any, Any]:
        return dict(zip([*self._captured, *self._jaxpr.invars], arrays, strict=True))


def check_array(aval: Any) -> None:
    scalar_type(held_as(aval.dtype))
    if not all(isinstance(size, int) for size in aval.shape):
        raise Obstacle("a shape is symbolic")
    if aval.size > _MAX_ENTRIES:
        raise too_large(f"an array of shape {aval.shape}")


def _needed(jaxpr: Any) -> tuple[list[Any], set[Any]]:
    """The equations that reach a result or have an effect, and the variables that they or the results use."""
    used, equations = {var for var in jaxpr.outvars if not isinstance(var, Literal)}, []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or used.intersection(equation.outvars):
            equations.append(equation)
            used.update(var for var in equation.invars if not isinstance(var, Literal))
    return equations[::-1], used


def _nested(code: Code, jaxpr: Any, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    fixed = dict(zip(inner.constvars, getattr(jaxpr, "consts", ()), strict=True))
    return _translate(code, inner, fixed, dict(zip(inner.invars, arrays, strict=True)))


def _translate(code: Code, jaxpr: Any, fixed: dict[Any, Any], arrays: dict[Any, np.ndarray]) -> list[np.ndarray]:
    def read(var: Any) -> np.ndarray:
        if isinstance(var, Literal):
            return _embed(code, var.val, var.aval)
        if var not in arrays:
            arrays[var] = _embed(code, fixed[var], var.aval)
        return arrays[var]

    for equation in _needed(jaxpr)[0]:
        name, outputs = equation.primitive.name, [var.aval for var in equation.outvars]
        if name not in RULES:
            raise Obstacle(f"it lacks the operation {name}")
        for output in outputs:
            check_array(output)
        call = Call(code, equation.params, outputs, functools.partial(_nested, code))
        results = RULES[name](call, *map(read, equation.invars))
        for var, result in zip(equation.outvars, results if isinstance(results, list) else [results], strict=True):
            # A later JAX may give a primitive new options. What does not fit must not become a wrong number.
            if result.shape != var.aval.shape or (result.size and result.flat[0].dtype != held_as(var.aval.dtype)):
                raise Obstacle(f"it lacks this form of the operation {name}")
            arrays[var] = result
    return [read(var) for var in jaxpr.outvars]


def _embed(code: Code, value: Any, aval: Any) -> np.ndarray:
    check_array(aval)
    if is_traced(value):
        raise Obstacle("a nested function closes over a traced value")
    if is_key(aval.dtype):
        with jax.ensure_compile_time_eval():
            value = np.ascontiguousarray(jax.random.key_data(value)).view("<u8").reshape(aval.shape)
    return constants(code, value, held_as(aval.dtype))
