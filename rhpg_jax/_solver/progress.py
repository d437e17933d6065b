"""The progress bar of the `solve` that is under way. Compiled code finds it here, so one program serves every call."""

import contextlib
from collections.abc import Iterator
from typing import Any, SupportsInt

from rhpg_jax._core.progress import add_progress, progress_bar

_bars: list[Any] = []


@contextlib.contextmanager
def showing_progress(expected: int | None, unit: str) -> Iterator[None]:
    """Shows nothing if `expected` is None."""
    if expected is None:
        yield
        return
    with progress_bar(expected, unit, f"about {expected:,} {unit}", shown=True) as bar:
        _bars.append(bar)
        try:
            yield
            bar.total = max(bar.n, 1)
        finally:
            _bars.pop()


def report(queries: SupportsInt) -> None:
    """Count further queries as made."""
    if not _bars:
        return
    bar = _bars[-1]
    if bar.n == 0 and bar.unit == "queries":  # the time so far went into compiling, and would spoil the estimate
        bar.reset()
        bar.initial = bar.last_print_n = bar.n = int(queries)
    else:
        add_progress(bar, int(queries))
