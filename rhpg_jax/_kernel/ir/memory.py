"""Buffers and variables, and counted loops over them."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from rhpg_jax._kernel.ir.code import Code
from rhpg_jax._kernel.ir.values import BOOL, INDEX, Value, constant, convert, llvm_type


class Buffer:
    """Numbers in memory. If it is `varying`, each entry is a vector, with a number for each lane."""

    def __init__(self, code: Code, pointer: str, dtype: np.dtype, varying: bool, *, volatile: bool = False) -> None:
        """`pointer` is an `i8*`. A `volatile` buffer stays in memory, and so claims no register in a loop."""
        self.code, self.pointer, self.dtype, self.varying = code, pointer, dtype, varying
        self._stored = np.dtype(np.uint8) if dtype == BOOL else dtype
        self._volatile = "volatile " * volatile

    @classmethod
    def on_stack(cls, code: Code, dtype: np.dtype, size: int = 1, *, volatile: bool = True) -> "Buffer":
        """Varying, wherever there are lanes."""
        space = code.at_entry(f"alloca i8, i32 {size * code.lanes * dtype.itemsize}, align 64", shared=False)
        return cls(code, space, dtype, code.lanes > 1, volatile=volatile)

    def shifted(self, entries: Value | int) -> "Buffer":
        return Buffer(self.code, self._byte(entries, 0), self.dtype, self.varying)

    def load(self, index: Value | int = 0, lane: Value | None = None) -> Value:
        """An entry; or, given a lane, that lane's number in it. `index` must be the same in all lanes."""
        varying = self.varying and lane is None
        kind = llvm_type(self.code, self._stored, varying)
        names = [self.code.assign(f"load {self._volatile}{kind}, {place}") for place in self._places(index, lane)]
        return convert(Value(self.code, names, self._stored, varying), self.dtype)

    def store(self, value: Value, index: Value | int = 0, lane: Value | None = None) -> None:
        varying, value = self.varying and lane is None, convert(value, self._stored)
        kind = llvm_type(self.code, self._stored, varying)
        for name, place in zip(value.spread() if varying else value.names, self._places(index, lane), strict=True):
            self.code.write(f"store {self._volatile}{kind} {name}, {place}")

    def entries(self, shape: tuple[int, ...]) -> np.ndarray:
        """As an array whose entries are loaded when they are first used. Nothing may be stored until then."""
        return np.fromiter((Entry(self, index) for index in range(int(np.prod(shape)))), object).reshape(shape)

    def _byte(self, index: Value | int, lane: Value | int | None) -> str:
        place = constant(self.code, 0, INDEX).like(index)
        place = (place * self.code.lanes + (lane or 0) if self.varying else place) * self._stored.itemsize
        return self.code.pure(f"getelementptr i8, i8* {self.pointer}, i64 {place.name}")

    def _places(self, index: Value | int, lane: Value | None) -> list[str]:
        """The typed address of each part of a vector, or of one number."""
        code, varying = self.code, self.varying and lane is None
        kind, lanes = llvm_type(code, self._stored, varying), range(0, code.lanes, code.width) if varying else [lane]
        pointers = [code.pure(f"bitcast i8* {self._byte(index, first)} to {kind}*") for first in lanes]
        return [f"{kind}* {pointer}, align {self._stored.itemsize}" for pointer in pointers]


class Entry(Value):
    """A value that remembers its place in a buffer, so that a computed index can become a computed address."""

    __slots__ = ("buffer", "index")

    def __init__(self, buffer: Buffer, index: int) -> None:
        super().__init__(buffer.code, (), buffer.dtype, buffer.varying)
        self.buffer, self.index = buffer, index

    @property
    def names(self) -> tuple[str, ...]:
        return self.code.once(self, lambda: self.buffer.load(self.index).names)


class Variable:
    """A value that changes in loops and branches. LLVM keeps it in a register."""

    def __init__(self, code: Code, dtype: np.dtype, *, varying: bool) -> None:
        """It must be set before it is read."""
        self.code, self.dtype, self.varying = code, dtype, varying and code.lanes > 1
        self._type = llvm_type(self.code, self.dtype, self.varying)
        parts = range(self.code.parts if self.varying else 1)
        self._places = [f"{self._type}* " + self.code.at_entry(f"alloca {self._type}", shared=False) for _ in parts]

    @classmethod
    def of(cls, first: Value, *, varying: bool = False) -> "Variable":
        variable = cls(first.code, first.dtype, varying=varying)
        variable.set(first)
        return variable

    def get(self) -> Value:
        names = [self.code.assign(f"load {self._type}, {place}") for place in self._places]
        return Value(self.code, names, self.dtype, self.varying)

    def set(self, value: Value) -> None:
        for name, place in zip(value.spread() if self.varying else value.names, self._places, strict=True):
            self.code.write(f"store {self._type} {name}, {place}")


@contextlib.contextmanager
def counting(code: Code, count: int) -> Iterator[Value]:
    """Repeat a block for each index below `count`."""
    if count == 1:
        yield constant(code, 0, INDEX)
        return
    counter = Variable.of(constant(code, 0, INDEX))
    with code.loop() as leave_if:
        index = counter.get()
        leave_if((index >= count).name)
        yield index
        counter.set(index + 1)


def lane_by_lane(function: Callable[..., list[Value]], arguments: list[Value], dtypes: list[np.dtype]) -> list[Value]:
    """`function(lane, *numbers)` in a loop over the lanes: slow but short, for what is rare."""
    code = arguments[0].code
    inputs = [Buffer.on_stack(code, argument.dtype) for argument in arguments]
    outputs = [Buffer.on_stack(code, dtype) for dtype in dtypes]
    for buffer, argument in zip(inputs, arguments, strict=True):
        buffer.store(argument)
    with counting(code, code.lanes) as lane:
        results = function(lane, *(buffer.load(lane=lane) for buffer in inputs))
        for buffer, result in zip(outputs, results, strict=True):
            buffer.store(result, lane=lane)
    return [buffer.load() for buffer in outputs]
