"""Limits on the inputs, and the conditional integration that keeps the sums from winding up against them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rhpg_jax._controllers.wiring import apply, library_of
from rhpg_jax._core.pytree import is_traced
from rhpg_jax._core.types import AnyArray, Numbers


class Limits(NamedTuple):
    """low <= u <= high. An infinite entry is no limit."""

    low: AnyArray  # (m,)
    high: AnyArray  # (m,)
    unwind: AnyArray  # (k, m) the pseudo-inverse of the gain on the sums: from a change of u to one of the sums

    def clip(self, demand: AnyArray) -> AnyArray:
        return library_of(demand, self.low).clip(demand, self.low, self.high)

    def increment(self, error: AnyArray, demand: AnyArray, sum_gain: AnyArray) -> AnyArray:
        """What the sums may take of `error` (k,): all but the part that would push a clipped input further out.

        With one input the sum simply stands still. With several, the inputs that are free go on integrating.
        """
        push = -apply(sum_gain, error)
        blocked = ((demand > self.high) & (push > 0)) | ((demand < self.low) & (push < 0))
        return error + apply(self.unwind, library_of(push, blocked).where(blocked, push, 0))


def make_limits(low: Numbers | None, high: Numbers | None, sum_gain: AnyArray) -> Limits:
    """Checked limits for a controller whose gain on the sums is `sum_gain` (..., m, k), with its leading axes."""
    lowest, highest = _bound("low", low, -np.inf, sum_gain), _bound("high", high, np.inf, sum_gain)
    if not is_traced((lowest, highest)):
        if (lowest > highest).any():
            raise ValueError(f"low must not be above high, but they are {lowest.tolist()} and {highest.tolist()}.")
        if (lowest == np.inf).any() or (highest == -np.inf).any():
            raise ValueError(f"The limits {lowest} and {highest} leave no finite input.")
        lowest, highest = rounded_inward(np.asarray(lowest), np.asarray(highest), sum_gain.dtype)
    return Limits(lowest.astype(sum_gain.dtype), highest.astype(sum_gain.dtype), pseudo_inverse(sum_gain))


def rounded_inward(low: np.ndarray, high: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """So that an input in float32 is within the limits as they were given, if any such input is."""
    with np.errstate(over="ignore"):
        lowest, highest = low.astype(dtype), high.astype(dtype)
    highest = np.where(highest > high, np.nextafter(highest, lowest), highest)
    return np.where(lowest < low, np.nextafter(lowest, highest), lowest), highest


def _bound(name: str, value: Numbers | None, default: float, sum_gain: AnyArray) -> AnyArray:
    xp, shape = jnp if is_traced(value) else np, sum_gain.shape[:-1]
    if isinstance(value, list | tuple):
        value = [default if entry is None else entry for entry in value]
    try:
        bound = xp.asarray(default if value is None else value)
    except ValueError:
        raise ValueError(f"{name} is ragged: give one number, or one for each input.") from None
    if bound.dtype.kind not in "iuf" or (xp is np and np.isnan(bound).any()):
        raise ValueError(f"{name} must hold real numbers, or None for no limit, but it is {value!r:.60}.")
    if bound.shape not in ((), (1,), shape[-1:], shape):
        raise ValueError(f"{name} has shape {bound.shape}, but it must be a number or have shape {shape[-1:]}.")
    return xp.broadcast_to(bound.astype(float), shape)


def pseudo_inverse(gain: AnyArray) -> AnyArray:
    """(..., k, m) of (..., m, k), whatever the units of its columns. A run whose gain is not finite gets zeros."""
    xp = library_of(gain)
    if not gain.shape[-1]:
        return gain.mT
    finite = xp.where(xp.isfinite(gain), gain, 0).astype(float)
    sizes = xp.abs(finite).max(axis=-2, keepdims=True)
    sizes = xp.where(sizes > 0, sizes, 1)
    return (xp.linalg.pinv(finite / sizes) / sizes.mT).astype(gain.dtype)
