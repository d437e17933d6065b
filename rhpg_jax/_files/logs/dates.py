"""Turn a column of dates and times of day into seconds."""

import contextlib
import datetime
import re
from collections.abc import Sequence

import numpy as np

from rhpg_jax._files.logs.numbers import is_missing
from rhpg_jax._files.logs.recording import IGNORE_TIME, Column, Notes, Places

_HOUR, _DAY = 3600, 86400
_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?[-/. ]+[a-z]{3,9}[-/., ]+\d{2,4}|[a-z]{3,9}[-/. ]+\d\d?[-/., ]+\d{4}"
_CLOCK = r"(?P<first>\d+):(?P<second>[0-5]\d)(?::(?P<third>[0-6]\d))?(?P<fraction>[.,]\d+)? ?(?P<half>[ap]m)?"
_ZONE = r"z|utc|gmt|(?P<sign>[-+])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?"
_STAMP = re.compile(rf"(?=.)(?:(?P<date>{_DATE})(?:[t_, ]+|$))?(?:{_CLOCK} ?(?:{_ZONE})?)?", re.IGNORECASE)
_DATE_ORDERS = (
    *("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%y-%m-%d"),
    *("%d-%b-%Y", "%d-%B-%Y", "%d-%b-%y", "%b-%d-%Y", "%B-%d-%Y"),
)


def is_stamp(cell: str) -> bool:
    """Whether it is a date, a time of day, or both."""
    return _STAMP.fullmatch(cell.strip()) is not None


def read_stamps(name: str, cells: Sequence[str], places: Places, notes: Notes) -> Column:
    """Seconds from the start of the first day. The unit is "?" for times such as 12:30, which may count minutes."""
    seconds, date_of_row = np.full(len(cells), np.nan), np.zeros(len(cells), int)
    dates: dict[str | None, int] = {}
    stamp = None
    for row, cell in enumerate(cells):
        if found := _STAMP.fullmatch(cell.strip()):
            stamp = found
            seconds[row] = _time_of_day(stamp)
            date_of_row[row] = dates.setdefault(stamp["date"], len(dates))
        elif not is_missing(cell):
            raise ValueError(f'In {places.of(row)}, "{name}" is {cell!r:.40}, which is no date or time. {IGNORE_TIME}')
    if stamp is None:
        return Column(name, seconds, "s")
    if list(dates) != [None]:
        return Column(name, seconds + _DAY * _days(name, list(dates), notes)[date_of_row], "s")
    known = np.isfinite(seconds)
    if seconds[known].max() < _DAY:  # a clock starts again each day, or each hour if it shows none
        seconds[known] = np.unwrap(seconds[known], period=_HOUR if _lacks_hours(stamp) else _DAY)
    return Column(name, seconds, "s" if stamp["third"] or stamp["fraction"] or stamp["half"] else "?")


def _lacks_hours(stamp: re.Match[str]) -> bool:
    """As in 59:58.5, which is how a spreadsheet shows fractions of a second."""
    return bool(stamp["fraction"]) and not stamp["third"]


def _time_of_day(stamp: re.Match[str]) -> float:
    if stamp["first"] is None:
        return 0.0
    first, second = int(stamp["first"]), int(stamp["second"])
    fraction = float("0." + stamp["fraction"][1:]) if stamp["fraction"] else 0.0
    if _lacks_hours(stamp):
        return 60 * first + second + fraction
    hours = first % 12 + 12 * (stamp["half"].lower() == "pm") if stamp["half"] else first
    seconds = _HOUR * hours + 60 * second + int(stamp["third"] or 0) + fraction
    if stamp["sign"]:
        ahead = _HOUR * int(stamp["zone_hours"]) + 60 * int(stamp["zone_minutes"] or 0)
        seconds -= ahead if stamp["sign"] == "+" else -ahead
    return seconds


def _days(name: str, dates: list[str | None], notes: Notes) -> np.ndarray:
    """Each date's distance from the first. Of the orders of day and month that fit all, the shortest log wins."""
    texts = [re.sub(r"[-/., ]+", "-", date or "") for date in dates]
    readings: dict[tuple[int, ...], datetime.datetime] = {}
    for order in _DATE_ORDERS:
        with contextlib.suppress(ValueError):
            days = [datetime.datetime.strptime(text, order) for text in texts]
            readings.setdefault(tuple((day - days[0]).days for day in days), days[0])
    if not readings:
        raise ValueError(
            f'The dates of "{name}", from {dates[0]!r} to {dates[-1]!r}, fit no one order of day, month and year. '
            f"Write them as 2024-01-31. {IGNORE_TIME}"
        )
    shortest = min(readings, key=lambda days: max(days) - min(days))
    if len(readings) > 1:
        notes.add(f"{dates[0]} is taken as {readings[shortest]:%d %B %Y}, since that puts the dates closest together.")
    return np.array(shortest)
