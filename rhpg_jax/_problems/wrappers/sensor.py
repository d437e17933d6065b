"""What the outputs show of a plant's state."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._core import checks
from rhpg_jax._core.pytree import Pytree, frozen, is_traced
from rhpg_jax._core.types import AnyArray, Numbers
from rhpg_jax._numerics.linalg import matmul
from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._problems import tuning
from rhpg_jax._problems.lqr import Matrix
from rhpg_jax._protocols.problem import Problem
from rhpg_jax._tracing.snapshot import Snapshot


class HasOutputMatrix(Protocol):
    """A state-space object, such as python-control's or SciPy's."""

    @property
    def C(self) -> Numbers: ...


# What a user may give as C. A function takes the arrays of whichever library plays the plant.
OutputMap: TypeAlias = Numbers | HasOutputMatrix | Callable[..., Numbers]


@frozen
class Sensor(Pytree):
    """y = matrix @ x or y = function(x), plus Gaussian noise."""

    size: int
    matrix: Matrix  # (size, n), or None
    function: Callable[..., Array] | None  # a `Snapshot`, or for a plant in plain Python the user's own
    noise: AnyArray | None  # (size,) standard deviations, or None
    _static = ("size",)

    def __init__(self, C: OutputMap, noise: Numbers | None, plant: Problem) -> None:
        if is_function(C):
            function, shape = _as_function(C, plant)
            if len(shape) != 1 or not shape[0]:
                raise ValueError(f"C(x) must return a vector, but it returns shape {shape}.")
            self._set(size=shape[0], matrix=None, function=function)
        else:
            matrix = output_matrix(C)
            if matrix.shape[1] != plant.n:
                raise ValueError(f"C has shape {matrix.shape}, but it needs a column for each of {plant.n} states.")
            self._set(size=len(matrix), matrix=matrix, function=None)
        self._set(noise=None if noise is None else self._checked_noise(noise))

    def _checked_noise(self, given: Numbers) -> AnyArray | None:
        noise = checks.real_array("measurement_noise", given)
        if noise.shape not in ((), (self.size,)):
            raise ValueError(f"measurement_noise has shape {noise.shape}, but it must be () or {(self.size,)}.")
        if not is_traced(noise) and (noise < 0).any():
            raise ValueError(f"measurement_noise is a standard deviation, so it cannot be negative: {noise}.")
        return noise * np.ones(self.size, noise.dtype) if is_traced(noise) or noise.any() else None

    def measure(self, x: Array, stream: RandomStream) -> Array:
        if self.function is None:
            y = matmul(jnp.asarray(self.matrix, x.dtype), x)
        else:
            y = self.function(x.astype(float)).astype(x.dtype)
        return y if self.noise is None else y + jnp.asarray(self.noise, x.dtype) * stream.normal(y.shape, x.dtype)

    def measure_on_host(self, x: np.ndarray, random: np.random.Generator) -> np.ndarray:
        if self.function is None:
            y = np.asarray(self.matrix) @ x
        elif np.isnan(x).any():  # a function need not cope with a state that was not told
            y = np.full(self.size, np.nan)
        else:
            y = np.array(self.function(x), float, ndmin=1)
        return y if self.noise is None else y + np.asarray(self.noise) * random.normal(size=self.size)

    def in_outputs(self, tracked: AnyArray) -> np.ndarray:
        """The M for which M y = tracked @ x."""
        if is_traced((tracked, self.matrix)):
            raise ValueError("With a traced C, put IntegralAction outside, and give it a column for each output.")
        matrix = np.asarray(self.matrix)
        sizes = np.maximum(np.abs(matrix).max(axis=1), 1e-30)
        combination = np.linalg.lstsq((matrix / sizes[:, None]).T, tracked.T)[0].T / sizes
        residuals = np.abs(combination @ matrix - tracked).max(axis=1)
        if (residuals > tuning.COMBINATION_TOLERANCE * np.abs(tracked).max(axis=1)).any():
            raise ValueError("The tracked outputs must be measured, but they are no combination of OutputFeedback's C.")
        return combination


def is_function(C: OutputMap) -> TypeGuard[Callable[..., Numbers]]:
    """A state-space object can be called too."""
    return callable(C) and not hasattr(C, "C")


def output_matrix(C: OutputMap) -> AnyArray:
    """(outputs, columns) from a matrix, a flat row or a state-space object."""
    if hasattr(C, "C"):
        if np.any(getattr(C, "D", 0)):
            raise ValueError(
                "The system's D is not zero, so its outputs depend on u at once, which no feedback on y can wait for. "
                "Subtract Du from what is measured, and give C alone."
            )
        C = C.C
    matrix = checks.real_array("C", C)
    if matrix.ndim > 2:
        raise ValueError(f"C must be a matrix, but it has shape {matrix.shape}.")
    return matrix if matrix.ndim == 2 else matrix.reshape(1, -1)


def _as_function(C: Callable[..., Numbers], plant: Problem) -> tuple[Callable[..., Any], tuple[int, ...]]:
    if plant._description.on_host:
        return (lambda x: C(x)), np.shape(np.atleast_1d(C(np.zeros(plant.n))))
    snapshot, y = Snapshot.take(
        C,
        lambda C, x: jnp.atleast_1d(jnp.asarray(C(x))),
        lambda: [jax.ShapeDtypeStruct((plant.n,), jax.dtypes.canonicalize_dtype(float))],
    )
    return snapshot, y.shape
