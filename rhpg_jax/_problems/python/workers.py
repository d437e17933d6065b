"""Plays whole episodes in other processes, each with an environment of its own.

They are fresh interpreters: a fork is unsafe once JAX has threads, and `multiprocessing` would run the user's
script again.
"""

import contextlib
import io
import os
import pickle
import queue
import subprocess
import sys
import threading
import traceback
import weakref
from collections.abc import Callable, Generator, Sequence
from typing import IO, TypeVar, cast

from rhpg_jax._problems.host.trials import Trajectory, Trial

# The path comes first, since even this package may be found only there.
_WORKER = (
    "import pickle, signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    f"sys.path[:] = pickle.load(sys.stdin.buffer); from {__name__} import work; work()"
)
_GRACE = 2.0  # seconds in which an idle worker may close its environment

Env = TypeVar("Env")
_Process = subprocess.Popen[bytes]
_Reply = tuple[_Process, Trajectory | BaseException]


class Workers:
    """A `Player`. Its processes start at once, to be ready when the solver is compiled, and again after an error."""

    def __init__(self, factory: Callable[[], Env], play: Callable[[Env, Trial], Trajectory], count: int) -> None:
        self._count = count
        try:
            self._setup = _dumps((factory, play))
        except Exception as error:
            raise TypeError(
                f"The factory, cost and other functions must be sent to the workers, but cannot be pickled: {error}. "
                "Open connections and files inside the factory, or leave out `workers`."
            ) from error
        self._processes: list[_Process] = []
        self._replies: queue.SimpleQueue[_Reply] = queue.SimpleQueue()
        weakref.finalize(self, _stop, self._processes, _GRACE)
        self._start()

    def __call__(self, trials: Sequence[Trial]) -> Generator[tuple[int, Trajectory], None, None]:
        waiting, playing = list(enumerate(trials))[::-1], {}

        def hand_over(process: _Process) -> None:
            if waiting:
                playing[process], trial = waiting.pop()
                _send(process, self._first_messages.pop(process, b"") + _dumps(trial))

        try:
            if trials and not self._processes:
                self._start()
            for process in self._processes:
                hand_over(process)
            while playing:
                process, reply = self._next_reply()
                if isinstance(reply, BaseException):
                    raise reply
                index = playing.pop(process)
                hand_over(process)
                yield index, reply
        except BaseException:
            _stop(self._processes, 0)
            raise

    def _start(self) -> None:
        self._replies = queue.SimpleQueue()
        registry = getattr(sys.modules.get("gymnasium"), "registry", {})
        specs = {}  # what the user registered here is unknown over there
        for name, spec in registry.items():
            with contextlib.suppress(Exception):
                specs[name] = _dumps(spec)
        for _ in range(self._count):
            process = subprocess.Popen([sys.executable, "-c", _WORKER], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            self._processes.append(process)
            threading.Thread(target=_listen, args=(process, self._replies), daemon=True).start()
            _send(process, pickle.dumps(sys.path))
        # Sent with the first trial: a long message would block until the worker has imported everything.
        self._first_messages = dict.fromkeys(self._processes, pickle.dumps((specs, self._setup)))

    def _next_reply(self) -> _Reply:
        while True:
            with contextlib.suppress(queue.Empty):
                return self._replies.get(timeout=0.1)  # on Windows, Ctrl-C cannot break an endless wait


def _dumps(value: object) -> bytes:
    import cloudpickle  # comes with Gymnasium

    return cloudpickle.dumps(value)


def _send(process: _Process, message: bytes) -> None:
    assert process.stdin is not None
    with contextlib.suppress(OSError):  # `_listen` reports a worker that has died
        process.stdin.write(message)
        process.stdin.flush()


def _listen(process: _Process, replies: queue.SimpleQueue[_Reply]) -> None:
    assert process.stdout is not None
    with process.stdout:
        try:
            while True:
                replies.put((process, pickle.load(process.stdout)))
        except EOFError:
            replies.put((process, RuntimeError(f"A worker died in the simulator, with exit code {process.wait()}.")))
        except Exception as error:
            replies.put((process, error))


def _stop(processes: list[_Process], grace: float) -> None:
    for process in processes:
        assert process.stdin is not None
        with contextlib.suppress(OSError):
            process.stdin.close()
    while processes:
        process = processes.pop()
        try:
            process.wait(grace)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def work() -> None:
    """A worker's life: one reply to each trial, until its input ends."""
    requests = cast(io.BufferedReader, sys.stdin.buffer)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what the simulator prints must stay out of the replies
    try:
        specs, setup = pickle.load(requests)
        if specs:
            import gymnasium

            for name in specs.keys() - gymnasium.registry.keys():
                with contextlib.suppress(Exception):
                    gymnasium.registry[name] = pickle.loads(specs[name])
        factory, play = pickle.loads(setup)
        with contextlib.closing(factory()) as env:
            while requests.peek(1):
                _reply(replies, play(env, pickle.load(requests)))
    except BaseException as error:
        error.add_note(f"In a worker:\n{traceback.format_exc()}")
        try:
            pickle.loads(_dumps(error))
        except Exception:
            error = RuntimeError(traceback.format_exc())
        _reply(replies, error)


def _reply(replies: IO[bytes], value: object) -> None:
    with contextlib.suppress(BrokenPipeError):
        replies.write(_dumps(value))
        replies.flush()
