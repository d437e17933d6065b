"""Rearrangements, which cost no code at all, and sums, products and other reductions, which are written out."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

from rhpg_jax._kernel.ir.code import Obstacle
from rhpg_jax._kernel.ir.values import Value, constant, where
from rhpg_jax._kernel.operations.arithmetic import add, maximum, minimum, multiply
from rhpg_jax._kernel.operations.call import Call, Rule, array_of, constants

Combine = Callable[[Value, Value], Value]


def _broadcast(call: Call, x: np.ndarray) -> np.ndarray:
    axes = list(call.params["broadcast_dimensions"])
    added = [axis for axis in range(len(call.shape)) if axis not in axes]
    return np.broadcast_to(np.expand_dims(x.transpose(np.argsort(axes).tolist()), added), call.shape)


def _reshape(call: Call, x: np.ndarray) -> np.ndarray:
    order = call.params["dimensions"]
    return (x if order is None else x.transpose(order)).reshape(call.shape)


def _slice(call: Call, x: np.ndarray) -> np.ndarray:
    strides = call.params["strides"] or [1] * x.ndim
    return x[tuple(map(slice, call.params["start_indices"], call.params["limit_indices"], strides))] if x.ndim else x


def _pad(call: Call, x: np.ndarray, filler: np.ndarray) -> np.ndarray:
    padded = np.broadcast_to(filler, call.shape).copy()
    for index in np.ndindex(x.shape):
        place = [low + i * (gap + 1) for i, (low, _, gap) in zip(index, call.params["padding_config"], strict=True)]
        if all(0 <= i < size for i, size in zip(place, call.shape, strict=True)):
            padded[tuple(place)] = x[index]
    return padded


def _rows(x: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """(results, terms): the axes to be reduced, last."""
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    return x.transpose([*kept, *axes]).reshape([math.prod(x.shape[axis] for axis in group) for group in (kept, axes)])


def _reduction(combine: Combine, of_nothing: int | None = None) -> Rule:
    def rule(call: Call, x: np.ndarray) -> np.ndarray:
        rows = _rows(x, call.params["axes"])
        if rows.shape[1]:
            # Term by term across all results, so that neighbouring instructions do not wait for each other.
            totals = functools.reduce(lambda so_far, terms: list(map(combine, so_far, terms)), rows.T)
            return array_of(totals, call.shape)
        if of_nothing is None:
            raise Obstacle("it has no extreme of an empty array")
        return constants(call.code, np.full(call.shape, of_nothing), call.dtype)

    return rule


def _cumulative(combine: Combine) -> Rule:
    def rule(call: Call, x: np.ndarray) -> np.ndarray:
        axis, step = call.params["axis"], -1 if call.params["reverse"] else 1
        rows = [list(itertools.accumulate(row[::step], combine))[::step] for row in _rows(x, [axis])]
        return np.moveaxis(array_of(itertools.chain(*rows), np.moveaxis(x, axis, -1).shape), -1, axis)

    return rule


def _position_of_extreme(relation: str) -> Rule:
    def rule(call: Call, x: np.ndarray) -> np.ndarray:
        def position(row: np.ndarray) -> Value:
            best, found = row[0], constant(call.code, 0, call.dtype)
            for index, value in enumerate(row[1:], 1):
                better = value.compare(relation, best)
                if value.is_float:  # the first NaN wins
                    better |= value.is_nan() & ~best.is_nan()
                best, found = where(better, value, best), where(better, index, found)
            return found

        return array_of(map(position, _rows(x, call.params["axes"])), call.shape)

    return rule


def _dot(call: Call, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    def grouped(x: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
        """(terms, batch, free)."""
        groups = summed, batch, [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(x.shape[axis] for axis in group) for group in groups]
        return x.transpose(list(itertools.chain(*groups))).reshape(sizes)

    left, right = map(grouped, (left, right), *call.params["dimension_numbers"])
    totals = None
    for lefts, rights in zip(left, right, strict=True):
        terms = (multiply(a, b, call.dtype) for a, b in np.broadcast(lefts[:, :, None], rights[:, None, :]))
        totals = list(terms if totals is None else map(add, totals, terms))
    return constants(call.code, np.zeros(call.shape), call.dtype) if totals is None else array_of(totals, call.shape)


def _unchanged(call: Call, *arrays: np.ndarray) -> list[np.ndarray]:
    return list(arrays)


_HINTS = ("copy", "mesh_cast", "name", "optimization_barrier", "pvary", "reshard", "sharding_constraint")

RULES: dict[str, Rule] = {
    **dict.fromkeys((*_HINTS, "device_put", "stop_gradient"), _unchanged),
    "argmax": _position_of_extreme("gt"),
    "argmin": _position_of_extreme("lt"),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda call, *parts: np.concatenate(parts, call.params["dimension"]),
    "cummax": _cumulative(maximum),
    "cummin": _cumulative(minimum),
    "cumprod": _cumulative(operator.mul),
    "cumsum": _cumulative(add),
    "dot_general": _dot,
    "empty": lambda call: constants(call.code, np.zeros(call.shape), call.dtype),
    "iota": lambda call: constants(call.code, np.indices(call.shape)[call.params["dimension"]], call.dtype),
    "pad": _pad,
    "reduce_and": _reduction(operator.and_, -1),
    "reduce_max": _reduction(maximum),
    "reduce_min": _reduction(minimum),
    "reduce_or": _reduction(operator.or_, 0),
    "reduce_prod": _reduction(operator.mul, 1),
    "reduce_sum": _reduction(add, 0),
    "reshape": _reshape,
    "rev": lambda call, x: np.flip(x, call.params["dimensions"]) if x.ndim else x,
    "slice": _slice,
    "split": lambda call, x: np.split(x, np.cumsum(call.params["sizes"])[:-1], call.params["axis"]),
    "squeeze": lambda call, x: x.reshape(call.shape),
    "stack": lambda call, *parts: np.stack(parts, call.params["axis"]),
    "tile": lambda call, x: np.tile(x, call.params["reps"]),
    "transpose": lambda call, x: x.transpose(call.params["permutation"]),
    "unstack": lambda call, x: [np.asarray(part, object) for part in np.moveaxis(x, call.params["axis"], 0)],
}
