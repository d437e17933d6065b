"""Peaks over frequency: the H-infinity norm, and the disk margin. In float64 on the host."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rhpg_jax._lti import tuning


class System(NamedTuple):
    """x' = Ax + Bu and y = Cx + Du."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray

    def spectral_radius(self) -> float:
        """Infinity if A is not finite."""
        return float(np.abs(np.linalg.eigvals(self.A)).max(initial=0)) if np.isfinite(self.A).all() else np.inf

    def response(self, frequency: float) -> np.ndarray:
        """The transfer matrix at a frequency in radians a step."""
        return self.C @ np.linalg.solve(np.exp(1j * frequency) * np.eye(len(self.A)) - self.A, self.B) + self.D


def h_infinity_norm(system: System) -> float:
    """The largest ratio of the root energy of y to that of u; infinity if the system is not stable."""
    return _peak(system, _largest_singular_value) if system.spectral_radius() < 1 else np.inf


def disk_margin(sensitivity: System) -> float:
    """The balanced disk margin a of a loop with the sensitivity S, from 0 for an unstable loop to 2.

    The loop stays stable if each channel, all at once, is multiplied by any (1 + d/2) / (1 - d/2) with |d| < a. So a is
    1 over the peak of the structured singular value of S - I/2; see Seiler, Packard and Gahinet, "An Introduction to
    Disk Margins" (2020). With more than three channels it may be a little too cautious.
    """
    if not sensitivity.spectral_radius() < 1:
        return 0.0
    balanced = sensitivity._replace(D=sensitivity.D - np.eye(len(sensitivity.D)) / 2)
    return 1 / _peak(balanced, _structured_singular_value, lambda M: _largest_singular_value(_scaled(M, _balance(M))))


def margin_warning(margin: float) -> str:
    """What to tell the user of a disk margin: nothing, unless it is thin."""
    if margin >= tuning.THIN_MARGIN:
        return ""
    gain, phase = (2 + margin) / (2 - margin), np.degrees(2 * np.arctan(margin / 2))
    return (
        f"The disk margin at the input is thin, {margin:.2g}: the loop is only sure to survive a gain that is off by "
        f"a factor of {gain:.2f}, or a phase that is off by {phase:.0f} degrees. Try a larger R or less integral "
        "action; an unstable plant may need more or faster sensors."
    )


Size = Callable[[np.ndarray], float]


def _peak(system: System, size: Size, upper_bound: Size | None = None) -> float:
    """The largest `size` of a stable system's response: on a grid, and then between the neighbours of its maxima."""
    grid = _frequencies(np.linalg.eigvals(system.A))
    responses = [system.response(frequency) for frequency in grid]
    values = _sizes_where_large(responses, size, upper_bound) if upper_bound else np.array(list(map(size, responses)))
    padded = np.pad(values, 1)
    maxima = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    highest = maxima[np.argsort(-values[maxima])][: tuning.PEAKS]
    edges = np.pad(grid, 1, mode="edge")
    return float(max(values.max(), *(_peak_between(system, size, edges[i], edges[i + 2]) for i in highest)))


def _sizes_where_large(responses: list[np.ndarray], size: Size, upper_bound: Size) -> np.ndarray:
    """The sizes, with the quicker upper bound in place of those that cannot be the largest."""
    values, best = np.array(list(map(upper_bound, responses))), 0.0
    for index in np.argsort(-values):
        if values[index] <= best:
            break
        values[index] = size(responses[index])
        best = max(best, values[index])
    return values


def _peak_between(system: System, size: Size, low: float, high: float) -> float:
    """By halving the interval. SciPy's optimisers would take far longer to import than this takes to run."""
    best, step = (low + high) / 2, (high - low) / 4
    height = size(system.response(best))
    while step > tuning.PEAK_WIDTH * (high - low):
        neighbours = [(size(system.response(frequency)), frequency) for frequency in (best - step, best + step)]
        height, best = max((height, best), *neighbours)
        step /= 2
    return height


def _frequencies(poles: np.ndarray) -> np.ndarray:
    """A grid from 0 to pi. A peak is no narrower than its pole is near to the unit circle, so none is missed."""
    distances = 1 - np.abs(poles)
    beside_poles = np.abs(np.angle(poles))[:, None] + np.outer(distances, tuning.BESIDE_A_POLE)
    spread = np.linspace(0, np.pi, tuning.GRID), np.geomspace(distances.min(initial=1) / 10, np.pi, tuning.GRID)
    return np.unique(np.clip(np.concatenate([*spread, beside_poles.ravel()]), 0, np.pi).round(14))


def _largest_singular_value(matrix: np.ndarray) -> float:
    return float(np.linalg.svd(matrix, compute_uv=False)[0])


def _structured_singular_value(matrix: np.ndarray) -> float:
    """Its usual upper bound: the least largest singular value of D matrix D^-1, over diagonal D. That is convex."""

    def size_and_slope(logarithms: np.ndarray) -> tuple[float, np.ndarray]:
        left, sizes, right = np.linalg.svd(_scaled(matrix, logarithms))
        return np.log(sizes[0]), np.abs(left[:, 0]) ** 2 - np.abs(right[0]) ** 2

    start = _balance(matrix)
    if len(matrix) <= 2 or not matrix.any():  # for two channels the balance is the best
        return _largest_singular_value(_scaled(matrix, start))
    from scipy.optimize import minimize

    bounds = np.add.outer(start, [-tuning.SCALING_RANGE, tuning.SCALING_RANGE])
    return float(np.exp(minimize(size_and_slope, start, jac=True, method="L-BFGS-B", bounds=bounds).fun))


def _scaled(matrix: np.ndarray, logarithms: np.ndarray) -> np.ndarray:
    return matrix * np.exp(logarithms[:, None] - logarithms[None, :])


def _balance(matrix: np.ndarray) -> np.ndarray:
    """The logarithms of the diagonal D that makes D matrix D^-1 least in the Frobenius norm."""
    relative = np.abs(matrix) / (np.abs(matrix).max() or 1)
    squares = (relative + tuning.FAINTEST_COUPLING) ** 2 * (1 - np.eye(len(matrix)))
    weights = np.ones(len(matrix))  # the squares of D
    for _ in range(tuning.BALANCING_SWEEPS if len(matrix) > 2 else len(matrix) - 1):
        for channel in range(len(matrix)):
            weights[channel] = np.sqrt((weights @ squares[:, channel]) / (squares[channel] @ (1 / weights)))
    return np.log(weights) / 2
