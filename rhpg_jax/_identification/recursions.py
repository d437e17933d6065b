"""Linear recursions over long records, with no Python loop over the steps."""

import numpy as np

_NEGLIGIBLE = 1e-30  # smaller powers of a matrix are dropped, before they become slow subnormal numbers


def transform(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The matrix (a, b) times each of the vectors (..., b), as one product."""
    return np.dot(rows(vectors), matrix.T).reshape(*vectors.shape[:-1], len(matrix))


def rows(vectors: np.ndarray) -> np.ndarray:
    """(..., k) as a matrix with k columns."""
    return vectors.reshape(-1, vectors.shape[-1])


def run_recursion(F: np.ndarray, forcing: np.ndarray) -> np.ndarray:
    """The states (T, ..., n) of x[t+1] = F x[t] + forcing[t], from x[0] = 0."""
    states = np.zeros_like(forcing)
    if len(forcing) == 1 or np.abs(F).max() < _NEGLIGIBLE:
        states[1:] = forcing[:-1]
        return states
    # The even steps obey a recursion of half the length, with F squared. Each odd step follows from the one before.
    pairs = len(forcing) // 2
    two_steps = transform(F, forcing[::2])
    two_steps[:pairs] += forcing[1::2]
    even = run_recursion(F @ F, two_steps)
    states[::2] = even
    states[1::2] = transform(F, even[:pairs]) + forcing[: 2 * pairs : 2]
    return states


def free_response(F: np.ndarray, C: np.ndarray, steps: int) -> np.ndarray:
    """C F^t for t below `steps`, (T, p, n). T is less than `steps` if the rest is negligible."""
    response, power = C[None], F
    while len(response) < steps and np.abs(power).max() > _NEGLIGIBLE:
        response, power = np.concatenate([response, transform(power.T, response)]), power @ power
    return response[:steps]


def spectral_radius(F: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(F)).max())
