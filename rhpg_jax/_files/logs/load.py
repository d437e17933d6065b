"""Read a log: choose the columns, leave out incomplete rows, and find the sample time and the gaps."""

import numbers
import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Literal, overload

import numpy as np

from rhpg_jax._files.logs.arrays import read_arrays
from rhpg_jax._files.logs.columns import may_be_other
from rhpg_jax._files.logs.recording import Column, ColumnKey, Notes, Recording, Request, option
from rhpg_jax._files.logs.sampling import Times, find_sampling, rises_steadily
from rhpg_jax._files.logs.text import read_text
from rhpg_jax._files.logs.tuning import TUNING
from rhpg_jax._files.logs.units import stated_sample_time, step_in_seconds
from rhpg_jax._files.readers.any_format import is_table, read_content, variables_in
from rhpg_jax._identification.log import Log, sample_time

_Path = str | os.PathLike[str]
_Columns = ColumnKey | Sequence[ColumnKey]
_Time = ColumnKey | Literal[False] | None


@overload
def load_log(  # type: ignore[overload-overlap]
    path: _Path,
    inputs: _Columns,
    outputs: _Columns,
    time: _Time = None,
    *,
    dt: float | None = None,
    decimal: str | None = None,
) -> Log: ...
@overload
def load_log(
    path: Sequence[_Path],
    inputs: _Columns,
    outputs: _Columns,
    time: _Time = None,
    *,
    dt: float | None = None,
    decimal: str | None = None,
) -> list[Log]: ...
def load_log(
    path: _Path | Sequence[_Path],
    inputs: _Columns,
    outputs: _Columns,
    time: _Time = None,
    *,
    dt: float | None = None,
    decimal: str | None = None,
) -> Log | list[Log]:
    """Read a plant's recorded inputs and outputs from a file, for `fit`.

    The file may be a text table, with commas, semicolons, tabs or spaces, or a .mat, .npz or JSON file of arrays. It
    may have up to 256 MiB and five million rows. No value is ever made up: a row that lacks one is left out, and the
    log has a gap there. `log.notes` says how the file was read, and lost rows also get a `UserWarning`.

    Args:
        path: the file. A list of files gives a list of logs, which `fit` takes as separate experiments.
        inputs: the columns of the inputs, by name or by number from 0. Case, and a unit in brackets, may be left out.
        outputs: the columns of the outputs.
        time: the column of the times, which are numbers or dates. By default it is the one with a name such as "time"
            or "t", if there is one. With False, the rows are taken as evenly spaced.
        dt: the time between rows in seconds, where the file does not tell it. The times then only show the gaps.
        decimal: the decimal mark, "." or ",". It is needed only if every number could be read both ways, as 1,500 can.

    Returns:
        A `Log`, whose `dt` is in seconds, or None if nothing tells it.

    Raises:
        ValueError: the file is ambiguous or damaged. The message names the cause and the line.

    Example:
        >>> import pathlib, tempfile
        >>> import rhpg_jax as rhpg
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "run.csv")
        ...     _ = path.write_text("Time (ms);Heater;Temp\\n0;50;20,5\\n250;50;20,9\\n500;0;21,2\\n")
        ...     log = rhpg.load_log(path, inputs=["heater"], outputs=["temp"])
        >>> log.dt, log.y.ravel().tolist()
        (0.25, [20.5, 20.9, 21.2])
    """
    request = make_request(inputs, outputs, time, dt, decimal)
    logs = []
    for source in path if isinstance(path, list | tuple) else [path]:
        if not isinstance(source, str | os.PathLike):
            raise TypeError(f"path must be a file's path, not {source!r:.60}. For arrays, use Log(u, y).")
        log, doubts = read_log(Path(source), request)
        logs.append(log)
        for doubt in doubts:
            warnings.warn(f"{source}: {doubt}", stacklevel=2)
    return logs if isinstance(path, list | tuple) else logs[0]


def make_request(inputs: _Columns, outputs: _Columns, time: _Time, dt: float | None, decimal: str | None) -> Request:
    def key(argument: str, value: object) -> ColumnKey:
        if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
            raise TypeError(f"{argument} must name columns or number them from 0, but it holds {value!r:.60}.")
        return value if isinstance(value, str) else int(value)

    def keys(argument: str, values: object) -> list[ColumnKey]:
        several = values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
        return [key(argument, value) for value in several]

    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", but it is {decimal!r:.60}.')
    time = time if time is None or time is False else key("time", time)
    return Request(keys("inputs", inputs), keys("outputs", outputs), time, sample_time(dt), decimal)


def read_log(path: Path, request: Request) -> tuple[Log, list[str]]:
    """The log, and those of its notes that deserve a warning."""
    content = read_content(path, TUNING.max_bytes)
    variables = None if is_table(path, content) else variables_in(path, content, TUNING.max_bytes)
    notes = Notes()
    try:
        recording = read_text(content, request, notes) if variables is None else read_arrays(variables, request)
        return _as_log(recording, request, notes), notes.warnings
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _as_log(recording: Recording, request: Request, notes: Notes) -> Log:
    time = _time_column(recording, request)
    signals = [*recording.inputs, *recording.outputs]
    rows = _complete_rows(recording, signals if time is None else [*signals, time], notes)
    values = np.stack([signal.values for signal in signals], axis=1, dtype=float)
    if time is None:
        is_gap = (np.diff(rows) > 1) | _has_text_between(recording, rows)
        dt = request.dt or stated_sample_time(recording.rate, notes)
        _note_missing_time(recording, request, dt, notes)
    else:
        rows = _in_order_of_time(recording, rows, time, values, notes)
        times = Times(
            time.name, time.values[rows].astype(float), recording.places.take(rows), _has_text_between(recording, rows)
        )
        step, is_gap = find_sampling(times, notes)
        is_gap = is_gap | _has_lost_row_between(time, values, rows)
        dt = request.dt or float(f"{step_in_seconds(time, step, notes):.7g}")
    gaps = np.flatnonzero(is_gap) + 1
    if len(gaps):
        notes.warn(
            f"The log has {len(gaps):,} gap{'s' * (len(gaps) > 1)}, before {recording.places.of_all(rows[gaps])}. "
            "No model is run across a gap."
        )
    u, y = np.hsplit(values[rows], [len(recording.inputs)])
    inputs, outputs = ([column.name for column in group] for group in (recording.inputs, recording.outputs))
    return Log(u, y, dt, inputs=inputs, outputs=outputs, gaps=gaps.tolist(), notes=notes.sentences)


def _time_column(recording: Recording, request: Request) -> Column | None:
    time = recording.time
    if time is None:
        return None
    if recording.rate is not None and recording.rate.name == time.name and not rises_steadily(time.values):
        return None  # the user has pointed at the sample rate
    return None if request.time is None and may_be_other(time.name) and not rises_steadily(time.values) else time


def _complete_rows(recording: Recording, columns: list[Column], notes: Notes) -> np.ndarray:
    """The rows that have a value in every column."""
    is_known = np.stack([np.isfinite(column.values) for column in columns])
    rows, lost = np.flatnonzero(is_known.all(axis=0)), np.flatnonzero(~is_known.all(axis=0))
    sparsest = int(np.argmin(is_known.sum(axis=1)))
    name, total = columns[sparsest].name, is_known.shape[1]
    if total < 2:
        raise ValueError("The table has only one row.")
    if len(rows) < 2 or np.count_nonzero(np.diff(rows) > 1) > max(TUNING.max_gap_share * len(rows), 1):
        raise ValueError(
            f'"{name}" has a value in only {is_known[sparsest].sum():,} of {total:,} rows, and none in '
            f"{recording.places.of_all(np.flatnonzero(~is_known[sparsest]))}. Record every signal at every step."
        )
    if len(lost):
        names = " or ".join(
            f'"{column.name}"' for column, known in zip(columns, is_known, strict=True) if not known.all()
        )
        notes.warn(f"Rows without a usable value of {names} are left out: {recording.places.of_all(lost)}.")
    return rows


def _in_order_of_time(
    recording: Recording, rows: np.ndarray, time: Column, values: np.ndarray, notes: Notes
) -> np.ndarray:
    """The rows from the oldest to the newest, without those that were written twice."""
    steps = np.diff(time.values[rows].astype(float))
    if (steps <= 0).all() and steps.any():
        notes.add("The newest row comes first in the file, so the rows are read from the last to the first.")
        rows, steps = rows[::-1], -steps[::-1]
    is_copy = (steps == 0) & (values[rows[1:]] == values[rows[:-1]]).all(axis=1)
    # Under a coarse clock, a plant at rest gives equal rows that are no copies.
    if is_copy.any() and np.array_equal(is_copy, steps == 0) and steps.any():
        notes.warn(f"Rows that repeat the one before are left out: {recording.places.of_all(rows[1:][is_copy])}.")
        rows = rows[np.concatenate([[True], ~is_copy])]
    return rows


def _has_text_between(recording: Recording, rows: np.ndarray) -> np.ndarray:
    return np.diff(np.cumsum(recording.interrupted)[rows]) != 0


def _has_lost_row_between(time: Column, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A row with a time but no value is a lost step, even where the clock is too coarse to show it."""
    is_lost = np.isfinite(time.values) & ~np.isfinite(values).all(axis=1)
    return np.diff(np.cumsum(is_lost)[rows]) != 0


def _note_missing_time(recording: Recording, request: Request, dt: float | None, notes: Notes) -> None:
    if dt is None and request.time is None:
        notes.add(
            "No column is named as the time, so the rows are taken as evenly spaced. "
            f"To learn the sample time and find gaps, pass {option('time', 'COLUMN')}."
        )
    for column in recording.inputs:
        steps = np.diff(column.values.astype(float))
        if (
            len(steps) > TUNING.rate_rows
            and steps[0] > 0
            and np.allclose(steps, steps[0], rtol=TUNING.noted_jitter, atol=0)
        ):
            notes.warn(
                f'The input "{column.name}" rises by the same amount in every row, as a time does. If the input '
                "was not logged, record again with it."
            )
