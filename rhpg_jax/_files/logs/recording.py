"""What the user asks of a file, and what its reader hands back."""

import dataclasses
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

ColumnKey: TypeAlias = str | int  # a name, or a number from 0


class Request(NamedTuple):
    """The arguments of `load_log`."""

    inputs: Sequence[ColumnKey]
    outputs: Sequence[ColumnKey]
    time: ColumnKey | Literal[False] | None
    dt: float | None
    decimal: str | None

    @property
    def names(self) -> list[str]:
        """The columns that are asked for by name."""
        keys = [*self.inputs, *self.outputs, self.time]
        return [key for key in keys if isinstance(key, str) and not key.strip().isdecimal()]


@dataclasses.dataclass
class Notes:
    """Sentences on how a file was read. The warnings are those that tell of lost or doubtful data."""

    sentences: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def add(self, sentence: str) -> None:
        self.sentences.append(sentence)

    def warn(self, sentence: str) -> None:
        self.sentences.append(sentence)
        self.warnings.append(sentence)


class Places(NamedTuple):
    """Where each row stands in its file, for messages."""

    word: str  # "line" in a text, "row" in an array
    numbers: np.ndarray  # (T,), from 1

    def of(self, row: int | np.integer) -> str:
        return f"{self.word} {self.numbers[row]}"

    def of_all(self, rows: np.ndarray) -> str:
        """Names the first few of these rows."""
        shown = ", ".join(map(str, self.numbers[rows[:5]]))
        return f"{self.word}{'s' * (len(rows) > 1)} {shown}" + (f" and {len(rows) - 5:,} more" if len(rows) > 5 else "")

    def take(self, rows: np.ndarray) -> "Places":
        return Places(self.word, self.numbers[rows])


class Column(NamedTuple):
    name: str
    values: np.ndarray  # (T,), with NaN where there is none
    unit: str = ""  # where the file gives it apart from the name


class Recording(NamedTuple):
    """The chosen columns, row for row as in the file."""

    inputs: list[Column]
    outputs: list[Column]
    time: Column | None
    rate: Column | None  # a sample time or a sample rate that the file states
    places: Places
    interrupted: np.ndarray  # (T,) bool: whether text, such as a second header, stands before the row


def option(name: str, value: str) -> str:
    """How to pass an argument, in Python and on the command line."""
    return f"{name}={value} (--{name} {value})"


IGNORE_TIME = "To take the rows as evenly spaced, pass time=False (--no-time)."
