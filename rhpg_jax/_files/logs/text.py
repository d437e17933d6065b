"""Read the chosen columns of a text table, such as a CSV file."""

import array
import re
import statistics
from typing import NamedTuple

import numpy as np

from rhpg_jax._files.logs.columns import choose_columns, column_name, describe_columns
from rhpg_jax._files.logs.dates import read_stamps
from rhpg_jax._files.logs.layout import Layout, find_layout, is_comment, is_value, is_word, lines_of, rows_of
from rhpg_jax._files.logs.numbers import DecimalMark, read_numbers
from rhpg_jax._files.logs.recording import IGNORE_TIME, Column, Notes, Places, Recording, Request
from rhpg_jax._files.logs.tuning import TUNING

_PLAIN_NUMBER = re.compile(r"[-+]?\d[-+\d.,:/eET ]*")
_SUMMARY = re.compile(
    r"(grand |sub)?totals?|sum|summe|mean|average|avg|median|min(imum)?|max(imum)?|std|stdev|count", re.IGNORECASE
)


class _Cells(NamedTuple):
    """The text of the chosen columns."""

    columns: dict[int, list[str]]
    places: Places
    widths: np.ndarray  # (T,) the number of fields in each row
    remarks: np.ndarray  # the lines within or below the table that are no rows of it


def read_text(content: bytes, request: Request, notes: Notes) -> Recording:
    layout = find_layout(content, request.names, request.decimal)
    choice = choose_columns(layout.names, request, layout.clock_columns)
    cells = _collect(content, layout, choice.all)
    decimal = DecimalMark(request.decimal, layout.decimal_mark)

    def read(column: int) -> Column:
        name = column_name(layout.names, column)
        if column == choice.time and column in layout.stamp_columns:
            return read_stamps(name, cells.columns[column], cells.places, notes)
        try:
            found = read_numbers(name, cells.columns[column], cells.places, decimal)
        except ValueError as error:
            advice = IGNORE_TIME if column == choice.time else describe_columns(layout.names)
            raise ValueError(f"{error} {advice}") from None
        return found._replace(unit=found.unit or layout.units[column])

    inputs, outputs = list(map(read, choice.inputs)), list(map(read, choice.outputs))
    is_odd = _has_odd_width(cells.widths, layout)
    is_odd[-1] |= _ends_within_a_number(content, cells)
    _blank_implausible_rows(inputs + outputs, is_odd, cells.places, notes)
    interrupted = np.zeros(len(cells.widths) + 1, bool)
    interrupted[np.searchsorted(cells.places.numbers, cells.remarks)] = True
    if len(cells.remarks):
        lines = Places("line", cells.remarks).of_all(np.arange(len(cells.remarks)))
        notes.add(f"Text that is no row of the table is left out: {lines}.")
    return Recording(
        inputs=inputs,
        outputs=outputs,
        time=None if choice.time is None else read(choice.time),
        rate=read(choice.rate) if choice.rate is not None and is_value(cells.columns[choice.rate][0]) else None,
        places=cells.places,
        interrupted=interrupted[:-1],
    )


def _collect(content: bytes, layout: Layout, chosen: list[int]) -> _Cells:
    """One pass over the file, which keeps only the chosen columns."""
    columns: dict[int, list[str]] = {column: [] for column in chosen}
    lines, widths, remarks = array.array("q"), array.array("q"), array.array("q")
    rows = 0  # up to the last that starts with a value; any after that are a footer
    for line, cells in rows_of(lines_of(content, layout.encoding), layout.separator):
        if line < layout.first_line or not any(map(str.strip, cells)):
            continue
        if _is_remark(cells, layout):
            remarks.append(line)
            continue
        if len(lines) == TUNING.max_rows:
            raise ValueError(f"The table is longer than the limit of {TUNING.max_rows:,} rows.")
        lines.append(line)
        widths.append(len(cells))
        for column, kept in columns.items():
            kept.append(cells[column] if column < len(cells) else "")
        if not _has_label(cells, layout):
            rows = len(lines)
    if not rows:
        raise ValueError(f"The table has no rows of numbers. {describe_columns(layout.names)}")
    for kept in columns.values():
        del kept[rows:]
    return _Cells(
        columns, Places("line", np.array(lines[:rows])), np.array(widths[:rows]), np.sort(remarks + lines[rows:])
    )


def _has_label(cells: list[str], layout: Layout) -> bool:
    """Whether a word stands in the place of the row's first value."""
    first = layout.value_columns[0]
    return first < len(cells) and cells[first][:1].isalpha() and is_word(cells[first])


def _is_remark(cells: list[str], layout: Layout) -> bool:
    """Whether a line is a comment, a repeated header, a message of the logger or a row of totals."""
    if layout.value_columns[0] == 0 and _PLAIN_NUMBER.fullmatch(cells[0]):
        return False
    if is_comment(cells):
        return True
    own = [cells[column] for column in layout.value_columns if column < len(cells)]
    if not any(map(is_value, own)):
        return any(map(is_word, cells))
    label = next(filter(str.strip, cells)).strip(" :")
    return _SUMMARY.fullmatch(label) is not None or (len(cells) < layout.width and _has_label(cells, layout))


def _has_odd_width(widths: np.ndarray, layout: Layout) -> np.ndarray:
    """The rows whose number of fields is rare, and is not that of the header."""
    _, kinds, counts = np.unique(widths, return_inverse=True, return_counts=True)
    is_rare = (counts[kinds] == 1) | (counts[kinds] < TUNING.rare_width * len(kinds))
    return is_rare & (widths != layout.width) & (widths != len(layout.names))


def _ends_within_a_number(content: bytes, cells: _Cells) -> bool:
    """Whether the logger may have been stopped in the middle of its last number."""
    lengths = [len(cell) for cell in cells.columns.get(cells.widths[-1] - 1, [])[-TUNING.rate_rows :]]
    return content[-1:] not in b"\r\n" and len(lengths) > 1 and lengths[-1] < statistics.median(lengths[:-1])


def _blank_implausible_rows(signals: list[Column], is_odd: np.ndarray, places: Places, notes: Notes) -> None:
    """An odd row may be cut short, or shifted by a field. It is kept if its values are like those of the others."""
    is_damaged = np.zeros_like(is_odd)
    for signal in signals:
        usual = signal.values[~is_odd & np.isfinite(signal.values)]
        if len(usual):
            margin = TUNING.range_margin * np.ptp(usual)
            is_damaged |= is_odd & ((signal.values < usual.min() - margin) | (signal.values > usual.max() + margin))
    for signal in signals:
        signal.values[is_damaged] = np.nan
    for rows, verdict in (
        (is_damaged, "and have values unlike theirs"),
        (is_odd & ~is_damaged, "but have like values"),
    ):
        if rows.any():
            notes.add(
                f"Some rows are shorter or longer than the rest, {verdict}: {places.of_all(np.flatnonzero(rows))}."
            )
