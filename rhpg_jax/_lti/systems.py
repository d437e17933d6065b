"""From a continuous-time or descriptor model, or another library's system object, to discrete A and B."""

import numpy as np

from rhpg_jax._core import checks
from rhpg_jax._core.types import Numbers
from rhpg_jax._lti.matrices import as_dynamics, as_matrix


def zero_order_hold(A: Numbers, B: Numbers, sample_time: float) -> tuple[np.ndarray, np.ndarray]:
    """The exact discrete model of dx/dt = Ax + Bu when u is held for `sample_time`."""
    from scipy.linalg import expm

    A, B = map(np.asarray, as_dynamics(A, B))
    n, m = B.shape
    with np.errstate(all="ignore"):
        held = expm(np.block([[A, B], [np.zeros((m, n + m))]]) * checks.positive("discretize", sample_time))
    if not np.isfinite(held).all():
        raise ValueError(f"The plant overflows within a sample time of {sample_time}: use a smaller discretize.")
    return held[:n, :n], held[:n, n:]


def without_descriptor(A: Numbers, B: Numbers, E: Numbers) -> tuple[np.ndarray, np.ndarray]:
    """The A and B of Ex' = Ax + Bu, solved for x'. A plain number for E multiplies the identity."""
    A, B = map(np.asarray, as_dynamics(A, B))
    given = checks.real_array("E", E)
    E = np.asarray(as_matrix("E", given if given.ndim else given * np.eye(len(A)), A.shape, f"A has shape {A.shape}"))
    balanced = E
    for axis in (1, 0):  # the units of the equations and of the states say nothing of its rank
        balanced = balanced / np.maximum(np.abs(balanced).max(axis, keepdims=True), np.finfo(E.dtype).tiny)
    if np.linalg.matrix_rank(balanced) < len(E):
        raise ValueError("E is singular, so some states are tied to the others. Eliminate them, as dss2ss does.")
    return np.linalg.solve(E, A), np.linalg.solve(E, B)


def system_variables(system: object, discretize: float | None) -> dict[str, object]:
    """Of a python-control or SciPy state-space object, with dt = 0 for continuous time."""
    if not (hasattr(system, "A") and hasattr(system, "B")):
        raise ValueError(f"A {type(system).__name__} has no states to weigh: convert it to state space first.")
    # None is continuous time in SciPy, but either time base in python-control.
    dt = getattr(system, "dt", None)
    is_unknown = dt is None and hasattr(system, "isdtime")
    if is_unknown and discretize is None:
        raise ValueError(
            "The system has dt=None, so its time base is unknown. If it is discrete, make it with dt=True or its "
            "sample time. If it is continuous, pass discretize=DT."
        )
    matrices = {name: getattr(system, name) for name in "ABC" if hasattr(system, name)}
    return matrices if is_unknown else matrices | {"dt": float(dt or 0)}
