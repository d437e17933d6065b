"""What a controller remembers: an observer's state, and then the sums of the tracked errors.

Everything here takes NumPy's arrays or JAX's, with any leading axes.
"""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._core.pytree import Pytree, frozen
from rhpg_jax._core.types import AnyArray


def apply(matrix: AnyArray, vector: AnyArray) -> AnyArray:
    """(..., i, j) times (..., j)."""
    return (matrix * vector[..., None, :]).sum(axis=-1)


def library_of(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of these is JAX's array, and otherwise `numpy`."""
    return jnp if any(isinstance(array, Array) for array in arrays) else np


class Window(NamedTuple):
    """The observer whose state is the recent past: (y_{t-1}, ..., y_{t-p+1}, u_{t-1}, ..., u_{t-p+1})."""

    length: int  # p
    outputs: int
    inputs: int

    @property
    def size(self) -> int:
        return (self.length - 1) * (self.outputs + self.inputs)

    def advance(self, state: AnyArray, y: AnyArray, u: AnyArray) -> AnyArray:
        xp, split = library_of(state, y, u), (self.length - 1) * self.outputs
        outputs = xp.concatenate([y, state[..., :split]], axis=-1)[..., :split]
        inputs = xp.concatenate([u, state[..., split:]], axis=-1)[..., : self.size - split]
        return xp.concatenate([outputs, inputs], axis=-1)

    def at_rest(self, y: AnyArray) -> AnyArray:
        """The state if the output has always been y."""
        xp = library_of(y)
        inputs = xp.zeros((*y.shape[:-1], (self.length - 1) * self.inputs), y.dtype)
        return xp.concatenate([xp.tile(y, self.length - 1), inputs], axis=-1)


class KalmanFilter(NamedTuple):
    """The observer state' = A state + B u + L y + drift, of the order n of a model."""

    A: AnyArray  # (n, n)
    B: AnyArray  # (n, m)
    L: AnyArray  # (n, outputs)
    drift: AnyArray  # (n,)
    rest_gain: AnyArray  # (n, outputs) at rest, the state is rest_gain y + rest_offset
    rest_offset: AnyArray  # (n,)

    @property
    def size(self) -> int:
        return self.A.shape[-1]

    def advance(self, state: AnyArray, y: AnyArray, u: AnyArray) -> AnyArray:
        return apply(self.A, state) + apply(self.B, u) + apply(self.L, y) + self.drift

    def at_rest(self, y: AnyArray) -> AnyArray:
        """The state if the output has always been y."""
        return apply(self.rest_gain, y) + self.rest_offset


@frozen
class Wiring(Pytree):
    """What a gain acts on: (z, s), where z is y followed by the observer's state, and s' = s + error.

    The memory is all of that but y. A plain gain has a window of 1 and no sums, and so no memory.
    """

    window: int  # 1 with a Kalman filter
    inputs: int
    tracked: AnyArray  # (k, outputs) the error is tracked @ y - setpoint; k is 0 without integral action
    setpoint: AnyArray  # (k,)
    filter: KalmanFilter | None  # the observer, in place of the window
    _static = ("window", "inputs")

    def __init__(
        self, window: int, inputs: int, tracked: AnyArray, setpoint: AnyArray, filter: KalmanFilter | None = None
    ) -> None:
        self._set(window=window, inputs=inputs, tracked=tracked, setpoint=setpoint, filter=filter)

    @classmethod
    def plain(cls, gain: AnyArray) -> "Wiring":
        """Of a gain (..., m, n) on the state."""
        *runs, m, n = gain.shape
        return cls(1, m, np.zeros((*runs, 0, n), gain.dtype), np.zeros((*runs, 0), gain.dtype))

    @property
    def observer(self) -> Window | KalmanFilter:
        return Window(self.window, self.outputs, self.inputs) if self.filter is None else self.filter

    @property
    def outputs(self) -> int:
        return self.tracked.shape[-1]

    @property
    def sums(self) -> int:
        """k, the length of s."""
        return self.tracked.shape[-2]

    @property
    def history_size(self) -> int:
        """The length of z."""
        return self.outputs + self.observer.size

    @property
    def memory_size(self) -> int:
        return self.observer.size + self.sums

    def error(self, y: AnyArray) -> AnyArray:
        return apply(self.tracked, y) - self.setpoint

    def remember(self, memory: AnyArray, y: AnyArray, u: AnyArray, increment: AnyArray | None = None) -> AnyArray:
        """The memory after a step in which y was seen and u applied. The sums grow by `increment`, or by the error."""
        split = self.observer.size
        state = self.observer.advance(memory[..., :split], y, u)
        sums = memory[..., split:] + (self.error(y) if increment is None else increment)
        return library_of(state, sums).concatenate([state, sums], axis=-1)
