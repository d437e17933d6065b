"""Sines, cosines and their inverses, for arguments of any size."""

import functools
import math
from collections.abc import Callable

import numpy as np

from rhpg_jax._kernel.ir.flow import replace_where
from rhpg_jax._kernel.ir.memory import lane_by_lane
from rhpg_jax._kernel.ir.values import BITS, Value, convert, where
from rhpg_jax._kernel.operations.arithmetic import is_finite
from rhpg_jax._kernel.operations.series import PI, by_precision, polynomial, subtract_multiple

# The binary digits of 2 / pi, in words of 64, after 128 zeros.
_DIGITS = [math.floor(2 / PI * 2 ** (64 * (word - 1))) % 2**64 if word else 0 for word in range(20)]


def _reduce(x: Value) -> list[Value]:
    """The quadrant k, from 0 to 3, and the rest r of x = k pi / 2 + r (modulo 2 pi), both as floats."""
    count_bits = by_precision(x, 10, 20)
    k = (x * (2 / math.pi)).call("rint")
    near = [k - 4 * (k * 0.25).call("floor"), subtract_multiple(x, k, PI / 2, count_bits, parts=3)]
    huge = (abs(x) > 2.0**count_bits) & is_finite(x)
    return replace_where(huge, lambda: lane_by_lane(_reduce_huge, [x], [x.dtype] * 2), near)


def _reduce_huge(_: Value, x: Value) -> list[Value]:
    """After Payne and Hanek: multiply the mantissa by just those digits of 2 / pi that matter modulo 4."""
    bits = convert(abs(x), np.float64).view("u")
    mantissa, first_digit = (bits & (2**52 - 1)) | 2**52, (bits >> 52) - (1075 - 126)

    def word(ahead: int) -> Value:
        wanted = (first_digit >> 6) + ahead
        return functools.reduce(lambda found, k: where(wanted.equals(k), _DIGITS[k], found), range(20), bits.like(0))

    high, low = (word(ahead).call("fshl", word(ahead + 1), first_digit) for ahead in (0, 1))
    carry = convert(convert(mantissa, np.float64) * convert(low, np.float64) * 2.0**-64, BITS)
    quarters = mantissa * high + carry  # with 62 binary places
    quarters = where(x < 0, -quarters, quarters)
    quadrant = (quarters + 2**61) >> 62
    rest = convert((quarters - (quadrant << 62)).view("i"), np.float64) * (math.pi / 2**63)
    return [convert(quadrant, x.dtype), convert(rest, x.dtype)]


def _sine_and_cosine(x: Value) -> tuple[Value, Value]:
    def build() -> tuple[Value, Value]:
        quadrant, r = _reduce(x)
        terms = range(1, by_precision(x, 6, 9))
        sine = r + r * (r * r) * polynomial(r * r, [(-1) ** j / math.factorial(2 * j + 1) for j in terms])
        cosine = 1 + r * r * polynomial(r * r, [(-1) ** j / math.factorial(2 * j) for j in terms])
        swapped = quadrant.equals(1) | quadrant.equals(3)
        sine, cosine = where(swapped, cosine, sine), where(swapped, -sine, cosine)
        return where(x.equals(0), x, where(quadrant >= 2, -sine, sine)), where(quadrant >= 2, -cosine, cosine)

    return x.code.once(("sine and cosine", x.dtype, x.names), build)


def _tan(x: Value) -> Value:
    sine, cosine = _sine_and_cosine(x)
    return sine / cosine


def _atan2(y: Value, x: Value) -> Value:
    steep = abs(y) > abs(x)
    small, large = where(steep, abs(x), abs(y)), where(steep, abs(y), abs(x))
    slope = where(small.equals(large), convert(large > 0, x.dtype), small / large)  # also for 0 / 0 and inf / inf
    turned = slope > math.tan(math.pi / 8)
    t = where(turned, (slope - 1) / (slope + 1), slope)
    angle = t + t * (t * t) * polynomial(t * t, [(-1) ** j / (2 * j + 1) for j in range(1, by_precision(x, 9, 20))])
    angle = where(turned, angle + math.pi / 4, angle)
    angle = where(steep, math.pi / 2 - angle, angle)
    return where(x.view("i") < 0, math.pi - angle, angle).call("copysign", y)


def _other_side(x: Value) -> Value:
    return ((1 - x) * (1 + x)).call("sqrt")


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "acos": lambda x: _atan2(_other_side(x), x),
    "asin": lambda x: _atan2(x, _other_side(x)),
    "atan": lambda x: _atan2(x, x.like(1)),
    "atan2": _atan2,
    "cos": lambda x: _sine_and_cosine(x)[1],
    "sin": lambda x: _sine_and_cosine(x)[0],
    "tan": _tan,
}
