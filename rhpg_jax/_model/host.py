"""Float64 on the host, whatever the caller's precision and backend."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.experimental
import numpy as np

from rhpg_jax._model.model import Model
from rhpg_jax._model.riccati import riccati_recursion, solve_riccati


@contextlib.contextmanager
def float64_on_cpu() -> Iterator[None]:
    """Both settings are local to this thread and this block."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # JAX 0.7
    with home.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        yield


def in_float64(model: Model) -> Model:
    return Model(*(np.asarray(matrix, np.float64) for matrix in model))


def optimum(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """K* and P*; raises if there are none."""
    with float64_on_cpu():
        solution = jax.device_get(solve_riccati(in_float64(model)))
    if not solution.ok:
        raise ValueError(solution.message)
    return solution.K, solution.P


def finite_horizon_optimum(model: Model, terminal: Any, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """The optimal gains (horizon, m, n) and cost matrices (horizon + 1, n, n), in order of time."""
    with float64_on_cpu():
        padded = max(32, 1 << (horizon - 1).bit_length())  # so that few horizons need a compilation
        gains, costs = riccati_recursion(in_float64(model), np.asarray(terminal, np.float64), padded)
        return np.asarray(gains)[-horizon:], np.asarray(costs)[-horizon - 1 :]


def spectral_radius(model: Model, gains: np.ndarray) -> np.ndarray:
    """Of A - BK, for gains (..., m, n)."""
    return np.abs(np.linalg.eigvals(model.A - model.B @ gains)).max(axis=-1)


def sufficient_horizon(model: Model, terminal: Any, eps: float, longest: int = 1000) -> int:
    """The shortest horizon from which on the optimal first gain stabilises and is within eps of K*."""
    gains = finite_horizon_optimum(model, terminal, longest)[0][::-1]
    close = np.linalg.norm(gains - optimum(model)[0], axis=(1, 2)) <= eps
    good = close & (spectral_radius(model, np.nan_to_num(gains)) < 1)
    if not good[-1]:
        raise ValueError(
            f"This plant needs a horizon above {longest} for a gain error of {eps:.3g}, which is too long for "
            "a gradient method. Use least squares, or give a horizon or a larger terminal cost."
        )
    return longest - int(np.logical_and.accumulate(good[::-1]).sum()) + 1
