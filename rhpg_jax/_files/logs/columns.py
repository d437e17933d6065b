"""Find the columns that the user means, by name or by number."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from rhpg_jax._files.logs.recording import ColumnKey, Request
from rhpg_jax._files.names import listed, plain_text

_BRACKETED_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")
_TIME = re.compile(
    r"%?(ts?|(elapsed|rel|relative|unix|epoch|sim|date)?[ _/]?time([ _]?stamp)?|elapsed|millis|micros|seconds"
    r"|zeit|zeitstempel|tiempo|tempo|temps|tijd|время|时间|時間|時刻|시간)([ _/]+(in )?(?P<unit>\w+))?"
)
SECONDS_IN = {
    unit: seconds
    for seconds, units in {
        1e-9: "ns nsec nanoseconds",
        1e-6: "us μs usec micros microseconds",
        1e-3: "ms msec millis millisec millisecond milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "d day days",
    }.items()
    for unit in units.split()
}
SAMPLE_TIMES = ("dt", "ts", "sample time", "sample_time")
SAMPLE_RATES = ("fs", "sample rate", "sample_rate", "samplerate", "sampling rate", "sampling_rate")


class Choice(NamedTuple):
    """Positions among a file's columns."""

    inputs: list[int]
    outputs: list[int]
    time: int | None
    rate: int | None

    @property
    def all(self) -> list[int]:
        return [*self.inputs, *self.outputs, *(column for column in (self.time, self.rate) if column is not None)]


def choose_columns(names: Sequence[str], request: Request, clocks: Sequence[int] = ()) -> Choice:
    """`names` has "" for a column without one. `clocks` are the columns that hold times of day."""
    inputs = [find_column(names, key) for key in request.inputs]
    outputs = [find_column(names, key) for key in request.outputs]
    for kind, found in (("input", inputs), ("output", outputs)):
        if not found:
            raise ValueError(
                f"No {kind} is chosen. A model needs both the input that was applied and the output that was measured: "
                f"if one was not logged, record again with it. {describe_columns(names)}"
            )
    time = None if request.time is None or request.time is False else find_column(names, request.time)
    chosen = [*inputs, *outputs, time]
    for column in (*inputs, *outputs):
        if chosen.count(column) > 1:
            raise ValueError(
                f'"{column_name(names, column)}" is chosen twice. The time, each input and each output need a column '
                f"of their own: if one was not logged, record again with it. {describe_columns(names)}"
            )
    free = [column for column in range(len(names)) if column not in (*inputs, *outputs)]
    rate = next((column for column in free if split_unit(names[column])[0] in SAMPLE_TIMES + SAMPLE_RATES), None)
    if request.time is None:
        time = next((column for column in clocks if column in free), _named_time(names, free, inputs[0]))
    return Choice(inputs, outputs, time, rate)


def find_column(names: Sequence[str], key: ColumnKey) -> int:
    if not isinstance(key, str):
        if not 0 <= key < len(names):
            raise ValueError(f"There is no column {key}; they are counted from 0. {describe_columns(names)}")
        return key
    found = columns_named(names, key)
    if key.strip().isdecimal() and not found:
        return find_column(names, int(key))
    if key.strip().isdecimal() and int(key) < len(names) and found != [int(key)]:
        raise ValueError(
            f'"{key}" is the name of column {found[0]} and the number of another. Rename the column in the file. '
            f"{describe_columns(names)}"
        )
    if len(found) > 1:
        raise ValueError(f'Columns {listed(found)} are all named "{plain_text(key)}": choose one by its number.')
    if not found:
        raise ValueError(f"No column is named {key!r:.60}. {describe_columns(names)}")
    return found[0]


def columns_named(names: Sequence[str], name: str) -> list[int]:
    """The exact matches; failing that, those that differ in case or spacing; failing that, by a unit in brackets."""
    for spellings, wanted in (
        (map(str.strip, names), name.strip()),
        (map(simplified, names), simplified(name)),
        ((split_unit(own)[0] for own in names), simplified(name)),
    ):
        if wanted and (found := [column for column, spelling in enumerate(spellings) if spelling == wanted]):
            return found
    return []


def column_name(names: Sequence[str], column: int) -> str:
    return plain_text(names[column], f"column {column}")


def describe_columns(names: Sequence[str]) -> str:
    if not any(names):
        return f"The columns have no names, so choose them by number, from 0 to {len(names) - 1}."
    entries = [f'{column} "{plain_text(name, "")}"' for column, name in enumerate(names)]
    return f"The columns are: {listed(entries)}."


def simplified(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def split_unit(name: str) -> tuple[str, str]:
    """("time", "ms") from "Time (ms)", both simplified."""
    found = _BRACKETED_UNIT.fullmatch(simplified(name))
    return (found[1], found[2].strip()) if found else (simplified(name), "")


def time_unit(name: str, stated: str) -> str:
    """The unit that a row of units states, or that the name holds, as in "t [min]", "time_ms" or "millis"."""
    base, bracketed = split_unit(name)
    last_word = re.split(r"[ _/]+|(?<=time)(?=.)", base)[-1]
    units = [simplified(stated).strip("()[] -"), bracketed]
    return next((unit for unit in (*units, last_word) if unit in SECONDS_IN), units[0] or units[1])


def may_be_other(name: str) -> bool:
    """Whether a name for the time is just as usual for a temperature or a speed."""
    name = name.rpartition(".")[2]
    base, unit = split_unit(name)
    return base in ("t", "ts", "temps", "tempo") and unit not in SECONDS_IN and name.strip() != "t"


def _named_time(names: Sequence[str], free: list[int], signal: int) -> int | None:
    """The column with the clearest name for the time. In a struct, it is a field beside the signal."""
    struct = names[signal].rpartition(".")[0] + "."
    found = [column for column in free if _is_time(names[column].removeprefix(struct))]
    return min(found, key=lambda column: may_be_other(names[column]), default=None)


def _is_time(name: str) -> bool:
    found = _TIME.fullmatch(split_unit(name)[0])
    return found is not None and (found["unit"] is None or found["unit"] in SECONDS_IN)
