"""Plain-text tables."""

import math
from collections.abc import Sequence
from typing import SupportsFloat

import numpy as np


def number(value: SupportsFloat | None, style: str = ".6g") -> str:
    return "-" if value is None or math.isnan(value) else format(value, style)


def limits_row(limits: np.ndarray) -> tuple[str, str]:
    """`limits` is (2, inputs)."""
    return "limits", "; ".join(f"{low:g} to {high:g}" for low, high in limits.T)


def table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
