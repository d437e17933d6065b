"""A gain as something to run. One law serves a plain gain, a window of outputs, integral action and LQG:

u = clip(feedforward - K (y, memory))
memory' = (the observer's next state, the sums plus the tracked errors)
"""

import os
from pathlib import Path
from types import ModuleType
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rhpg_jax._controllers.bumpless import sums_at_rest
from rhpg_jax._controllers.c_header import Law, c_header, prefix_for
from rhpg_jax._controllers.labels import Labels
from rhpg_jax._controllers.limits import Limits, make_limits
from rhpg_jax._controllers.wiring import Wiring, apply, library_of
from rhpg_jax._core.atomic import write_atomically
from rhpg_jax._core.pytree import Pytree, frozen, is_traced
from rhpg_jax._core.types import AnyArray, Numbers

__all__ = ["Controller", "StateSpace", "Wiring"]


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

    Attributes:
        K: (m, outputs + length of the memory) the gain in u = feedforward - K (y, memory).
        feedforward: (m,) the constant part of u.

    >>> import jax, rhpg_jax as rhpg
    >>> controller = rhpg.solve(rhpg.LQR(2, 1, 1, 1), rhpg.LeastSquares(), jax.random.key(0)).controller
    >>> memory, u = controller.step(controller.reset(), 1.0)
    >>> print(f"{u[0]:.3f}")
    -1.618
    """

    K: AnyArray
    feedforward: AnyArray
    _wiring: Wiring
    _limits: Limits | None
    _labels: Labels
    _static = ("_labels",)

    def __init__(self, K: AnyArray, feedforward: AnyArray, wiring: Wiring, labels: Labels | None = None) -> None:
        self._set(K=K, feedforward=feedforward, _wiring=wiring, _limits=None, _labels=labels or Labels())

    @property
    def window(self) -> int | None:
        """How many outputs, the newest included, an input depends on. None for LQG, whose filter weighs them all."""
        return self._wiring.window if self._wiring.filter is None else None

    def reset(self, y: Numbers | None = None) -> AnyArray:
        """The memory before the first step: zero, or as if the output had been `y` all along.

        Given `y`, an LQG controller with integral action starts from the input that holds it there, and so without a
        jolt. Other controllers have no model to tell that input, and start their sums at zero.
        """
        if y is None:
            return np.zeros((*self.K.shape[:-2], self._wiring.memory_size), self.K.dtype)
        xp, own, output = self._prepare(y)
        output = xp.broadcast_to(output, np.broadcast_shapes(output.shape, (*self.K.shape[:-2], 1)))
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            output = output.astype(xp.result_type(output, own.K))
            state = own._wiring.observer.at_rest(output)
            gain, offset = sums_at_rest(own.K, own.feedforward, own._wiring)
            return xp.concatenate([state, (apply(gain, output) + offset).astype(state.dtype)], axis=-1)

    def step(self, memory: Numbers, y: Numbers, setpoint: Numbers | None = None) -> tuple[AnyArray, AnyArray]:
        """The next memory, and u (m,).

        Args:
            memory: from `reset`, or from the step before.
            y: (outputs,) the newest measurement.
            setpoint: with integral action, a number or (k,) in place of the one that was learnt with.
        """
        xp, own, output = self._prepare(y, memory, setpoint)
        before = xp.asarray(memory)
        if before.shape[-1:] != (own._wiring.memory_size,):
            raise ValueError(f"memory has shape {before.shape}: take it from `reset`, or from the step before.")
        if setpoint is not None:
            target, count = xp.asarray(setpoint), own._wiring.sums
            if not count or target.shape[-1:] not in ((), (count,)):
                raise ValueError(f"setpoint has shape {target.shape}, but the controller tracks {count} outputs.")
            own = own._with(_wiring=own._wiring._with(setpoint=target))
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return own._advance(before, output)

    def limited(self, low: Numbers | None, high: Numbers | None) -> "Controller":
        """The same controller, with its input clipped and no wind-up.

        The observer is told the clipped input, and the sums of integral action stop pushing an input that is at its
        limit. New limits replace earlier ones.

        Args:
            low: the least input, a number or (m,). None or -inf is no limit.
            high: the greatest input, likewise.

        >>> import jax, rhpg_jax as rhpg
        >>> controller = rhpg.solve(rhpg.LQR(2, 1, 1, 1), rhpg.LeastSquares(), jax.random.key(0)).controller
        >>> print(controller.limited(-1, 1).step(controller.reset(), 5.0)[1])
        [-1.]
        """
        return self._with(_limits=make_limits(low, high, self._sum_gain))

    def state_space(self) -> StateSpace:
        """Its matrices, as for `control.ss(*matrices, dt)` or MATLAB's `ss`, without constant terms and limits.

        They give u itself, so close the loop with positive feedback.
        """
        linear, wiring = self._linear_part(), self._wiring
        size, outputs = wiring.memory_size, wiring.outputs
        # Each unit vector (memory, y, setpoint) gives one column, for all runs at once.
        units = np.expand_dims(np.eye(size + outputs + wiring.sums), tuple(range(1, self.K.ndim - 1)))
        memory, y, setpoint = np.split(units, [size, size + outputs], axis=-1)
        columns = linear.step(memory, y, setpoint if wiring.sums else None)
        both = np.moveaxis(np.concatenate(columns, axis=-1), 0, -1)
        return StateSpace(
            both[..., :size, :size], both[..., :size, size:], both[..., size:, :size], both[..., size:, size:]
        )

    def to_c(
        self,
        path: str | os.PathLike[str],
        *,
        name: str | None = None,
        dtype: Literal["double", "float"] = "double",
        overwrite: bool = False,
    ) -> None:
        """Write one C99 header that does what `reset` and `step` do, with the limits and the setpoint.

        It is valid C++ too, includes nothing and allocates nothing. Its first comment shows how to call it.

        Args:
            path: a file name that ends in .h.
            name: what the header's names begin with, as in `name_step`. By default it comes from the file's name.
            dtype: the C type of all numbers.
            overwrite: replace an existing file rather than raise `FileExistsError`.

        >>> import jax, pathlib, tempfile, rhpg_jax as rhpg
        >>> controller = rhpg.solve(rhpg.LQR(2, 1, 1, 1), rhpg.LeastSquares(), jax.random.key(0)).controller
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     controller.to_c(path := pathlib.Path(folder, "motor.h"), dtype="float")
        ...     print("void motor_step(" in path.read_text())
        True
        """
        file = Path(path)
        if file.suffix not in (".h", ".hpp"):
            raise ValueError(f"{file} must end in .h, since it is a C header.")
        if dtype not in ("double", "float"):
            raise ValueError(f'dtype must be "double" or "float", but it is {dtype!r:.60}.')
        if self.K.ndim > 2:
            raise ValueError(
                f"This is one controller for each of the runs {self.K.shape[:-2]}, and a header holds one. Take the "
                "first with jax.tree.map(lambda array: array[0], controller)."
            )
        law = Law(*jax.device_get((self.K, self.feedforward, self._wiring, self._limits)))
        text = c_header(law, self._labels, prefix_for(file.stem, name), np.float32 if dtype == "float" else np.float64)
        write_atomically(file, text.encode(), overwrite=overwrite)

    def _of_run(self, index: tuple[int, ...]) -> "Controller":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def _advance(self, memory: AnyArray, y: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The law itself, on checked arrays."""
        wiring, limits, xp = self._wiring, self._limits, library_of(self.K)
        outputs = wiring.outputs
        u = demand = self.feedforward - apply(self.K[..., :outputs], y) - apply(self.K[..., outputs:], memory)
        memory, y = (xp.broadcast_to(array, (*u.shape[:-1], array.shape[-1])) for array in (memory, y))
        increment = wiring.error(y)
        if limits is not None:
            u, increment = limits.clip(demand), limits.increment(increment, demand, self._sum_gain)
        return wiring.remember(memory, y, u, increment), u

    @property
    def _sum_gain(self) -> AnyArray:
        """(m, k) the columns of K that act on the sums."""
        return self.K[..., self._wiring.history_size :]

    def _linear_part(self) -> "Controller":
        """In NumPy's float64, without constant terms and limits."""
        own = jax.tree.map(lambda leaf: np.asarray(leaf, float), self)
        wiring = own._wiring
        if wiring.filter is not None:
            wiring = wiring._with(filter=wiring.filter._replace(drift=np.zeros_like(wiring.filter.drift)))
        return own._with(feedforward=np.zeros_like(own.feedforward), _wiring=wiring, _limits=None)

    def _prepare(self, y: Numbers, *others: Numbers | None) -> tuple[ModuleType, "Controller", AnyArray]:
        """NumPy or JAX, whichever the arguments ask for; and this controller and y in its arrays."""
        xp = jnp if is_traced((self, y)) else library_of(y, *others)
        output, outputs = xp.atleast_1d(xp.asarray(y)), self._wiring.outputs
        if output.shape[-1] != outputs:
            raise ValueError(f"y has shape {output.shape}, but the controller is for {outputs} outputs.")
        return xp, jax.tree.map(xp.asarray, self), output
