"""Plain-text tables."""

import math
from collections.abc import Sequence
from typing import Any


def number(value: Any, style: str = ".6g") -> str:
    return "-" if value is None or math.isnan(value) else format(value, style)


def table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
