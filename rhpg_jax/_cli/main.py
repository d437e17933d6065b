"""Parse the command line, and turn errors into messages and exit statuses."""

import argparse
import atexit
import contextlib
import gc
import importlib
import io
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence

from rhpg_jax._cli.parser import build_parser
from rhpg_jax._cli.printing import tell

_BAD_INPUT = 2
_INTERRUPTED = 130
_UNCACHED = ("benchmark",)  # it times compiling


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    if argv is None:  # the process is this command's own
        gc.set_threshold(100_000)  # JAX makes many objects and little garbage, so searching them is time lost
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a plant's name may not fit the terminal's encoding
    try:
        with _ctrl_c_exits():
            return _run(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails again
        return 1
    except (ValueError, OSError, MemoryError) as error:
        tell(str(error) or "out of memory")
        return _BAD_INPUT


def _run(arguments: argparse.Namespace) -> int:
    """Only now is anything large imported, and only what this command needs."""
    command = importlib.import_module(f"rhpg_jax._cli.commands.{arguments.command}")
    if arguments.command in _UNCACHED:
        return command.run(arguments)
    from rhpg_jax._cli.cache import compilation_cache

    with compilation_cache():
        return command.run(arguments)


@contextlib.contextmanager
def _ctrl_c_exits() -> Iterator[None]:
    """A `KeyboardInterrupt` can get lost in JAX's garbage collection, and a normal exit waits for a compiled call."""

    def leave(*_: object) -> None:
        os.write(2, b"\nrhpg-jax: interrupted. The same command resumes a study.\n")
        os._exit(_INTERRUPTED)

    is_guest = "ipykernel" in sys.modules or threading.current_thread() is not threading.main_thread()
    if is_guest or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
