"""The limits and thresholds of reading a log, each with its reason."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Tuning:
    # A log at these limits is read in about a gigabyte of memory.
    max_bytes: int = 2**28
    max_rows: int = 5_000_000
    max_line_length: int = 100_000

    # The layout is judged from this many lines. Instruments write up to a few hundred above their table.
    sample_lines: int = 1000
    # The table starts with this many rows of numbers in succession. Fewer occur among an instrument's settings.
    first_rows: int = 3
    # A number of fields that fewer rows than this share have is more likely damage than an optional column.
    rare_width: float = 0.05
    # Such a row is kept if its values lie within the other rows' range, widened at each end by this share of it.
    range_margin: float = 0.1

    # A row belongs to the nearest step, so one that is off by over half a step belongs to another.
    slip: float = 0.5
    # A logger that was held up writes its next rows in a burst. It has this many rows to catch up.
    catch_up_rows: int = 8
    # With more gaps per row, the unbroken parts average under five rows, and show no dynamics.
    max_gap_share: float = 0.2
    # If more of the rows repeat the time before them, the clock is coarser than the sampling.
    coarse_clock_share: float = 0.05
    # The median step of this many rows is within 5% of the true one, even under a jitter of a fifth of a step.
    rate_rows: int = 60
    # So a median that is off by three times as much shows another sample rate.
    rate_change: float = 0.15
    # Jitter, as a share of the step, that is worth a note, and that is worth a warning.
    noted_jitter: float = 0.001
    warned_jitter: float = 0.1


TUNING = Tuning()
