"""Turn a column of text into numbers, whichever decimal mark it has."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from rhpg_jax._files.logs.recording import Column, Places, option

_MISSING = re.compile(r"|[-+]?(nan|inf|infinity)|na|n/a|nat|null|none|-+|\?|ovf|#n/a|#[\w/]+[!?]", re.IGNORECASE)
_SWITCH = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
_WITH_UNIT = re.compile(r"([-+]?[.,]?\d(?:[\d.,']| (?=\d{3}))*(?:[eE][-+]?\d+)?) ?((?:[^\W\d_]|[%°])[^\d\s]{0,7})?")
_SPELLINGS = {
    ".": re.compile(r"[-+]?(\d+\.?\d*|\.\d+|[1-9]\d{0,2}([,' ]\d{3})+(\.\d*)?)([eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?(\d+,?\d*|,\d+|[1-9]\d{0,2}([.' ]\d{3})+(,\d*)?)([eE][-+]?\d+)?"),
}
_TO_PYTHON = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}


class DecimalMark(NamedTuple):
    """What is known of a file's decimal mark, before a column is read."""

    given: str | None  # by the user
    likely: str | None  # from the file's other numbers, or its separator


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell.strip()) is not None


def is_number(cell: str) -> bool:
    digits, _ = _split(cell)
    return any(spelling.fullmatch(digits) for spelling in _SPELLINGS.values()) or cell.strip().lower() in _SWITCH


def proven_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell needs: 0,5 needs a comma, but 1,500 is a number under either."""
    fitting = (_marks_that_fit(_split(cell)[0]) for cell in cells)
    return {marks[0] for marks in fitting if len(marks) == 1}


def read_numbers(name: str, cells: Sequence[str], places: Places, decimal: DecimalMark) -> Column:
    """NaN stands for an empty cell, and for one such as "n/a". Any other text is an error."""
    mark = decimal.given or _decimal_mark(name, cells, places, decimal.likely)
    if (plain := _plain_numbers(cells, mark)) is not None:
        return Column(name, plain)
    values, units = np.full(len(cells), np.nan), dict[str, int]()
    for row, cell in enumerate(cells):
        digits, unit = _split(cell)
        if _SPELLINGS[mark].fullmatch(digits):
            values[row] = float(digits.translate(_TO_PYTHON[mark]))
            units.setdefault(unit, row)
        elif cell.strip().lower() in _SWITCH:
            values[row] = _SWITCH[cell.strip().lower()]
        elif not is_missing(cell):
            kind = f'a number with "{mark}" as its decimal mark' if is_number(cell) else "a number"
            raise ValueError(f'In {places.of(row)}, "{name}" is {cell!r:.40}, which is not {kind}.')
    if len(units) > 1:
        first, second = (f"{cells[row]!r:.40} in {places.of(row)}" for row in list(units.values())[:2])
        raise ValueError(f'"{name}" is {first}, but {second}. Give all its numbers the same unit, or none.')
    return Column(name, values, next(iter(units), ""))


def _plain_numbers(cells: Sequence[str], mark: str) -> np.ndarray | None:
    """The quick way, for a column with nothing but digits and its decimal mark."""
    if any("_" in cell or (mark == "," and "." in cell) for cell in cells):  # Python would read 1_0 and 1.000
        return None
    try:
        return np.fromiter((float(cell.replace(mark, ".") or "nan") for cell in cells), float, len(cells))
    except ValueError:
        return None


def _decimal_mark(name: str, cells: Sequence[str], places: Places, likely: str | None) -> str:
    """The first cell that proves a mark settles it. A mark is never taken to part thousands without such proof."""
    doubtful: dict[str, int] = {}
    for row, cell in enumerate(cells):
        if "." in cell or "," in cell:
            marks = _marks_that_fit(_split(cell)[0])
            if len(marks) == 1:
                return marks[0]
            if marks:
                doubtful.setdefault("." if "." in cell else ",", row)
    for mark, row in doubtful.items():
        if mark != likely:
            raise ValueError(
                f'In {places.of(row)}, "{name}" is {cells[row]!r:.40}, where "{mark}" may be the decimal mark or may '
                f"""part thousands. Name the decimal mark, with {option("decimal", '"."')} or ","."""
            )
    return likely or "."


def _marks_that_fit(digits: str) -> list[str]:
    return [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(digits)]


def _split(cell: str) -> tuple[str, str]:
    """The digits and the unit of a cell such as "21.5 °C". Both are empty if it is something else."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-").replace("\u2019", "'")
    found = _WITH_UNIT.fullmatch(cell.strip())
    return (found[1], found[2] or "") if found else ("", "")
