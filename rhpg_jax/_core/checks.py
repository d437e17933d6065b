"""Checks of arguments. Shapes are always checked; values are checked when they are concrete."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np

from rhpg_jax._core.pytree import is_traced

MAX_COUNT = 2**31 - 2**10  # optax counts steps in an int32; the rest is room for one block
MAX_HORIZON = 100_000  # stages; all their gains are kept, and a stepwise query passes through each


def real_array(name: str, value: Any) -> Any:
    """A finite, non-empty float array: NumPy's if `value` is concrete, so that no digit is lost."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    xp = jnp if is_traced(value) else np
    try:
        array = xp.array(value)
    except (ValueError, TypeError):
        raise ValueError(f"{name} is ragged: give rows of numbers that all have one length.") from None
    if array.dtype.kind == "c":
        raise ValueError(f"{name} is complex; it must be real.")
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(f"{name} must hold numbers, but it is {value!r:.60}.")
    if array.size == 0:
        raise ValueError(f"{name} is empty: it has shape {array.shape}.")
    narrow = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize <= 4
    array = array.astype(np.float32 if narrow else float)
    if xp is np and not np.isfinite(array).all():
        where = f" at index {np.argwhere(~np.isfinite(array))[0].tolist()}" if array.ndim else ""
        raise ValueError(f"{name} holds NaN or infinity{where}; it must be finite.")
    return array


def positive(name: str, value: Any, *, max_ndim: int = 0) -> Any:
    """A number above zero, or an array of them."""
    array = real_array(name, value)
    if array.ndim > max_ndim:
        wanted = "a number or a vector" if max_ndim else "a number"
        raise ValueError(f"{name} must be {wanted}, but it has shape {array.shape}.")
    if not is_traced(array) and (array <= 0).any():
        raise ValueError(f"{name} must be positive, but it is {value}.")
    return array


def counts(name: str, value: Any, *, max_ndim: int = 0) -> Any:
    """A positive whole number that may be traced, or an array of them, as int32."""
    if is_traced(value):
        return jnp.asarray(value).astype(jnp.int32).reshape(positive(name, value, max_ndim=max_ndim).shape)
    array = positive(name, value, max_ndim=max_ndim)
    if isinstance(value, bool) or (array != np.round(array)).any():
        raise ValueError(f"{name} must be a whole number, but it is {value}.")
    if (array > MAX_COUNT).any():
        raise ValueError(f"{name} must be at most {MAX_COUNT:,}, but it is {value}.")
    return array.astype(np.int32)


def static_count(name: str, value: Any) -> int:
    """A positive whole number that fixes a shape."""
    if is_traced(value):
        raise ValueError(f"{name} fixes a shape, so it cannot be traced: make it a static argument.")
    return int(counts(name, value))


def horizon(name: str, value: int) -> int:
    if value > MAX_HORIZON:
        raise ValueError(
            f"{name} must be at most {MAX_HORIZON:,}, but it is {value:,}. For a slow plant, use LeastSquares with no "
            "horizon: it holds each gain for many steps."
        )
    return value


def whole_number(name: str, value: Any) -> Any:
    """A seed or an index: 0 or a count."""
    is_zero = isinstance(value, numbers.Integral) and value == 0
    if isinstance(value, numbers.Real) and value < 0:
        raise ValueError(f"{name} must not be negative, but it is {value}.")
    return np.int32(0) if is_zero else counts(name, value)


def function(name: str, value: Any) -> Any:
    if not callable(value):
        raise TypeError(f"{name} must be a function, but it is {value!r:.60}.")
    return value
