"""Reading and writing at computed indices. Every index is clamped, so not even an idle lane leaves its buffer."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from rhpg_jax._kernel import tuning
from rhpg_jax._kernel.ir.memory import Entry, lane_by_lane
from rhpg_jax._kernel.ir.values import BOOL, INDEX, Value, clip, constant, convert, where
from rhpg_jax._kernel.operations.arithmetic import add, maximum, minimum
from rhpg_jax._kernel.operations.call import Call, Rule, array_of


def _choose(candidates: Sequence[Value], index: Value) -> Value:
    """`candidates[index]`, for an index in range."""
    first = candidates[0]
    if len(candidates) > (tuning.FEW_CANDIDATES if index.varying else 1) and isinstance(first, Entry):
        places = [one.index for one in candidates if isinstance(one, Entry) and one.buffer is first.buffer]
        if len(places) == len(candidates) and len(strides := set(np.diff(places).tolist())) == 1:
            place = convert(index, INDEX) * strides.pop() + first.index
            if not place.varying:
                return first.buffer.load(place)
            return lane_by_lane(lambda lane, own: [first.buffer.load(own, lane)], [place], [first.dtype])[0]
    return functools.reduce(
        lambda found, k: where(index.equals(k), candidates[k], found), range(len(candidates)), first
    )


def _wide(index: Value) -> Value:
    """Of a type that holds every position."""
    return index if index.dtype.itemsize >= 4 else convert(index, np.int32)


def read_window(x: np.ndarray, starts: Sequence[Value], sizes: Sequence[int]) -> np.ndarray:
    """As `lax.dynamic_slice`. Fixed starts are dealt with first, since they cost nothing."""
    for axis in sorted(range(x.ndim), key=lambda axis: starts[axis].known is None):
        size, last = sizes[axis], x.shape[axis] - sizes[axis]
        start = clip(_wide(starts[axis]), 0, last)
        if start.known is not None or not last:
            x = x.take(np.arange(size) + int(start.known or 0), axis)
            continue
        candidates = np.lib.stride_tricks.sliding_window_view(x, last + 1, axis)
        x = array_of((_choose(row, start) for row in candidates.reshape(-1, last + 1)), candidates.shape[:-1])
    return x


def _write_window(x: np.ndarray, window: np.ndarray, starts: Sequence[Value], combine: Callable[..., Value]) -> None:
    """In place, unless the window does not fit at `starts`."""
    ranges = [range(size - extent + 1) for size, extent in zip(x.shape, window.shape, strict=True)]
    options = [[k for k in span if start.known in (None, k)] for start, span in zip(starts, ranges, strict=True)]
    for corner in itertools.product(*options):
        for index in np.ndindex(window.shape):
            place, new = tuple(map(operator.add, corner, index)), window.item(index)
            here = _all(new, [_wide(start).equals(k) for start, k in zip(starts, corner, strict=True)])
            x[place] = where(here, combine(x[place], new), x[place])


def _all(beside: Value, conditions: Sequence[Value]) -> Value:
    return functools.reduce(operator.and_, conditions, constant(beside.code, True, BOOL))


def _clamped(starts: Sequence[Value], x: np.ndarray, sizes: Sequence[int]) -> list[Value]:
    return [clip(_wide(start), 0, whole - part) for start, whole, part in zip(starts, x.shape, sizes, strict=True)]


def _dynamic_update_slice(call: Call, x: np.ndarray, window: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    x = x.copy()
    _write_window(x, window, _clamped([start.item() for start in starts], x, window.shape), lambda _, new: new)
    return x


def _corners(
    call: Call, rank: int, indices: np.ndarray, axes: Sequence[int], batch_axes: Sequence[tuple[int, int]]
) -> Iterator[list[Value]]:
    """For each index vector of a gather or a scatter, where its window starts."""
    for batch in np.ndindex(indices.shape[:-1]):
        starts = dict(zip(axes, indices[batch], strict=True))
        starts |= {axis: constant(call.code, batch[source], INDEX) for axis, source in batch_axes}
        yield [starts.get(axis, constant(call.code, 0, INDEX)) for axis in range(rank)]


def _gather(call: Call, x: np.ndarray, indices: np.ndarray) -> np.ndarray:
    numbers, sizes = call.params["dimension_numbers"], call.params["slice_sizes"]
    batch_axes = list(zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True))
    entries: list[Value] = []
    for starts in _corners(call, x.ndim, indices, numbers.start_index_map, batch_axes):
        window = list(read_window(x, starts, sizes).flat)
        if call.params["mode"].name == "FILL_OR_DROP" and window:
            fits = _all(window[0], list(map(Value.equals, map(_wide, starts), _clamped(starts, x, sizes))))
            window = [where(fits, value, call.params["fill_value"]) for value in window]
        entries += window
    windows = array_of(entries, [*indices.shape[:-1], *(call.shape[axis] for axis in numbers.offset_dims)])
    return np.moveaxis(windows, range(indices.ndim - 1, windows.ndim), numbers.offset_dims)


def _scatter(combine: Callable[[Value, Value], Value]) -> Rule:
    def rule(call: Call, x: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
        numbers, x = call.params["dimension_numbers"], x.copy()
        batch_axes = list(zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True))
        updates = np.moveaxis(updates, numbers.update_window_dims, range(indices.ndim - 1, updates.ndim))
        corners = _corners(call, x.ndim, indices, numbers.scatter_dims_to_operand_dims, batch_axes)
        for batch, starts in zip(np.ndindex(indices.shape[:-1]), corners, strict=True):
            window = np.expand_dims(
                updates[(*batch, ...)], (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
            )
            clamps = call.params["mode"].name == "CLIP"
            _write_window(x, window, _clamped(starts, x, window.shape) if clamps else starts, combine)
        return x

    return rule


RULES: dict[str, Rule] = {
    "dynamic_slice": lambda call, x, *starts: read_window(x, [start.item() for start in starts], call.shape),
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": _scatter(lambda _, new: new),
    "scatter-add": _scatter(add),
    "scatter-max": _scatter(maximum),
    "scatter-min": _scatter(minimum),
    "scatter-mul": _scatter(operator.mul),
    "scatter-sub": _scatter(operator.sub),
}
