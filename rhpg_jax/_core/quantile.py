"""Uniform numbers to normal ones. In float32, two polynomials take a fraction of the time of `erf_inv`."""

import functools
import itertools
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The quantile of u, divided by u, is smooth in depth = sqrt(_SHIFT - log(1 - u^2)).
_SHIFT = 4.0
_DEPTHS = (math.sqrt(_SHIFT), math.sqrt(_SHIFT + 16))  # 1 - u^2 >= 2^-22 > e^-16 on the grid of `Noise`
_MANTISSA_BITS = 23


def normal_quantile(u: Array) -> Array:
    """sqrt(2) erfinv(u) for |u| < 1."""
    if u.dtype == jnp.float64:
        return math.sqrt(2) * lax.erf_inv(u)
    depth = jnp.sqrt(_SHIFT - _log((1 - u) * (1 + u)))
    return u * _approximate(_quantile_over_u, _DEPTHS, 12, depth)


def _quantile_over_u(depth: np.ndarray) -> np.ndarray:
    u = np.sqrt(-np.expm1(_SHIFT - depth**2))
    return np.vectorize(NormalDist().inv_cdf)((1 + u) / 2) / u


def _log(x: Array) -> Array:
    """Of positive, normal float32 numbers only. Half of the work in `jnp.log` is for the others."""
    bits = lax.bitcast_convert_type(x, jnp.int32)
    exponent = (bits - np.float32(1).view(np.int32)) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float32)
    return exponent.astype(jnp.float32) * math.log(2) + _approximate(np.log, (1.0, 2.0), 7, mantissa)


def _approximate(function: Callable[[Any], Any], interval: tuple[float, float], degree: int, x: Array) -> Array:
    """A polynomial by Estrin's scheme. Unlike in Horner's, the products need not wait for one another."""
    centre, terms = _interpolate(function, interval, degree)
    power = x - centre
    while len(terms) > 1:
        pairs = itertools.zip_longest(terms[::2], terms[1::2])
        terms, power = [even if odd is None else even + odd * power for even, odd in pairs], power * power
    return terms[0]


@functools.cache
def _interpolate(function: Callable[[Any], Any], interval: tuple[float, float], degree: int) -> tuple[float, list[Any]]:
    """A centre, and the coefficients, lowest first, of the Chebyshev interpolant in powers of x - centre."""
    centre = sum(interval) / 2
    series = np.polynomial.Chebyshev.interpolate(lambda x: function(x + centre), degree, np.subtract(interval, centre))
    return centre, series.convert(kind=np.polynomial.Polynomial).coef.tolist()
