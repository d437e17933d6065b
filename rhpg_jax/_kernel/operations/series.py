"""Polynomials and constants for the elementary functions, all derived here."""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np
from numpy.polynomial import chebyshev

from rhpg_jax._kernel.ir.values import Value

_BITS = 1400  # enough to reduce the largest float64 modulo pi


def _arctangent_of_inverse(n: int, *, hyperbolic: bool = False) -> Fraction:
    terms = range(math.ceil(_BITS / 2 / math.log2(n)))
    scaled = sum((1 if hyperbolic else (-1) ** k) * ((1 << _BITS) // n ** (2 * k + 1) // (2 * k + 1)) for k in terms)
    return Fraction(scaled, 1 << _BITS)


PI = 16 * _arctangent_of_inverse(5) - 4 * _arctangent_of_inverse(239)
LOG_2 = 2 * _arctangent_of_inverse(3, hyperbolic=True)


def by_precision(x: Value, single: int, double: int) -> int:
    return single if x.dtype == np.float32 else double


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Lowest power first. Even and odd powers are summed apart, so that the two halves can overlap."""
    square = x * x

    def horner(terms: Sequence[float]) -> Value:
        return functools.reduce(lambda total, term: total * square + term, terms[-2::-1], x.like(terms[-1]))

    return horner(coefficients[::2]) + x * horner(coefficients[1::2])


def subtract_multiple(x: Value, count: Value, unit: Fraction, count_bits: int, parts: int) -> Value:
    """x - count * unit, accurately: all parts of the unit but the last are so short that products are exact."""
    digits = np.finfo(x.dtype).nmant + 1 - count_bits
    for _ in range(parts - 1):
        scale = Fraction(2) ** (digits - math.frexp(unit)[1])
        part = math.floor(unit * scale) / scale
        x, unit = x - count * float(part), unit - part
    return x - count * float(unit)


def approximate(function: Callable[[np.ndarray], np.ndarray], low: float, high: float, degree: int, x: Value) -> Value:
    """A smooth function on an interval, by its Chebyshev interpolant."""
    return polynomial((x - (low + high) / 2) * (2 / (high - low)), _interpolant(function, low, high, degree))


@functools.cache
def _interpolant(function: Callable[[np.ndarray], np.ndarray], low: float, high: float, degree: int) -> list[float]:
    nodes = chebyshev.chebpts1(8 * degree)  # spare nodes average out the function's own rounding
    values = function((low + high) / 2 + nodes * (high - low) / 2)
    series = chebyshev.chebfit(nodes, values, degree)
    series += chebyshev.chebfit(nodes, values - chebyshev.chebval(nodes, series), degree)  # and this, the fit's
    return chebyshev.cheb2poly(series).tolist()
