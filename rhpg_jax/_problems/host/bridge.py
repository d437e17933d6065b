"""Lets compiled code ask the caller's thread for episodes.

The compiled solver runs in a helper thread. Its callbacks only pass batches of questions through a queue, so a
simulator keeps its thread, with its signals, connections and graphics context.
"""

import contextlib
import functools
import queue
import threading
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._core.types import PyTree
from rhpg_jax._core.words import from_words, pack, to_words
from rhpg_jax._problems.host.trials import Question
from rhpg_jax._tracing import hooks
from rhpg_jax._tracing.surroundings import self_contained

T = TypeVar("T")

_PATIENCE = 0.05  # seconds between two looks at whether the other thread has stopped
# JAX keeps these for each thread.
_SETTINGS = (
    "enable_x64",
    "default_matmul_precision",
    "default_prng_impl",
    "disable_jit",
    "log_compiles",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "threefry_partitionable",
)


class Batch(NamedTuple):
    """Questions of one kind. Numbers cross as 32-bit words."""

    question: Callable[..., Question]
    argument_shapes: tuple[PyTree, ...]
    answer_shapes: PyTree
    arguments: list[tuple[np.ndarray, ...]]  # for each question, the words of each argument
    answers: np.ndarray  # (questions, words), to be filled in; NaN until then
    answered: threading.Event

    def pose(self, index: int) -> Question:
        return self.question(*map(from_words, self.arguments[index], self.argument_shapes))

    def to_words(self, answer: PyTree) -> np.ndarray:
        return to_words(answer, self.answer_shapes)


class _Line(Generic[T]):
    """The link between the two threads, for one computation."""

    def __init__(self) -> None:
        self.batches: queue.SimpleQueue[Batch | None] = queue.SimpleQueue()
        self.closed = False
        self.finished = threading.Event()
        self.outcome: T
        self.failure: BaseException | None = None


_lines: dict[int, _Line[Any]] = {}


def ask(ticket: int | None, question: Callable[..., Question], answer_shapes: PyTree, *arguments: PyTree) -> PyTree:
    """In compiled code: the answer to `question(*arguments)`, from whoever is serving `ticket`."""
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)), arguments)
    blank = to_words(jax.tree.map(_unknown, answer_shapes), answer_shapes)
    words = jax.pure_callback(
        functools.partial(_forward, question, shapes, answer_shapes, blank),
        jax.ShapeDtypeStruct(blank.shape, blank.dtype),
        jnp.asarray(ticket, jnp.int32),
        *map(pack, arguments),
        vmap_method="expand_dims",
    )
    return from_words(words, answer_shapes)


def serve(ticket: int, computation: Callable[[], T], answer: Callable[[Batch], None]) -> tuple[T, BaseException | None]:
    """Run the computation, and `answer` its questions on this thread.

    After Ctrl-C or an error in `answer`, all answers are NaN, on which the solver soon ends. Its result is then
    returned together with that exception.
    """
    line, earlier = _Line[T](), _lines.get(ticket)
    if earlier is not None:
        if not earlier.closed:
            raise RuntimeError("This simulator is already being solved. Give each thread a problem of its own.")
        earlier.finished.wait()  # abandoned by a second Ctrl-C
    settings = {name: getattr(jax.config, f"jax_{name}") for name in _SETTINGS} | {
        "default_device": hooks.own_cpu_device()
    }
    helper = threading.Thread(target=_compute, args=(ticket, line, computation, settings), daemon=True)
    _lines[ticket], interruption = line, None
    helper.start()
    try:
        while not line.finished.is_set():
            try:
                batch = line.batches.get(timeout=_PATIENCE)
            except queue.Empty:
                continue
            if batch is not None:
                answer(batch)
                batch.answered.set()
    except BaseException as error:
        interruption = error
    line.closed = True
    helper.join()
    if line.failure is not None:
        raise interruption or line.failure
    return line.outcome, interruption


def _compute(ticket: int, line: _Line[T], computation: Callable[[], T], settings: dict[str, object]) -> None:
    try:
        with contextlib.ExitStack() as stack:
            for name, value in settings.items():
                if value != getattr(jax.config, f"jax_{name}"):
                    stack.enter_context(hooks.thread_setting(name, value))
            line.outcome = self_contained(lambda: jax.device_get(computation()))()
    except BaseException as error:
        line.failure = error
    del _lines[ticket]
    line.finished.set()
    line.batches.put(None)


def _forward(
    question: Callable[..., Question],
    shapes: PyTree,
    answer_shapes: PyTree,
    blank: np.ndarray,
    ticket: Array,
    *words: Array,
) -> np.ndarray:
    """The callback. Each enclosing `vmap` has added a leading axis to every array."""
    arrays = [np.array(array) for array in words]
    axes = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    arrays = [np.broadcast_to(array, (*axes, array.shape[-1])) for array in arrays]
    arguments = [tuple(array[index] for array in arrays) for index in np.ndindex(axes)]
    batch = Batch(question, shapes, answer_shapes, arguments, np.tile(blank, (len(arguments), 1)), threading.Event())
    line = _lines[int(np.asarray(ticket).flat[0])]
    line.batches.put(batch)
    while not (line.closed or batch.answered.wait(_PATIENCE)):
        pass
    return batch.answers.reshape(*axes, -1)


def _unknown(shape: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.full(shape.shape, np.nan if shape.dtype.kind == "f" else 0)
