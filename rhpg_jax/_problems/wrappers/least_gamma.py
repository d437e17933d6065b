"""The search for the least gamma that can be met, by bisection on whole solves."""

import math
from collections.abc import Callable

MARGIN = 1.1  # times the least gamma: nearer to it the gain grows fast, and the worst case improves little
_STRIDE = 16.0  # the factor by which a trial moves until the least gamma lies between two
_STRIDES = 12  # so gamma may be 14 orders of magnitude from 1
_PRECISION = 1.02  # the ratio of the two at which bisection ends: small beside the margin


def least_gamma(is_too_small: Callable[[float], bool]) -> float:
    """A gamma that was not found too small, and is within 2% of one that was; or else the end of the range."""
    low, high, trial = 0.0, math.inf, 1.0
    for _ in range(_STRIDES):
        low, high = (trial, high) if is_too_small(trial) else (low, trial)
        if low > 0 and high < math.inf:
            break
        trial = low * _STRIDE if low > 0 else high / _STRIDE
    else:
        return trial
    while high > _PRECISION * low:
        trial = math.sqrt(low * high)
        low, high = (trial, high) if is_too_small(trial) else (low, trial)
    return high
