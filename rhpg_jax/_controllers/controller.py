"""A learnt gain as something to run: it keeps the recent history, and the running sum of the errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._core.pytree import Pytree, frozen, is_traced


@frozen
class Wiring(Pytree):
    """What a gain acts on: (z, s), with z = (y_t, ..., y_{t-p+1}, u_{t-1}, ..., u_{t-p+1}) and s' = s + error.

    The memory is all of that but y_t. These functions take NumPy's arrays or JAX's, with any leading axes.
    """

    window: int  # p
    inputs: int
    tracked: Any  # (k, outputs) the error is tracked @ y - setpoint; k is 0 without integral action
    setpoint: Any  # (k,)
    _static = ("window", "inputs")

    def __init__(self, window: int, inputs: int, tracked: Any, setpoint: Any) -> None:
        self._set(window=window, inputs=inputs, tracked=tracked, setpoint=setpoint)

    @property
    def outputs(self) -> int:
        return self.tracked.shape[-1]

    @property
    def history_size(self) -> int:
        """The length of z."""
        return self.window * (self.outputs + self.inputs) - self.inputs

    @property
    def memory_size(self) -> int:
        return self.history_size - self.outputs + self.tracked.shape[-2]

    def error(self, y: Any) -> Any:
        return _apply(self.tracked, y) - self.setpoint

    def remember(self, memory: Any, y: Any, u: Any) -> Any:
        """The memory after a step in which y was seen and u applied."""
        xp: Any = np if all(isinstance(array, np.ndarray) for array in (memory, y, u)) else jnp
        old_y, end = (self.window - 1) * self.outputs, self.history_size - self.outputs
        outputs = xp.concatenate([y, memory[..., :old_y]], axis=-1)[..., :old_y]
        inputs = xp.concatenate([u, memory[..., old_y:end]], axis=-1)[..., : end - old_y]
        return xp.concatenate([outputs, inputs, memory[..., end:] + self.error(y)], axis=-1)


class StateSpace(NamedTuple):
    """memory' = A memory + B v and u = C memory + D v, where v is y, followed by any setpoint."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray


@frozen
class Controller(Pytree):
    """From outputs y to inputs u. It holds no state, so it works with NumPy, and under `jit`, `scan` and `vmap`.

    With `runs=`, memories, inputs and matrices have a leading axis over the runs.
    """

    K: Any
    feedforward: Any
    _wiring: Wiring

    def __init__(self, K: Any, feedforward: Any, wiring: Wiring) -> None:
        self._set(K=K, feedforward=feedforward, _wiring=wiring)

    @property
    def window(self) -> int:
        """How many outputs, the newest included, an input depends on."""
        return self._wiring.window

    def reset(self, y: Any = None) -> Any:
        """The memory before the first step: zero, or as if the output had been `y` all along, which spares a jolt."""
        size, runs = self._wiring.memory_size, self.K.shape[:-2]
        if y is None:
            return np.zeros((*runs, size), self.K.dtype)
        xp, own, y = self._prepare(y)
        past = xp.tile(y, own.window - 1)
        return xp.concatenate([past, xp.zeros((*past.shape[:-1], size - past.shape[-1]), past.dtype)], axis=-1)

    def step(self, memory: Any, y: Any, setpoint: Any = None) -> tuple[Any, Any]:
        """The next memory, and u (m,). With integral action, `setpoint` replaces the one that was learnt with."""
        xp, own, y = self._prepare(y, memory, setpoint)
        wiring, memory = own._wiring, xp.asarray(memory)
        if memory.shape[-1:] != (wiring.memory_size,):
            raise ValueError(f"memory has shape {memory.shape}: take it from `reset`, or from the step before.")
        if setpoint is not None:
            setpoint, count = xp.asarray(setpoint), wiring.setpoint.shape[-1]
            if not count or setpoint.shape[-1:] not in ((), (count,)):
                raise ValueError(f"setpoint has shape {setpoint.shape}, but the controller tracks {count} outputs.")
            wiring = wiring._with(setpoint=setpoint)
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            u = own.feedforward - _apply(own.K[..., : y.shape[-1]], y) - _apply(own.K[..., y.shape[-1] :], memory)
            memory, y = (xp.broadcast_to(array, (*u.shape[:-1], array.shape[-1])) for array in (memory, y))
            return wiring.remember(memory, y, u), u

    def state_space(self) -> StateSpace:
        """Its matrices, as for `control.ss(*matrices, dt)` or MATLAB's `ss`, without the feedforward.

        They give u itself, so close the loop with positive feedback.
        """
        own = jax.tree.map(lambda leaf: np.asarray(leaf, float), self)
        own, size = own._with(feedforward=0 * own.feedforward), own._wiring.memory_size
        outputs = own._wiring.outputs
        units = np.eye(size + outputs + own._wiring.setpoint.shape[-1])
        columns = []
        for memory, y, setpoint in (np.split(unit, [size, size + outputs]) for unit in units):
            columns.append(np.concatenate(own.step(memory, y, setpoint if setpoint.size else None), axis=-1))
        both = np.stack(columns, axis=-1)
        return StateSpace(
            both[..., :size, :size], both[..., :size, size:], both[..., size:, :size], both[..., size:, size:]
        )

    def _prepare(self, y: Any, *others: Any) -> tuple[Any, "Controller", Any]:
        """NumPy or JAX, whichever the arguments ask for; and this controller and y in its arrays."""
        xp: Any = jnp if is_traced((self, y)) or any(isinstance(array, Array) for array in (y, *others)) else np
        y, outputs = xp.atleast_1d(xp.asarray(y)), self._wiring.outputs
        if y.shape[-1] != outputs:
            raise ValueError(f"y has shape {y.shape}, but the controller is for {outputs} outputs.")
        return xp, jax.tree.map(xp.asarray, self), y


def _apply(matrix: Any, vector: Any) -> Any:
    return (matrix * vector[..., None, :]).sum(axis=-1)
