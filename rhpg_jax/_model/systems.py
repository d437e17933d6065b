"""From a continuous-time model, or another library's system object, to discrete A and B."""

from typing import Any

import numpy as np

from rhpg_jax._core import checks
from rhpg_jax._model.matrices import as_dynamics


def zero_order_hold(A: Any, B: Any, sample_time: float) -> tuple[np.ndarray, np.ndarray]:
    """The exact discrete model of dx/dt = Ax + Bu when u is held for `sample_time`."""
    from scipy.linalg import expm

    A, B = as_dynamics(A, B)
    n, m = B.shape
    with np.errstate(all="ignore"):
        held = expm(np.block([[A, B], [np.zeros((m, n + m))]]) * checks.positive("discretize", sample_time))
    if not np.isfinite(held).all():
        raise ValueError(f"The plant overflows within a sample time of {sample_time}: use a smaller discretize.")
    return held[:n, :n], held[:n, n:]


def discrete_dynamics(A: Any, B: Any, continuous: bool | None, discretize: float | None) -> tuple[Any, Any]:
    """A and B in discrete time. `continuous` is what the source says of itself, or None if it is silent."""
    if discretize is None:
        if continuous:
            raise ValueError(
                "The plant is in continuous time and has no sample time. Give one with discretize=DT "
                "(--discretize DT on the command line)."
            )
        return A, B
    if continuous is False:
        raise ValueError("The plant has a sample time, so it is already discrete: leave out discretize.")
    return zero_order_hold(A, B, discretize)


def system_variables(system: Any) -> dict[str, Any]:
    """Of a python-control or SciPy state-space object. Continuous time is dt = 0 in one, None in the other."""
    if not (hasattr(system, "A") and hasattr(system, "B")):
        raise ValueError(f"A {type(system).__name__} has no states to weigh: convert it to state space first.")
    return {"A": system.A, "B": system.B, "continuous": not system.dt}
