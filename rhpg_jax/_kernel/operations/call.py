"""What a rule is given, and how a function of numbers becomes one."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from rhpg_jax._kernel.ir.code import Code, Obstacle
from rhpg_jax._kernel.ir.values import BITS, Value, constant


class Call(NamedTuple):
    code: Code
    params: dict[str, Any]
    outputs: Sequence[Any]  # abstract values
    run: Callable[[Any, Sequence[np.ndarray]], list[np.ndarray]]  # translates a nested jaxpr

    @property
    def shape(self) -> tuple[int, ...]:
        return self.outputs[0].shape

    @property
    def dtype(self) -> np.dtype:
        return held_as(self.outputs[0].dtype)


Rule = Callable[..., Any]


def is_key(dtype: Any) -> bool:
    return jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def held_as(dtype: Any) -> np.dtype:
    """A Threefry key is held as one 64-bit integer, its first word lowest."""
    if not jax.dtypes.issubdtype(dtype, jax.dtypes.extended):
        return np.dtype(dtype)
    if str(dtype) != "key<fry>":
        raise Obstacle(f"it has no values of type {dtype}")
    return BITS


def array_of(values: Iterable[Value], shape: Sequence[int]) -> np.ndarray:
    return np.fromiter(values, object).reshape(shape)


def constants(code: Code, numbers: Any, dtype: Any) -> np.ndarray:
    numbers = np.asarray(numbers)
    return array_of((constant(code, number, dtype) for number in numbers.flat), numbers.shape)


def each(function: Callable[..., Value], *arrays: Any) -> np.ndarray:
    """`function` on each entry, with broadcasting."""
    arrays = np.broadcast_arrays(*arrays)
    return array_of(map(function, *(array.flat for array in arrays)), arrays[0].shape)


def elementwise(function: Callable[..., Value]) -> Rule:
    return lambda call, *arrays: each(function, *arrays)
