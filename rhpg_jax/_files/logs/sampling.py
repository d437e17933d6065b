"""From the times of the rows to one sample time, and the gaps where steps are missing."""

from typing import NamedTuple

import numpy as np

from rhpg_jax._files.logs.recording import IGNORE_TIME, Notes, Places
from rhpg_jax._files.logs.tuning import TUNING


class Sampling(NamedTuple):
    step: float  # in the unit of the times
    is_gap: np.ndarray  # (T - 1,) bool: between each row and the next


class Times(NamedTuple):
    name: str
    values: np.ndarray  # (T,), all finite
    places: Places
    may_restart: np.ndarray  # (T - 1,) bool: text stands between the rows, so a new run may begin


def find_sampling(times: Times, notes: Notes) -> Sampling:
    steps = np.diff(times.values)
    _check_forwards(times, steps)
    if np.mean(steps == 0) > TUNING.coarse_clock_share and np.count_nonzero(steps == 0) > 2:
        return _from_coarse_clock(times, steps, notes)
    usual = float(np.median(steps[steps > 0]))
    ratios = (steps / usual).round(4)  # so that rounding does not decide a step of exactly one half
    is_gap = _slips(ratios) | (steps < 0)
    if is_gap.mean() > TUNING.max_gap_share and _is_rounded(times.values):
        notes.warn(f'"{times.name}" seems to be rounded to {steps.min():.3g}. The rows are taken as evenly spaced.')
        return Sampling(float(steps.mean()), np.zeros_like(is_gap))
    _check_no_repeats(times, is_gap & (steps == 0))
    _check_one_rate(times, steps, usual, is_gap)
    step = float(steps[~is_gap].mean())
    _report_jitter(times, np.where(is_gap, 0, steps / step - 1), notes)
    return Sampling(step, is_gap)


def rises_steadily(values: np.ndarray) -> bool:
    """Whether a column could be the time: nearly all its steps are forwards, and alike."""
    steps = np.diff(values[np.isfinite(values)])
    usual = np.median(steps) if len(steps) else 0
    return bool(usual > 0 and np.mean(np.abs(steps / usual - 1) > TUNING.slip) < TUNING.coarse_clock_share)


def _slips(steps: np.ndarray) -> np.ndarray:
    """Where the rows fall behind a steady clock, or get ahead of it, and stay so. `steps` is 1 on average.

    A row that is only stamped late is followed by one that comes early, and is no gap.
    """
    lateness = np.concatenate([[0], np.cumsum(steps - 1)])
    rows = TUNING.catch_up_rows
    # The least lateness among a few rows is the clock's own, as a stamp can be late but hardly early.
    least = np.lib.stride_tricks.sliding_window_view(np.pad(lateness, rows - 1, "edge"), rows).min(axis=1)
    lasting = least[rows:] - least[: len(steps)]
    falls_behind = (steps > 1 + TUNING.slip) & (lasting > TUNING.slip)
    gets_ahead = (steps < 1 - TUNING.slip) & (lasting < -TUNING.slip)
    # No burst makes up for a step this long, and near a gap the least lateness says nothing.
    return falls_behind | gets_ahead | (steps > rows)


def _is_rounded(times: np.ndarray) -> bool:
    """Whether the times of a steady clock would look so, if they were rounded to their shortest step."""
    rows = np.arange(len(times))
    residuals = times - np.polynomial.Polynomial.fit(rows, times, 1)(rows)
    return bool(len(times) > TUNING.rate_rows and np.ptp(residuals) < (1 + TUNING.slip) * np.diff(times).min())


def _from_coarse_clock(times: Times, steps: np.ndarray, notes: Notes) -> Sampling:
    """Several rows share each time, as when ten rows a second are stamped in whole seconds."""
    ticks = np.flatnonzero(steps != 0)
    tick = float(np.median(steps[steps > 0]))
    is_gap = (steps > (1 + TUNING.slip) * tick) | (steps < 0)
    is_whole = ~is_gap[ticks[:-1]] & ~is_gap[ticks[1:]]
    rows_per_tick = np.diff(ticks)[is_whole]
    if not len(rows_per_tick):
        _check_no_repeats(times, steps == 0)
    mean = float(rows_per_tick.mean())
    uneven = np.flatnonzero(np.abs(rows_per_tick - mean) > 1 + TUNING.rate_change * mean)
    if len(uneven):
        row = ticks[:-1][is_whole][uneven[0]] + 1
        raise ValueError(
            f'The rows are not evenly spaced: {rows_per_tick[uneven[0]]} of them have the "{times.name}" of '
            f"{times.places.of(row)}, but {mean:.3g} share a time on average. {IGNORE_TIME}"
        )
    notes.warn(f'{mean:.3g} rows share each value of "{times.name}", on average. They are taken as evenly spaced.')
    return Sampling(float(steps[ticks[1:]][is_whole].mean()) / mean, is_gap)


def _check_forwards(times: Times, steps: np.ndarray) -> None:
    backwards = np.flatnonzero((steps < 0) & ~times.may_restart)
    if len(backwards):
        row = backwards[0] + 1
        raise ValueError(
            f'"{times.name}" goes backwards in {times.places.of(row)}, by {-steps[row - 1]:.6g}. If a new run starts '
            f"there, save each run in a file of its own; if the rows are out of order, sort them. {IGNORE_TIME}"
        )
    if not (steps > 0).any():
        raise ValueError(f'"{times.name}" is the same in every row, so it cannot be the time. {IGNORE_TIME}')


def _check_no_repeats(times: Times, is_repeat: np.ndarray) -> None:
    if is_repeat.any():
        row = int(np.argmax(is_repeat))
        raise ValueError(
            f'"{times.name}" is the same in {times.places.of(row)} and {times.places.of(row + 1)}, but their values '
            f"differ. Keep one of them. {IGNORE_TIME}"
        )


def _check_one_rate(times: Times, steps: np.ndarray, usual: float, is_gap: np.ndarray) -> None:
    advice = f"Record at one steady rate, or resample the log. {IGNORE_TIME}"
    for rows in np.array_split(np.arange(len(steps)), max(len(steps) // TUNING.rate_rows, 1)):
        if abs((local := np.median(steps[rows])) / usual - 1) > TUNING.rate_change:
            raise ValueError(
                f'The sample rate changes: "{times.name}" mostly advances by {usual:.4g}, but by {local:.4g} from '
                f"about {times.places.of(rows[0])}. {advice}"
            )
    if is_gap.sum() > max(TUNING.max_gap_share * len(steps), 1):
        row = int(np.argmax(is_gap))
        raise ValueError(
            f'The rows are not evenly spaced: "{times.name}" mostly advances by {usual:.4g}, but {is_gap.mean():.0%} '
            f"of its steps are far from that, such as {steps[row]:.4g} before {times.places.of(row + 1)}. {advice}"
        )


def _report_jitter(times: Times, errors: np.ndarray, notes: Notes) -> None:
    """`errors` is each step's deviation from the mean step, as a share of that."""
    jitter, worst = float(np.sqrt(np.mean(errors**2))), int(np.argmax(np.abs(errors)))
    if jitter > TUNING.noted_jitter:
        report = notes.warn if jitter > TUNING.warned_jitter else notes.add
        report(
            f'"{times.name}" has a jitter of {jitter:.1%} of a step, and of {abs(errors[worst]):.1%} at most, in '
            f"{times.places.of(worst + 1)}. The rows are taken as evenly spaced."
        )
