"""A record of a plant's inputs and outputs."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rhpg_jax._core import checks
from rhpg_jax._core.types import Numbers


class Experiment(NamedTuple):
    """An unbroken run of a plant, from a state that is not known."""

    u: np.ndarray  # (T, m)
    y: np.ndarray  # (T, p)


@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class Log:
    """Inputs and outputs of a plant, recorded at a steady rate, in any units.

    Row t holds the output y[t], and the input u[t] that was applied after it was measured. If y[t] already shows
    u[t], `fit` finds that out.

    Args:
        u: (T, m) the inputs, or (T,) for one.
        y: (T, p) the outputs, or (T,) for one.
        dt: the time between rows, if it is known.
        inputs: a name for each input; u1, u2, ... by default.
        outputs: a name for each output; y1, y2, ... by default.
        gaps: the rows, counted from 0, before which steps are missing. No model is run across a gap.
        notes: sentences on how the log was read, such as how much its times jitter.

    Example:
        >>> import rhpg_jax as rhpg
        >>> rhpg.Log([0, 1, 1, 0], [20.0, 20.0, 20.4, 20.7], dt=3, inputs=["heater"])
        Log(4 rows, inputs=('heater',), outputs=('y1',), dt=3.0)
    """

    u: np.ndarray
    y: np.ndarray
    dt: float | None
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    gaps: tuple[int, ...]
    notes: tuple[str, ...]

    def __init__(
        self,
        u: Numbers,
        y: Numbers,
        dt: float | None = None,
        *,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        gaps: Sequence[int] = (),
        notes: Sequence[str] = (),
    ) -> None:
        u, y = _columns("u", u), _columns("y", y)
        if len(u) != len(y):
            raise ValueError(f"u has shape {u.shape} and y has shape {y.shape}: give each one row for every step.")
        vars(self).update(
            u=u,
            y=y,
            dt=sample_time(dt),
            inputs=channel_names("inputs", inputs, "u", u.shape[1]),
            outputs=channel_names("outputs", outputs, "y", y.shape[1]),
            gaps=_gap_rows(gaps, len(u)),
            notes=(notes,) if isinstance(notes, str) else tuple(notes),
        )

    def __repr__(self) -> str:
        gaps = f", {len(self.gaps)} gap{'s' * (len(self.gaps) > 1)}" if self.gaps else ""
        return f"Log({len(self.u)} rows{gaps}, inputs={self.inputs}, outputs={self.outputs}, dt={self.dt})"


def experiments_of(log: Log) -> list[Experiment]:
    """The unbroken parts of a log, in order."""
    return list(map(Experiment, np.split(log.u, log.gaps), np.split(log.y, log.gaps)))


def sample_time(dt: float | None) -> float | None:
    return None if dt is None else float(checks.positive("dt", dt))


def channel_names(argument: str, names: Sequence[str] | None, letter: str, count: int) -> tuple[str, ...]:
    """The names of `count` inputs or outputs: those given, or the letter with a number."""
    if names is None:
        return tuple(f"{letter}{number}" for number in range(1, count + 1))
    names = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(names) != count:
        raise ValueError(f"{argument} has {len(names)} names, but {letter} has {count} columns.")
    return names


def _columns(name: str, values: Numbers) -> np.ndarray:
    array = np.asarray(checks.real_array(name, values), np.float64)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} has shape {array.shape}: give it a row for each step and a column for each signal.")
    array = array.reshape(len(array), -1)
    array.flags.writeable = False
    return array


def _gap_rows(gaps: Sequence[int], rows: int) -> tuple[int, ...]:
    for row in gaps:
        if not (0 < row < rows and row == int(row)):
            raise ValueError(f"gaps holds {row}, but a gap must lie before one of the rows 1 to {rows - 1}.")
    return tuple(sorted({int(row) for row in gaps}))
