"""What an earlier LQR design proves. Its Riccati solution and its gain fit the plant in one time base only."""

import contextlib
import itertools
import re
import warnings
from collections.abc import Iterator

import numpy as np

from rhpg_jax._files.workspace.evidence import Dynamics, as_square, solves_riccati
from rhpg_jax._files.workspace.roles import Roles
from rhpg_jax._files.workspace.tuning import TUNING
from rhpg_jax._files.workspace.variables import Variable

_USUAL_NAME = re.compile(r"[PSXK](_?(c|d|lqr|opt|inf|star))?")


def design_proof(roles: Roles, *, continuous: bool) -> str | None:
    """A sentence on the variable that lqr, or dlqr, returned for this very A and B, if there is one."""
    if (dynamics := roles.dynamics) is None:
        return None
    A, B = dynamics
    kind = "continuous" if continuous else "discrete"
    solutions, gains = _candidates(roles, A.shape), _candidates(roles, B.T.shape)
    for Q, R, S in _weights(roles, B.shape):
        for variable, P in solutions:
            if solves_riccati(P, dynamics, Q, R, S, continuous=continuous):
                return f"{variable} solves the {kind} Riccati equation"
        if gains and (optimal := _optimal_gain(dynamics, Q, R, S, continuous)) is not None:
            for variable, K in gains:
                # Some write u = Kx, with the sign in K.
                error = min(np.abs(K - optimal).max(), np.abs(K + optimal).max())
                if error < TUNING.agreement * np.abs(optimal).max():
                    return f"{variable} is the {kind}-time LQR gain"
    return None


def _candidates(roles: Roles, shape: tuple[int, ...]) -> list[tuple[Variable, np.ndarray]]:
    """The variables of this shape that fill no role. A single number can fit by chance, so it needs a usual name."""
    used = set(roles.sources.values())
    values = ((variable, variable.peek(shape)) for variable in roles.variables if variable not in used)
    found = (
        (variable, value)
        for variable, value in values
        if value is not None and (len(np.unique(value[value != 0])) > 1 or _USUAL_NAME.fullmatch(variable.key))
    )
    return list(itertools.islice(found, TUNING.most_matrices))


def _weights(roles: Roles, shape: tuple[int, ...]) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each Q, R and S that the design may have had: those in use, and the file's own if they are overridden."""
    n, m = shape
    crosses = [np.zeros(shape), *(S.reshape(shape) for S in roles.versions("S") if S.size == n * m and S.any())]
    for Q, R, S in itertools.product(roles.versions("Q"), roles.versions("R"), crosses):
        yield as_square(Q, n), as_square(R, m), S


def _optimal_gain(
    dynamics: Dynamics, Q: np.ndarray, R: np.ndarray, S: np.ndarray, continuous: bool
) -> np.ndarray | None:
    from scipy.linalg import solve_continuous_are, solve_discrete_are

    A, B = dynamics
    if len(A) > TUNING.most_states_solved:
        return None
    with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):  # it may have no solution
        if continuous:
            return np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R, s=S) + S.T)
        P = solve_discrete_are(A, B, Q, R, s=S)
        return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + S.T)
    return None
