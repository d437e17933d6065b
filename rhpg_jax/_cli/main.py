"""Parse the command line, and turn errors into messages and exit statuses."""

import argparse
import contextlib
import io
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence

from rhpg_jax._cli.cache import compilation_cache
from rhpg_jax._cli.commands import benchmark, bounds, compare, propagation, solve, study
from rhpg_jax._version import __version__

_BAD_INPUT = 2
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="rhpg-jax",
        description="Learn LQR controllers from costs alone, with receding-horizon policy gradient.",
        epilog="Exit status: 0 for a good answer, 1 for a run that failed, 2 for bad input.",
    )
    parser.add_argument("--version", action="version", version=f"rhpg-jax {__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for module in (study, compare, solve, bounds, propagation, benchmark):
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    arguments = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a plant's name may not fit the terminal's encoding
    cache = (
        contextlib.nullcontext() if arguments.run is benchmark.run else compilation_cache()
    )  # that one times compiling
    try:
        with _ctrl_c_exits(), cache:
            return arguments.run(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails again
        return 1
    except (ValueError, OSError, MemoryError) as error:
        print(f"rhpg-jax: {error or 'out of memory'}", file=sys.stderr)
        return _BAD_INPUT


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
