"""MATLAB files up to version 7. Each variable is sized up and then loaded by itself, so that none hides another."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rhpg_jax._files.limits import Budget, OverLimit, damage_explained
from rhpg_jax._files.readers import contents
from rhpg_jax._files.readers.matlab_values import Converter, quietly

BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15  # types of element
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17  # classes of array
_CONTAINERS = (_CELL, _STRUCT, _OBJECT, _FUNCTION, _OPAQUE)


def read_version_4(path: Path, content: bytes, budget: Budget) -> contents.Workspace:
    import scipy.io

    with damage_explained(path, "a MATLAB .mat"):
        listing = scipy.io.whosmat(io.BytesIO(content))
        budget.charge(sum(8 * math.prod(shape) for _, shape, _ in listing))
        loaded = scipy.io.loadmat(io.BytesIO(content))
    return contents.Workspace({name: loaded[name] for name, _, _ in listing})


def read_version_5(path: Path, content: bytes, budget: Budget) -> contents.Workspace:
    """Also versions 6 and 7, which have the same layout."""
    order = BYTE_ORDERS[content[126:_HEADER]]
    with damage_explained(path, "a MATLAB .mat"), quietly():
        elements = list(_elements(content, order, Budget(budget.max_bytes)))
        heads = [_Walk(element, order).head() for element in elements]
        nameless = [element for element, head in zip(elements, heads, strict=True) if not head.name]
        converter = Converter(lambda: _object_table(content[:_HEADER], nameless[-1], order, budget.max_bytes))
        variables = contents.Workspace.fromkeys(head.name for head in heads if head.name)
        # Matrices first and large containers last, so that a log cannot use up the budget of a plant.
        for head, element in sorted(zip(heads, elements, strict=True), key=_priority):
            if not head.name:
                continue
            try:
                variables[head.name] = converter.variable(_load(content[:_HEADER], element, order, budget))
            except OverLimit as error:
                kind = contents.NotAMatrix if head.kind in _CONTAINERS else contents.Unreadable
                variables[head.name] = kind(error)
            except Exception:
                if head.kind not in (*_CONTAINERS, _CHAR):
                    raise
                variables[head.name] = contents.NotAMatrix("cannot be read; save its matrices as plain variables")
    return contents.Workspace(variables)


def _priority(variable: tuple["_Head", bytes]) -> tuple[bool, int]:
    return variable[0].kind in _CONTAINERS, len(variable[1])


def _elements(content: bytes, order: str, budget: Budget) -> Iterator[bytes]:
    """The top-level elements, unpacked."""
    position = _HEADER
    while position < len(content):
        kind, length = struct.unpack(f"{order}II", content[position : position + 8].ljust(8, b"\xff"))
        element = content[position : position + 8 + length]
        if len(element) < 8 + length:
            raise EOFError("it ends in the middle of a variable")
        if kind == _COMPRESSED:
            room = 0 if math.isinf(budget.bytes_left) else int(budget.bytes_left) + 1
            element = zlib.decompressobj().decompress(element[8:], room)
        budget.charge(len(element), parts=1)
        yield element
        position += 8 + length


def _load(header: bytes, element: bytes, order: str, budget: Budget) -> object:
    import scipy.io

    _Walk(element, order).check(budget)
    loaded = scipy.io.loadmat(io.BytesIO(header + element))
    (value,) = (value for name, value in loaded.items() if name not in ("__header__", "__version__", "__globals__"))
    if isinstance(value, str):  # SciPy's report of a failure
        raise ValueError(value)
    return value


def _object_table(header: bytes, element: bytes, order: str, max_bytes: float) -> object:
    """The fields of all objects are in one nameless variable, whose bytes are a small MATLAB file."""
    from matio.v5.matreader5 import read_subsystem

    inner = np.asarray(_load(header, element, order, Budget(math.inf))).tobytes()
    _Walk(inner[8:], BYTE_ORDERS[inner[2:4]]).check(Budget(max_bytes))
    return read_subsystem(io.BytesIO(header + element), _HEADER, order, raw_data=True, add_table_attrs=False)


class _Head(NamedTuple):
    name: str
    kind: int
    entries: int
    is_complex: bool


class _Walk:
    """Steps through an array without loading it. The libraries trust its sizes, types and depth, and can crash."""

    def __init__(self, element: bytes, order: str) -> None:
        self.bytes, self.order, self.position = memoryview(element), order, 0

    def head(self) -> _Head:
        kind, length = self._tag()
        if kind != _MATRIX:
            raise ValueError(f"an element of type {kind} stands where an array should")
        if not length:
            return _Head("", 0, 0, False)
        self._tag()
        flags, _ = self._tag()
        shape = (1,) if flags & 0xFF == _OPAQUE else self._integers()
        if min(shape, default=0) < 0:
            raise ValueError("an array has a negative size")
        return _Head(bytes(self._data()).decode("latin-1"), flags & 0xFF, math.prod(shape), bool(flags & 0x800))

    def check(self, budget: Budget, depth: int = 0) -> None:
        _, kind, entries, is_complex = self.head()
        if kind != _SPARSE or depth == 0:
            budget.charge(8 * entries, depth=depth)
        children = {_CELL: entries, _FUNCTION: min(entries, 1), _OPAQUE: 1}.get(kind, 0)
        leaves = {0: 0, _CELL: 0, _STRUCT: 0, _FUNCTION: 0, _OBJECT: 1, _OPAQUE: 2, _SPARSE: 3 + is_complex}
        for _ in range(leaves.get(kind, 1 + is_complex)):
            self._data()
        if kind in (_STRUCT, _OBJECT):
            (name_length,) = self._integers()
            children = entries * (len(self._data()) // max(name_length, 1))
        budget.charge(parts=children)
        for _ in range(children):
            self.check(budget, depth + 1)

    def _tag(self) -> tuple[int, int]:
        self.position += 8
        return struct.unpack_from(f"{self.order}II", self.bytes, self.position - 8)

    def _data(self) -> memoryview:
        kind, length = self._tag()
        start = self.position
        if kind >> 16:  # a small element shares the 8 bytes of its tag
            kind, length, start = kind & 0xFFFF, kind >> 16, start - 4
        else:
            self.position += length + -length % 8
        if kind not in _DATA_TYPES or start + length > len(self.bytes):
            raise ValueError("an array's data is cut short or of no known type")
        return self.bytes[start : start + length]

    def _integers(self) -> tuple[int, ...]:
        data = self._data()[:256]
        return struct.unpack(f"{self.order}{len(data) // 4}i", data)
