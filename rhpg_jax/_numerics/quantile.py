"""Uniform numbers to normal ones. In float32, two polynomials take a fraction of the time of `erf_inv`."""

import functools
import math
from collections.abc import Callable
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_Function = Callable[[np.ndarray], np.ndarray]

_DEEPEST = 22 * math.log(2)  # 1 - u^2 is about 2^-22 at the ends of the grid of `RandomStream`
_MANTISSA_BITS = 23


def normal_quantile(u: Array) -> Array:
    """sqrt(2) erfinv(u) for |u| < 1."""
    if u.dtype == jnp.float64:
        return math.sqrt(2) * lax.erf_inv(u)
    return u * _approximate(_quantile_over_u, (-_DEEPEST, 0.0), 13, _log((1 - u) * (1 + u)))


def _quantile_over_u(logarithm: np.ndarray) -> np.ndarray:
    """As a function of log(1 - u^2), in which it is smooth."""
    u = np.sqrt(-np.expm1(logarithm))
    return np.vectorize(NormalDist().inv_cdf)((1 + u) / 2) / u


def _log(x: Array) -> Array:
    """Of positive, normal float32 numbers only. Half of the work in `jnp.log` is for the others."""
    bits = lax.bitcast_convert_type(x, jnp.int32)
    exponent = (bits - np.float32(1).view(np.int32)) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float32)
    return exponent.astype(jnp.float32) * math.log(2) + _approximate(np.log, (1.0, 2.0), 6, mantissa)


def _approximate(function: _Function, interval: tuple[float, float], degree: int, x: Array) -> Array:
    """By a polynomial, in Horner's scheme."""
    centre, terms = _interpolate(function, interval, degree)
    shifted = x - centre
    highest = terms[-1] * shifted + terms[-2]
    return functools.reduce(lambda total, term: total * shifted + term, terms[-3::-1], highest)


@functools.cache
def _interpolate(function: _Function, interval: tuple[float, float], degree: int) -> tuple[float, list[float]]:
    """A centre, and the coefficients, lowest first, of the Chebyshev interpolant in powers of x - centre."""
    centre = sum(interval) / 2
    series = np.polynomial.Chebyshev.interpolate(lambda x: function(x + centre), degree, np.subtract(interval, centre))
    return centre, np.real(series.convert(kind=np.polynomial.Polynomial).coef).tolist()
