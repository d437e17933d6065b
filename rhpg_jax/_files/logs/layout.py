"""Work out how a text file is laid out: its encoding, its separator, where its table starts, and its header."""

import collections
import csv
import io
import itertools
import json
import re
import string
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from rhpg_jax._files.logs.columns import SECONDS_IN, columns_named, simplified
from rhpg_jax._files.logs.dates import is_stamp
from rhpg_jax._files.logs.numbers import is_missing, is_number, proven_marks
from rhpg_jax._files.logs.tuning import TUNING
from rhpg_jax._files.names import listed, plain_text

_SEPARATORS = ("\t", ";", "|", ",", " ")  # the first wins a tie, as commas and spaces also occur within cells
_SERIAL_MONITOR = re.compile(r"^[\d:.]{8,12} -> ")  # Arduino's puts the time of arrival before each line
_CODE_PAGES = ("cp1252", "cp1251", "cp1250", "cp932", "gbk", "cp950", "cp949")
_UNIT = re.compile(
    r"[(\[]\D.*[)\]]|\D*[%°/].*|-|1|units?|deg(rees)? ?[cf]?|counts?|percent|celsius|pwm|rad|rpm|bar|psi|volts?"
    r"|[kmμ]?(v|a|w|n|m|g|hz|pa|nm)|[ck]"
)


class Row(NamedTuple):
    line: int  # the last that it covers, from 1
    cells: list[str]


class Layout(NamedTuple):
    encoding: str
    separator: str
    first_line: int  # of the table's first row
    names: list[str]  # one for each column, or "" if it has none
    units: list[str]
    width: int  # the usual number of fields in a row
    value_columns: list[int]  # those that hold numbers or times
    stamp_columns: list[int]  # those that hold dates or times of day
    clock_columns: list[int]  # those that hold times of day
    decimal_mark: str | None  # the likely one


def find_layout(content: bytes, wanted_names: Sequence[str], given_decimal_mark: str | None = None) -> Layout:
    encoding = _find_encoding(content, wanted_names)
    lines = list(itertools.islice(lines_of(content, encoding), TUNING.sample_lines))
    if len(written := [line.strip() for line in lines if line.strip()]) < 2:
        raise ValueError(f"The file has no rows but {written[0]!r:.80}." if written else "The file is empty.")
    separator = max(_SEPARATORS, key=lambda separator: _digits_in_values(lines[len(lines) // 2 :], separator))
    rows = [row for row in rows_of(lines, separator) if any(map(str.strip, row.cells))]
    body = [row.cells for row in rows if any(map(is_value, row.cells)) and not is_comment(row.cells)]
    decimal_mark = _likely_decimal_mark(body, separator)
    body = body[len(body) // 2 :]  # clear of any settings above the table
    width = _most_common(map(len, body))
    value_columns = [column for column in range(width) if _mostly(map(is_value, _cells_in(body, column)))]
    if width < 2 or not value_columns:
        raise ValueError(
            "No table was found: a log needs rows of at least two numbers, parted by commas, semicolons, tabs or "
            f"spaces. The file begins with {written[0]!r:.80}."
        )
    start = _table_start(rows, value_columns)
    headings = [_heading(lines[row.line - 1], row, separator, width) for row in rows[:start]]
    names, units = _header(headings, wanted_names)
    if not _names_every_column(names, body, separator, wanted_names):
        names, units = [], []
    if not names and separator == "," and given_decimal_mark != ".":
        _refuse_split_numbers([row for row in rows[start:] if not is_comment(row.cells)])
    stamps = [column for column in value_columns if _mostly(map(is_stamp, _cells_in(body, column)))]
    columns = max(width, len(names))
    return Layout(
        encoding=encoding,
        separator=separator,
        first_line=rows[start].line,
        names=names + [""] * (columns - len(names)),
        units=units + [""] * (columns - len(units)),
        width=width,
        value_columns=value_columns,
        stamp_columns=stamps,
        clock_columns=[column for column in stamps if any(":" in cell for cell in _cells_in(body, column))],
        decimal_mark=decimal_mark,
    )


def lines_of(content: bytes, encoding: str) -> Iterator[str]:
    """With any line ending, and without the NULs and end marks that loggers and old editors leave."""
    text = io.TextIOWrapper(io.BytesIO(content), encoding, "replace")
    for number, line in enumerate(iter(lambda: text.readline(TUNING.max_line_length + 1), ""), 1):
        if len(line) > TUNING.max_line_length:
            raise ValueError(f"Line {number} is longer than the limit of {TUNING.max_line_length:,} characters.")
        line = line.replace("\0", "").strip("\ufeff\x1a")
        yield _SERIAL_MONITOR.sub("", line) if "->" in line else line


def rows_of(lines: Iterable[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = (" ".join(line.split()) for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 0
    try:
        for cells in reader:
            if reader.line_num > line + 1 and any(_holds_a_row(cell, separator) for cell in cells):
                raise csv.Error
            line = reader.line_num
            yield Row(line, cells)
    except csv.Error:
        raise ValueError(f"A quotation mark in line {line + 1} is not closed, and hides the rows below it.") from None


def is_value(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell)


def is_word(cell: str) -> bool:
    return not (is_value(cell) or is_missing(cell))


def is_comment(cells: list[str]) -> bool:
    first = cells[0].lstrip()
    return first.startswith(("#", "%", "//")) and not is_missing(first)


def _holds_a_row(cell: str, separator: str) -> bool:
    return any(sum(map(is_value, line.split(separator))) > 1 for line in cell.split("\n")[1:])


def _find_encoding(content: bytes, wanted_names: Sequence[str]) -> str:
    """Numbers are the same in every code page, so the right one is that in which the wanted names appear."""
    if (encoding := json.detect_encoding(content)) != "utf-8":
        return encoding
    opening = content[: TUNING.max_line_length]
    if "\ufffd" not in opening.decode("utf-8", "replace")[:-1]:  # the last character may be cut
        return "utf-8"

    def names_found(code_page: str) -> int:
        text = simplified(opening.decode(code_page, "replace"))
        return sum(simplified(name) in text for name in wanted_names)

    # A serial port may leave a few bad bytes in a file whose names are in UTF-8 all the same.
    return max((*_CODE_PAGES, "utf-8"), key=names_found)


def _digits_in_values(lines: list[str], separator: str) -> int:
    """The right separator leaves the most digits in cells that are whole numbers or times."""
    rows = (next(csv.reader([line.rstrip("\n")], delimiter=separator, skipinitialspace=True), []) for line in lines)
    return sum(sum(map(str.isdigit, cell)) for cells in rows if len(cells) > 1 for cell in cells if is_value(cell))


def _table_start(rows: list[Row], value_columns: list[int]) -> int:
    """The first of several rows in succession that have only values, or a damaged row just above those."""

    def tally(row: Row) -> tuple[int, int]:
        cells = [row.cells[column] for column in value_columns if column < len(row.cells)]
        if is_comment(row.cells) or len(row.cells) == 1:
            return 0, 1
        return sum(map(is_value, cells)), sum(map(is_word, cells))

    values, words = zip(*map(tally, rows), strict=True)
    is_clean = [count > 0 and not wrong for count, wrong in zip(values, words, strict=True)]
    starts = (row for row in range(len(rows)) if all(is_clean[row : row + TUNING.first_rows]))
    start = next(starts, len(rows) - 1)

    def is_damaged_row(row: int) -> bool:
        """A header is not, so the settings of an instrument above it are never reached."""
        cells = rows[row].cells
        if words[row] and all(cell == "1" or not any(map(str.isdigit, cell)) for cell in cells) and _is_units(cells):
            return False
        follows_a_row = row > 0 and is_clean[row - 1]
        with_digits = sum(any(map(str.isdigit, cell)) for cell in cells)
        is_mostly_values = values[row] > words[row] or 0 < values[row] == words[row] < with_digits
        return is_mostly_values or (follows_a_row and words[row] < 2)

    while start > 0 and is_damaged_row(start - 1):
        start -= 1
    return start + _numbers_its_columns(rows[start : start + 2])


def _numbers_its_columns(first_rows: list[Row]) -> bool:
    """Whether the first row is the header 0, 1, 2, ..., which pandas writes for columns without names."""
    header = first_rows[0].cells[1:] if first_rows[0].cells[0] == "" else first_rows[0].cells
    counts = header == [str(column) for column in range(len(header))]
    return counts and len(first_rows) > 1 and all("." in cell for cell in first_rows[1].cells[-len(header) :])


def _heading(line: str, row: Row, separator: str, width: int) -> list[str]:
    """The cells of a row above the table, without the comment sign that NumPy puts before a header."""
    cells = [cell.strip() for cell in row.cells]
    if separator == " " and len(cells) != width:  # names with spaces in them, lined up in columns
        aligned = re.split(r"\s{2,}|\t", line.strip().lstrip("#% "))
        cells = aligned if len(aligned) == width else cells
    if is_comment(cells) and (separator == " " or cells[0].lstrip("#%/ ")):
        cells[0] = cells[0].lstrip("#%/ ")
        return cells[1:] if not cells[0] else cells
    return cells


def _header(headings: list[list[str]], wanted_names: Sequence[str]) -> tuple[list[str], list[str]]:
    """The names and the units. The names are in the row that has the most of those wanted, or else the fullest."""

    def merit(row: int) -> tuple[int, bool, int, int]:
        cells = headings[row]
        found = sum(bool(columns_named(cells, name)) for name in wanted_names)
        return found, not _is_units(cells), len({cell for cell in cells if is_word(cell)}), row

    candidates = [row for row, cells in enumerate(headings) if sum(map(bool, cells)) > 1 and any(map(is_word, cells))]
    if not candidates:
        return [], []
    best = max(candidates, key=merit)
    below, above = headings[best + 1 :], headings[max(best - 1, 0) : best]
    return headings[best], next(filter(_is_units, below + above), below[0] if below else [])


def _is_units(cells: list[str]) -> bool:
    filled = [simplified(cell) for cell in cells if cell]
    return _mostly(cell in SECONDS_IN or _UNIT.fullmatch(cell) is not None for cell in filled)


def _names_every_column(names: list[str], body: list[list[str]], separator: str, wanted_names: Sequence[str]) -> bool:
    """A row with too few or too many names is no header. That is an error if it could lead to the wrong numbers."""
    fields = _most_common(max(column + 1 for column, cell in enumerate(cells) if cell.strip()) for cells in body)
    if not names or len(names) == fields or (len(names) > fields and separator != " "):
        return True
    shown = listed([plain_text(name, "") for name in names])
    mismatch = f"The header has {len(names)} names ({shown}), but most rows have {fields} fields"
    if separator == "," and not any("." in cell for cells in body for cell in cells):
        raise ValueError(f"{mismatch}. If commas are also the decimal mark, save the file with semicolons or tabs.")
    if wanted_names:
        raise ValueError(f"{mismatch}. Give each column one name, or choose the columns by number, from 0.")
    return False


def _refuse_split_numbers(rows: list[Row]) -> None:
    """Without a header, only the digits can show that commas part the decimals as well as the columns."""
    if any("." in cell or "," in cell for row in rows for cell in row.cells):
        return
    for column in range(1, max(len(row.cells) for row in rows)):
        pairs = [(line, cells[column - 1].strip(), cells[column].strip()) for line, cells in rows if cells[column:]]
        if not all(decimals.isdigit() for _, _, decimals in pairs):
            continue
        is_tenths = {decimals for _, _, decimals in pairs} == set(string.digits)
        for line, whole, decimals in pairs:
            if whole.lstrip("-").isdigit() and (is_tenths or whole == "-0" or re.match(r"0\d", decimals)):
                raise ValueError(
                    f"In line {line}, '{whole},{decimals}' may be two columns, or one number with a decimal comma. In "
                    "the first case, give '.' as the decimal mark; otherwise save the file with semicolons or tabs."
                )


def _likely_decimal_mark(body: list[list[str]], separator: str) -> str | None:
    marks = proven_marks(cell for cells in body for cell in cells)
    if marks:
        return marks.pop() if len(marks) == 1 else None
    return "," if separator == ";" else "."  # semicolons are the custom where the comma is the decimal mark


def _cells_in(rows: list[list[str]], column: int) -> list[str]:
    return [cells[column] for cells in rows if column < len(cells) and not is_missing(cells[column])]


def _mostly(facts: Iterable[bool]) -> bool:
    counts = collections.Counter(facts)
    return counts[True] > 0 and counts[True] >= counts[False]


def _most_common(numbers: Iterable[int]) -> int:
    return next((number for number, _ in collections.Counter(numbers).most_common(1)), 0)
