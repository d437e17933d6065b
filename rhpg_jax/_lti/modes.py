"""Find and name a mode that no input reaches, or a mode or an input that no cost sees.

A plant is refused only on a certificate that holds entry by entry, so states in very different units
are never mistaken for a fault. A fault that slips past still fails with a status.
"""

from collections.abc import Callable

import numpy as np

from rhpg_jax._lti import tuning
from rhpg_jax._lti.weights import is_definite, joint_weight


def check_stabilizable(A: np.ndarray, B: np.ndarray) -> None:
    mode = _unreachable_mode(A, B, lambda size: size >= 1 - tuning.ON_CIRCLE)
    if mode is not None:
        raise ValueError(
            f"(A, B) cannot be stabilised: no input reaches the mode with {mode}, and it does not decay by "
            "itself. Add an input that acts on it, or remove it from the model."
        )


def check_inputs_have_a_cost(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray, S: np.ndarray) -> None:
    """R + B'PB has the rank that the cost of the inputs u_t = z^t u has at almost every z."""
    if is_definite(R):
        return
    radius = 1 + np.abs(np.linalg.eigvals(A)).max()
    for z in (*(radius * point for point in tuning.FAR_POINTS), *tuning.NEAR_POINTS):
        if np.linalg.slogdet(shifted := z * np.eye(len(A)) - A)[0]:
            response = np.vstack([np.linalg.solve(shifted, B), np.eye(len(R))])
            if is_definite(response.T @ joint_weight(Q, R, S) @ response):
                return
    raise ValueError(
        "R is singular, and so is R + B'PB: some inputs cost nothing, now or through the states, so no single "
        "gain is best. Raise the diagonal of R, or give weight in Q to the states that those inputs move."
    )


def check_marginal_modes_have_a_cost(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray, S: np.ndarray) -> None:
    free_gain = np.linalg.solve(R, S.T) if is_definite(R) else np.linalg.pinv(R) @ S.T
    weight = Q - S @ free_gain
    weight[np.abs(weight) <= tuning.ROUNDINGS_IN_A_WEIGHT * np.finfo(weight.dtype).eps * np.abs(Q)] = 0
    mode = _unreachable_mode((A - B @ free_gain).T, weight, lambda size: abs(size - 1) <= tuning.ON_CIRCLE)
    if mode is not None:
        raise ValueError(
            f"The Riccati equation has no stabilising solution: Q does not see the mode with {mode}, which "
            "lies on the unit circle, so it never pays to damp it. Give that direction weight in Q."
        )


def _unreachable_mode(A: np.ndarray, B: np.ndarray, matters: Callable[[float], bool]) -> str | None:
    """Describe an eigenvalue whose modulus `matters` and that has a w with w'A = eigenvalue w', w'B = 0."""
    n = len(A)
    if n > tuning.MAX_STATES:
        return None
    A, B = A.astype(float), B.astype(float)
    eigenvalues = np.linalg.eigvals(A)
    # Rounding scatters a repeated eigenvalue, but leaves the mean of its cluster accurate.
    means = [eigenvalues[np.abs(eigenvalues - value) < tuning.CLUSTER].mean() for value in eigenvalues]
    column_sizes = np.abs(B).max(axis=0)
    B = B / np.where(column_sizes > 0, column_sizes, 1)
    for value in np.unique(np.concatenate([eigenvalues, means])):
        if value.imag < 0 or not matters(abs(value)):
            continue
        pencil = np.hstack([A - value * np.eye(n), B])
        w = np.linalg.svd(pencil, full_matrices=False)[0][:, -1].conj()
        w = w / w[np.abs(w).argmax()]
        w[np.abs(w) < tuning.ZERO_ENTRY] = 0
        rounding = np.abs(w) @ np.hstack([np.abs(A) + abs(value) * np.eye(n), np.abs(B)])
        if (np.abs(w @ pencil) <= tuning.CERTAIN * rounding).all():
            direction = np.array2string(np.real_if_close(w) + 0.0, precision=3, threshold=12, separator=", ")
            return f"eigenvalue {np.real_if_close(value).item():.6g} and direction {direction}"
    return None
