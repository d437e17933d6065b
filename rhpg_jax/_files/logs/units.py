"""The sample time in seconds, from the unit of the time column or from a rate that the file states."""

import numpy as np

from rhpg_jax._files.logs.columns import SAMPLE_RATES, SECONDS_IN, split_unit, time_unit
from rhpg_jax._files.logs.recording import Column, Notes, option

_UNIX_YEARS = (9.4e8, 2.6e9)  # the years 2000 to 2050, in seconds since 1970
_SPREADSHEET_YEARS = (36_526, 54_789)  # the same, in days since 1900
_HERTZ_IN = {"": 1.0, "hz": 1.0, "1/s": 1.0, "khz": 1e3}


def step_in_seconds(time: Column, step: float, notes: Notes) -> float:
    """`step` is in the unit of the time column."""
    unit, start = time_unit(time.name, time.unit), float(np.nanmin(time.values))
    give_dt = f"Give the time between rows in seconds, with {option('dt', 'DT')}."
    if unit in SECONDS_IN:
        return step * SECONDS_IN[unit]
    if unit == "?":
        raise ValueError(f'"{time.name}" may count hours and minutes, or minutes and seconds. {give_dt}')
    for name in ("s", "ms", "us", "ns"):
        if _UNIX_YEARS[0] < start * SECONDS_IN[name] < _UNIX_YEARS[1]:
            notes.add(f'"{time.name}" is taken as Unix time in {name}.')
            return step * SECONDS_IN[name]
    is_round = np.isclose(step, float(f"{step:.2g}"), rtol=1e-4, atol=0)
    if _SPREADSHEET_YEARS[0] < start < _SPREADSHEET_YEARS[1] and step < 1 and not is_round:
        raise ValueError(
            f'"{time.name}" starts at {start:.10g}, which may be seconds or a spreadsheet\'s date in days. The rows '
            f"are then {step:.3g} s or {step * SECONDS_IN['day']:.3g} s apart. {give_dt}"
        )
    notes.add(f'"{time.name}" has no known unit, and is taken to be in seconds.')
    return step


def stated_sample_time(rate: Column | None, notes: Notes) -> float | None:
    """From a column or a variable such as `fs` or `dt` that has one value only."""
    if rate is None:
        return None
    values = np.unique(rate.values[np.isfinite(rate.values)])
    name, unit = split_unit(rate.name)
    unit = time_unit(rate.name, rate.unit) or unit
    scales = _HERTZ_IN if name in SAMPLE_RATES else {"": 1.0, **SECONDS_IN}
    if len(values) != 1 or values[0] <= 0:
        return None
    if unit not in scales:
        notes.add(f'"{rate.name}" does not give the sample time, as its unit is {unit!r:.20}.')
        return None
    value = float(values[0]) * scales[unit]
    meaning = "the sample rate in Hz" if name in SAMPLE_RATES else "the sample time in seconds"
    notes.add(f'"{rate.name}" gives {meaning}: {value:g}.')
    return 1 / value if name in SAMPLE_RATES else value
