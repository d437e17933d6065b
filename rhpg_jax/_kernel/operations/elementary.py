"""Exponentials, logarithms and their kin, from plain arithmetic: there is no maths library for lanes or for a GPU."""

import math
from collections.abc import Callable

import numpy as np

from rhpg_jax._kernel.ir.flow import replace_where
from rhpg_jax._kernel.ir.values import Value, clip, convert, where
from rhpg_jax._kernel.operations.arithmetic import integer_power, is_finite
from rhpg_jax._kernel.operations.series import LOG_2, approximate, by_precision, polynomial, subtract_multiple

_CENTRE = 6.25  # of erf_inv, in -log(1 - x^2): all but one in a thousand of uniform x


def _power_of_two(k: Value) -> Value:
    """For a whole number k in the range of exponents. Adding 2^nmant moves it to the lowest bits."""
    info = np.finfo(k.dtype)
    return ((k + (2.0**info.nmant + info.maxexp - 1)).view("u") << info.nmant).view("f")


def _split_exponential(x: Value) -> tuple[Value, Value]:
    """k and q with e^x = 2^k (1 + q)."""
    k = (x * (1 / math.log(2))).call("rint")
    r = subtract_multiple(x, k, LOG_2, count_bits=12, parts=2)
    return k, r + r * r * polynomial(r, [1 / math.factorial(j) for j in range(2, by_precision(x, 8, 14))])


def _times_power_of_two(x: Value, k: Value) -> Value:
    """In two halves, each of which is in range."""
    half = (k * 0.5).call("floor")
    return x * _power_of_two(half) * _power_of_two(k - half)


def exp(x: Value, halved: bool = False) -> Value:
    limit = np.finfo(x.dtype).maxexp
    k, q = _split_exponential(clip(x, -limit, limit))
    return _times_power_of_two(1 + q, k - 1 if halved else k)


def _exp2(x: Value) -> Value:
    limit = 1.5 * np.finfo(x.dtype).maxexp
    x = clip(x, -limit, limit)
    return _times_power_of_two(exp((x - x.call("rint")) * math.log(2)), x.call("rint"))


def _expm1(x: Value) -> Value:
    k, q = _split_exponential(clip(x, -40, 40))
    near = where(k.equals(0), q, _power_of_two(k) * q + (_power_of_two(k) - 1))
    return replace_where(x > 40, lambda: [exp(x)], [near.call("copysign", x)])[0]


def _split_logarithm(x: Value) -> tuple[Value, Value]:
    """e and l with log(x) = e log(2) + l. Subnormal numbers count as zero."""
    info, bits = np.finfo(x.dtype), x.view("i")
    exponent = (bits - x.like(0.5**0.5).view("i")) >> info.nmant
    f = (bits - (exponent << info.nmant)).view("f") - 1
    s = f / (2 + f)
    # log(1 + f) = 2 atanh(s), arranged so that the exact f leads.
    rest = f - s * (f - s * s * polynomial(s * s, [2 / (2 * j + 3) for j in range(by_precision(x, 4, 10))]))
    edge = where(abs(x) < info.tiny, -np.inf, where(x < 0, np.nan, x))
    regular = (x >= info.tiny) & (x < np.inf)
    return convert(convert(exponent, np.int32), x.dtype), where(regular, rest, edge)


def log(x: Value) -> Value:
    exponent, rest = _split_logarithm(x)
    return exponent * math.log(2) + rest


def _log2(x: Value) -> Value:
    exponent, rest = _split_logarithm(x)
    return exponent + rest * (1 / math.log(2))


def _log1p(x: Value) -> Value:
    rounded = 1 + x
    lost = where((rounded > 0) & is_finite(x), (x - (rounded - 1)) / rounded, 0)
    return where(rounded.equals(1), x, log(rounded) + lost)


def _power(x: Value, y: Value) -> Value:
    """In float64, since the logarithm's error grows with the exponent."""
    if y.known is not None and abs(y.known) <= 4 and y.known == int(y.known):
        return integer_power(x, int(y.known))
    dtype, x, y = x.dtype, convert(x, np.float64), convert(y, np.float64)
    size = where(abs(x).equals(1) & ~y.is_nan(), 1, exp(y * log(abs(x))))
    whole = y.equals(y.call("floor"))
    odd = whole & ~(y * 0.5).equals((y * 0.5).call("floor"))
    signed = where((x < 0) & is_finite(x) & ~whole, np.nan, where(odd, size.call("copysign", x), size))
    return convert(where(y.equals(0) | x.equals(1), 1, signed), dtype)


def _cbrt(x: Value) -> Value:
    guess = exp(log(abs(x)) * (1 / 3)).call("copysign", x)
    return where(is_finite(x) & ~guess.equals(0), guess + (x / (guess * guess) - guess) * (1 / 3), guess)


def _tanh(x: Value) -> Value:
    grown = _expm1(2 * clip(abs(x), 0, 20))
    return (grown / (grown + 2)).call("copysign", x)


def _sinh(x: Value) -> Value:
    grown = _expm1(clip(abs(x), 0, 20))
    return where(abs(x) > 20, exp(abs(x), halved=True), (grown + grown / (grown + 1)) * 0.5).call("copysign", x)


def _cosh(x: Value) -> Value:
    half = exp(abs(x), halved=True)
    return half + 0.25 / half


def _asinh(x: Value) -> Value:
    near = _log1p(abs(x) + x * x / (1 + (1 + x * x).call("sqrt")))
    return where(abs(x) > 1e9, log(abs(x)) + math.log(2), near).call("copysign", x)


def _acosh(x: Value) -> Value:
    return where(x > 1e9, log(x) + math.log(2), _log1p(x - 1 + (x - 1).call("sqrt") * (x + 1).call("sqrt")))


def _atanh(x: Value) -> Value:
    return where(abs(x) > 1, np.nan, _log1p(2 * abs(x) / (1 - abs(x))) * 0.5).call("copysign", x)


def _erf_over_x(square: np.ndarray) -> np.ndarray:
    return np.vectorize(math.erf)(np.sqrt(square)) / np.sqrt(square)


def _scaled_erfc(inverse: np.ndarray) -> np.ndarray:
    return np.vectorize(math.erfc)(1 / inverse) * np.exp(inverse**-2)


def _erf(x: Value) -> Value:
    far = clip(abs(x), 1, 6)
    outer = 1 - exp(-far * far) * approximate(_scaled_erfc, 1 / 6, 1, by_precision(x, 9, 26), 1 / far)
    return where(
        abs(x) < 1, x * approximate(_erf_over_x, 0, 1, by_precision(x, 6, 12), x * x), outer.call("copysign", x)
    )


def _erf_inv_over_x(depth: np.ndarray) -> np.ndarray:
    """At depth = -log(1 - x^2)."""
    from scipy.special import erfcinv, erfinv

    x = np.sqrt(-np.expm1(-depth))
    return np.where(x < 0.5, erfinv(x), erfcinv(np.exp(-depth) / (1 + x))) / x


def _erf_inv_tail(root: np.ndarray) -> np.ndarray:
    return _erf_inv_over_x(root**2)


def _erf_inv(x: Value) -> Value:
    depth = -log((1 - x) * (1 + x))

    def tail() -> list[Value]:
        deepest = math.sqrt(-math.log(np.finfo(x.dtype).epsneg))
        ratio = approximate(_erf_inv_tail, _CENTRE**0.5, deepest, by_precision(x, 8, 30), depth.call("sqrt"))
        return [where(abs(x).equals(1), np.inf, ratio)]

    centre = approximate(_erf_inv_over_x, 0, _CENTRE, by_precision(x, 10, 24), depth)
    return x * replace_where(depth > _CENTRE, tail, [centre])[0]


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "acosh": _acosh,
    "asinh": _asinh,
    "atanh": _atanh,
    "cbrt": _cbrt,
    "cosh": _cosh,
    "erf": _erf,
    "erf_inv": _erf_inv,
    "exp": exp,
    "exp2": _exp2,
    "expm1": _expm1,
    "log": log,
    "log1p": _log1p,
    "log2": _log2,
    "logistic": lambda x: 1 / (1 + exp(-x)),
    "pow": _power,
    "sinh": _sinh,
    "tanh": _tanh,
}
