"""Arithmetic, comparisons and conversions, with XLA's results at the edges."""

import functools
import operator
from collections.abc import Callable

import numpy as np

from rhpg_jax._kernel.ir.code import Obstacle
from rhpg_jax._kernel.ir.flow import while_loop
from rhpg_jax._kernel.ir.values import BOOL, Value, convert, where
from rhpg_jax._kernel.operations.call import Call, Rule, each


def maximum(x: Value, y: Value) -> Value:
    return _extreme(x > y, x, y, operator.and_)


def minimum(x: Value, y: Value) -> Value:
    return _extreme(x < y, x, y, operator.or_)


def _extreme(x_wins: Value, x: Value, y: Value, merge_signs: Callable[[Value, Value], Value]) -> Value:
    """NaN wins, and -0 is below +0."""
    if not x.is_float:
        return where(x_wins, x, y)
    return where(x.equals(y), merge_signs(x.view("u"), y.view("u")).view("f"), where(x_wins | x.is_nan(), x, y))


def _integer_division(opcode: str, x: Value, y: Value, by_zero: Value | int) -> Value:
    """The processor traps on a divisor of 0, and on the least integer divided by -1."""
    signed = x.dtype.kind == "i"
    traps = y.equals(0) | (x.equals(np.iinfo(x.dtype).min) & y.equals(-1)) if signed else y.equals(0)
    return where(y.equals(0), by_zero, x.binary(("s" if signed else "u") + opcode, where(traps, 1, y)))


def _divide(x: Value, y: Value) -> Value:
    return x / y if x.is_float else _integer_division("div", x, y, -1)


def _remainder(x: Value, y: Value) -> Value:
    """For floats by long division, which is exact. A GPU's own remainder is not."""
    if not x.is_float:
        return _integer_division("rem", x, y, x)
    info, divisor = np.finfo(x.dtype), abs(y)
    valid, fraction = is_finite(x) & (divisor >= info.tiny), (1 << info.nmant) - 1

    def subtract(carry: list[Value]) -> list[Value]:
        (rest,) = carry
        aligned = ((rest.view("i") & ~fraction) | (divisor.view("i") & fraction)).view("f")
        return [rest - where(aligned > rest, (aligned.view("i") - (fraction + 1)).view("f"), aligned)]

    (rest,) = while_loop(x.code, lambda carry: valid & (carry[0] >= divisor), subtract, [abs(x)])
    return where(valid, rest.call("copysign", x), np.nan)


def _shift(opcode: str, x: Value, bits: Value) -> Value:
    width = 8 * x.dtype.itemsize
    in_range = convert(bits, f"u{x.dtype.itemsize}") < width
    shifted = x.binary(opcode, where(in_range, bits, width - 1))
    return shifted if opcode == "ashr" else where(in_range, shifted, 0)


def _sign(x: Value) -> Value:
    return where(x > 0, 1, where(x < 0, -1, x))


def is_finite(x: Value) -> Value:
    return abs(x) < np.inf


def _next_after(x: Value, towards: Value) -> Value:
    bits = x.view("i")
    moved = where((x < towards).equals(x > 0), bits + 1, bits - 1).view("f")
    moved = where(x.equals(0), bits.like(1).view("f").call("copysign", towards), moved)
    return where(x.is_nan() | towards.is_nan(), np.nan, where(x.equals(towards), towards, moved))


def integer_power(x: Value, exponent: int) -> Value:
    if exponent <= 0:
        return 1 / integer_power(x, -exponent) if exponent else x.like(1)
    if exponent == 1:
        return x
    even = integer_power(x * x, exponent // 2)
    return even * x if exponent % 2 else even


def _select(which: Value, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return where(which, cases[-1], cases[0])
    return functools.reduce(lambda chosen, k: where(which >= k, cases[k], chosen), range(1, len(cases)), cases[0])


def add(x: Value, y: Value) -> Value:
    return x | y if x.dtype == BOOL else x + y


def multiply(x: Value, y: Value, dtype: np.dtype) -> Value:
    return convert(x, dtype) * convert(y, dtype)


def _bitcast(call: Call, x: np.ndarray) -> np.ndarray:
    if call.shape != x.shape:
        raise Obstacle("it has no bitcast between types of different widths")
    return each(lambda value: value.cast("bitcast", call.dtype), x)


def _round(call: Call, x: np.ndarray) -> np.ndarray:
    to_even = call.params["rounding_method"].name == "TO_NEAREST_EVEN"
    return each(lambda value: value.call("rint") if to_even else _round_away(value), x)


def _round_away(x: Value) -> Value:
    whole = x.call("trunc")
    return where(abs(x - whole) >= 0.5, whole + _sign(x), whole)


def _comparison(relation: str) -> Callable[[Value, Value], Value]:
    return lambda x, y: x.compare(relation, y)


FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{relation: _comparison(relation) for relation in ("eq", "ne", "lt", "le", "gt", "ge")},
    "abs": abs,
    "add": add,
    "add_any": add,
    "and": operator.and_,
    "ceil": lambda x: x.call("ceil"),
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "div": _divide,
    "floor": lambda x: x.call("floor"),
    "is_finite": is_finite,
    "max": maximum,
    "min": minimum,
    "neg": operator.neg,
    "nextafter": _next_after,
    "not": operator.invert,
    "or": operator.or_,
    "rem": _remainder,
    "rsqrt": lambda x: 1 / x.call("sqrt"),
    "select_n": _select,
    "shift_left": functools.partial(_shift, "shl"),
    "shift_right_arithmetic": functools.partial(_shift, "ashr"),
    "shift_right_logical": functools.partial(_shift, "lshr"),
    "sign": _sign,
    "sqrt": lambda x: x.call("sqrt"),
    "square": lambda x: x * x,
    "sub": operator.sub,
    "xor": operator.xor,
}

RULES: dict[str, Rule] = {
    "bitcast_convert_type": _bitcast,
    "convert_element_type": lambda call, x: each(lambda value: convert(value, call.dtype), x),
    "integer_pow": lambda call, x: each(lambda value: integer_power(value, call.params["y"]), x),
    "mul": lambda call, x, y: each(lambda a, b: multiply(a, b, call.dtype), x, y),
    "round": _round,
}
