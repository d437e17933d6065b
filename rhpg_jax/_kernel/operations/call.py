"""What a rule is given, and how a function of numbers becomes one."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr
from numpy.typing import ArrayLike

from rhpg_jax._kernel.ir.code import Code, Obstacle
from rhpg_jax._kernel.ir.values import BITS, Value, constant


class Call(NamedTuple):
    code: Code
    params: dict[str, Any]
    outputs: Sequence[ShapedArray]
    run: Callable[[ClosedJaxpr | Jaxpr, Sequence[np.ndarray]], list[np.ndarray]]  # translates a nested jaxpr

    @property
    def shape(self) -> tuple[int, ...]:
        return self.outputs[0].shape

    @property
    def dtype(self) -> np.dtype:
        return held_as(self.outputs[0].dtype)


Rule = Callable[..., np.ndarray | list[np.ndarray]]


def is_key(dtype: np.dtype) -> bool:
    return jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def held_as(dtype: np.dtype) -> np.dtype:
    """A Threefry key is held as one 64-bit integer, its first word lowest."""
    if not jax.dtypes.issubdtype(dtype, jax.dtypes.extended):
        return np.dtype(dtype)
    if str(dtype) != "key<fry>":
        raise Obstacle(f"it has no values of type {dtype}")
    return BITS


def array_of(values: Iterable[Value], shape: Sequence[int]) -> np.ndarray:
    return np.fromiter(values, object).reshape(shape)


def flatten(arrays: Sequence[np.ndarray]) -> list[Value]:
    return [value for array in arrays for value in array.flat]


def shaped(values: Iterable[Value], models: Sequence[np.ndarray | ShapedArray]) -> list[np.ndarray]:
    """The inverse of `flatten`."""
    remaining = iter(values)
    return [array_of(itertools.islice(remaining, model.size), model.shape) for model in models]


def constants(code: Code, numbers: ArrayLike, dtype: np.dtype) -> np.ndarray:
    numbers = np.asarray(numbers)
    return array_of((constant(code, number, dtype) for number in numbers.flat), numbers.shape)


def each(function: Callable[..., Value], *arrays: np.ndarray) -> np.ndarray:
    """`function` on each entry, with broadcasting."""
    arrays = np.broadcast_arrays(*arrays)
    return array_of(map(function, *(array.flat for array in arrays)), arrays[0].shape)


def elementwise(function: Callable[..., Value]) -> Rule:
    return lambda call, *arrays: each(function, *arrays)
