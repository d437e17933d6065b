"""The loop over runs, around one run's loop: a run to a thread, to a warp, or to each lane of a vector.

The buffers are the loop's operands, then its results. A buffer with a row for each run has the runs first.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar, cast

import numpy as np

from rhpg_jax._kernel import tuning
from rhpg_jax._kernel.ir.code import Code
from rhpg_jax._kernel.ir.memory import Buffer, Entry, Variable, counting
from rhpg_jax._kernel.ir.values import BITS, INDEX, Value, constant, lane_bits
from rhpg_jax._kernel.operations.call import flatten
from rhpg_jax._kernel.translate import Function

T = TypeVar("T")


class Operand(NamedTuple):
    shape: tuple[int, ...]  # for one run
    dtype: np.dtype
    per_run: bool

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Loop(NamedTuple):
    """`while test(state): state = body(state)`. Its operands are the captures of both, and then the first state."""

    test: Function
    body: Function

    @property
    def captures(self) -> int:
        return self.test.captures + self.body.captures

    def for_test(self, operands: Sequence[T]) -> list[T]:
        return [*operands[: self.test.captures], *operands[self.captures :]]

    def for_body(self, operands: Sequence[T]) -> list[T]:
        return list(operands[self.test.captures :])


class Task(NamedTuple):
    """All that a backend needs in order to compile a kernel."""

    loop: Loop
    operands: tuple[Operand, ...]
    runs: int
    most_lanes: int  # runs side by side on a CPU
    instructions: int = 0  # of one run's loop

    @property
    def results(self) -> tuple[Operand, ...]:
        return tuple(operand._replace(per_run=True) for operand in self.operands[self.loop.captures :])

    @property
    def buffer_count(self) -> int:
        return len(self.operands) + len(self.results)

    def parameters(self, *more_bytes: int) -> str:
        """Of the kernel: its buffers, and any others. Known sizes let LLVM lift loads out of loops."""
        sizes = [*(one.size * one.dtype.itemsize for one in self.operands + self.results), *more_bytes]
        facts = [f"dereferenceable({size}) align 8" if size else "" for size in sizes]
        return ", ".join(f"i8* noalias {known} %b{k}" for k, known in enumerate(facts))

    def rows(self, code: Code, run: Value) -> list[Buffer]:
        """Where one run's numbers are. The function's parameters are named %b0, %b1 and so on."""
        return [
            Buffer(code, f"%b{k}", operand.dtype, False).shifted(run * operand.size if operand.per_run else 0)
            for k, operand in enumerate(self.operands + self.results)
        ]


def run_in_thread(code: Code, task: Task, run: Value) -> None:
    """All of one run. Threads beyond the last run do nothing."""
    with code.when((run < task.runs).name):
        rows = task.rows(code, run)
        _loop_of_one_run(code, task, rows[: len(task.operands)], state=rows[len(task.operands) :])


def run_in_warp(code: Code, task: Task, run: Value, thread: Value) -> None:
    """All of one run, by every thread of a warp alike, so that they can share the draws: see `operations.ahead`.

    Threads need not keep in step, so each has its own copy of the state. The first writes the result.
    """
    code.thread, rows = thread, task.rows(code, run)
    state = [Buffer.on_stack(code, result.dtype, result.size, volatile=False) for result in task.results]
    _loop_of_one_run(code, task, rows[: len(task.operands)], state)
    with code.when(thread.equals(0).name):
        _copy_state(task, state, rows[len(task.operands) :])


def _loop_of_one_run(code: Code, task: Task, operands: list[Buffer], state: list[Buffer]) -> None:
    captures = task.loop.captures
    _copy_state(task, operands[captures:], state)
    with code.loop() as leave_if:
        arrays = _arrays(task, [*operands[:captures], *state])
        leave_if((~_test(code, task, arrays)).name)
        _step(code, task, arrays)


def run_in_lanes(code: Code, task: Task, scratch: str) -> int:
    """All runs, `code.lanes` at a time: a lane whose run is done takes the next. Returns the bytes of `scratch`."""
    captures, used = task.loop.captures, 0
    buffers = task.rows(code, constant(code, 0, INDEX))[: len(task.operands)]
    in_lanes = [k for k, operand in enumerate(task.operands) if operand.per_run or k >= captures]
    for k in in_lanes:
        operand = task.operands[k]
        buffers[k] = Buffer(code, code.pure(f"getelementptr i8, i8* {scratch}, i64 {used}"), operand.dtype, True)
        used += -(-operand.size * operand.dtype.itemsize * code.lanes // 64) * 64
    run_of_lane = Buffer.on_stack(code, INDEX)
    next_run = Variable.of(constant(code, 0, INDEX))
    occupied, finished = (
        Variable.of(constant(code, 0, BITS)),
        Variable.of(constant(code, 0, BITS)),
    )  # a bit for each lane

    def bit(lane: Value) -> Value:
        return constant(code, 1, BITS).binary("shl", lane.view("u"))

    with code.loop() as end_if:
        with counting(code, code.lanes) as lane:
            run = next_run.get()
            with code.when(((occupied.get() & bit(lane)).equals(0) & (run < task.runs)).name):
                rows = task.rows(code, run)
                for k in in_lanes:
                    _copy(rows[k], buffers[k], task.operands[k].size, lane)
                run_of_lane.store(run, lane=lane)
                next_run.set(run + 1)
                occupied.set(occupied.get() | bit(lane))
        end_if(occupied.get().equals(0).name)

        with code.only(occupied.get()), code.loop() as leave_if:
            arrays = _arrays(task, buffers)
            finished.set(code.active & ~lane_bits(_test(code, task, arrays)))
            leave_if(finished.get().compare("ne", 0).name)
            _step(code, task, arrays)

        with counting(code, code.lanes) as lane, code.when((finished.get() & bit(lane)).compare("ne", 0).name):
            rows = task.rows(code, run_of_lane.load(lane=lane))[len(task.operands) :]
            _copy_state(task, buffers[captures:], rows, lane)
        occupied.set(occupied.get() & ~finished.get())
    return used


def _arrays(task: Task, buffers: Sequence[Buffer]) -> list[np.ndarray]:
    return [buffer.entries(operand.shape) for buffer, operand in zip(buffers, task.operands, strict=True)]


def _test(code: Code, task: Task, arrays: list[np.ndarray]) -> Value:
    return task.loop.test.translate(code, task.loop.for_test(arrays))[0].item()


def _step(code: Code, task: Task, arrays: list[np.ndarray]) -> None:
    old = cast(list[Entry], flatten(arrays[task.loop.captures :]))
    new = flatten(task.loop.body.translate(code, task.loop.for_body(arrays)))
    # Every value is loaded before any is stored, as the state may swap its entries.
    changes = [(place, value) for place, value in zip(old, new, strict=True) if value is not place and value.names]
    for place, value in changes:
        place.buffer.store(value, place.index)


def _copy_state(task: Task, sources: Sequence[Buffer], targets: Sequence[Buffer], lane: Value | None = None) -> None:
    for source, target, result in zip(sources, targets, task.results, strict=True):
        _copy(source, target, result.size, lane)


def _copy(source: Buffer, target: Buffer, size: int, lane: Value | None = None) -> None:
    if size <= tuning.COPIES_WRITTEN_OUT:
        for index in range(size):
            target.store(source.load(index, lane), index, lane)
        return
    with counting(source.code, size) as counter:
        target.store(source.load(counter, lane), counter, lane)
