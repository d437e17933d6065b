"""What short episodes with random inputs say of a window: how long it must be, and which subspace it fills.

Outputs are (episodes, T + 1, outputs), and inputs (episodes, T, m).
"""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rhpg_jax._core.pytree import is_traced
from rhpg_jax._core.types import AnyArray
from rhpg_jax._numerics.factorizations import one_at_a_time
from rhpg_jax._problems import tuning


class Window(NamedTuple):
    """What the episodes say of its length."""

    window: int  # the shortest that works
    least: int  # any shorter one is too short beyond doubt
    ranks: np.ndarray  # (T + 1,) how many directions of their own the first 1, 2, ... outputs have
    clear: bool  # whether longer episodes would tell the same
    noisy: bool  # whether every output has an innovation
    cost_given_up: float = 0.0  # by that window; see the function


def find_window(outputs: np.ndarray, inputs: np.ndarray, states: int, noisy: bool, eps: float) -> Window:
    """An output's innovation is the part that the inputs and the outputs before it leave unexplained.

    Without noise the innovations end once a window shows the whole state. `states` is how many the plant is said to
    have.
    """
    rounding = tuning.INNOVATION_ROUNDINGS * eps
    innovations, sizes = _innovations(outputs, inputs, rounding)
    real = innovations > rounding
    if noisy and real[-1].any():
        return _window_under_noise(outputs, inputs, (innovations * sizes)[1:, real[-1]], np.cumsum(real.sum(axis=1)))
    return _window_without_noise(innovations, states, rounding)


def _window_under_noise(outputs: np.ndarray, inputs: np.ndarray, errors: np.ndarray, ranks: np.ndarray) -> Window:
    """`errors` (T, outputs) are those of predicting the next output from the 1, 2, ... before it."""
    excess = (errors / errors[len(errors) // 2 :].min(axis=0)).max(axis=1)
    least = 1 + int(np.argmax(excess <= tuning.FAR_FROM_BEST))
    shares = cost_given_up(outputs, inputs)
    index = int(np.argmax(shares <= tuning.COST_GIVEN_UP))
    return Window(max(1 + index, least), least, ranks, clear=True, noisy=True, cost_given_up=float(shares[index]))


def cost_given_up(outputs: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """For windows of 1, 2, ..., roughly the share by which each costs more than the longest that can be tried.

    A controller pays for what it cannot foresee. So this is the most by which the variance of the error in predicting
    a coming output exceeds that of the longest window. The next output alone would not do: its error is mostly the
    sensor's own noise.
    """
    shown = outputs.shape[1]
    longest = shown - max(round(shown * tuning.LOOK_AHEAD / (1 + tuning.LOOK_AHEAD)), 1)
    coming = outputs[:, longest:].reshape(len(outputs), -1)

    def variances(window: int) -> np.ndarray:
        known = _known(outputs[:, longest - window : longest], inputs[:, longest - window :])
        return (_without(known, coming) ** 2).sum(axis=0) / (len(known) - known.shape[1])

    errors = np.array([variances(window) for window in range(1, longest + 1)])
    noisy = errors[-1] > (tuning.FIXED_DIRECTION * np.abs(coming).max(axis=0)) ** 2
    return (errors[:, noisy] / errors[-1, noisy]).max(axis=1, initial=1) - 1


def _window_without_noise(innovations: np.ndarray, states: int, rounding: float) -> Window:
    """The plant's order is the number of innovations above rounding."""
    real = innovations > rounding
    ordered = np.sort(innovations[real])[::-1]
    order, clear = len(ordered), not real[-1].any()
    if order > states:  # the rest is nonlinearity, unless it too ends in a rank gap
        drops = (ordered / np.append(ordered[1:], rounding if clear else ordered[-1]))[states - 1 :]
        has_gap = bool(drops.max() >= tuning.RANK_GAP)
        order = states + (int(np.argmax(drops)) if has_gap else 0)
        clear = clear or has_gap
    counts = (innovations >= ordered[order - 1]).sum(axis=1) if order else np.zeros(len(innovations), int)
    window = 1 + int(np.flatnonzero(counts).max(initial=0))
    return Window(window, window if clear else 1, np.cumsum(counts), clear, noisy=False)


def _innovations(outputs: np.ndarray, inputs: np.ndarray, rounding: float) -> tuple[np.ndarray, np.ndarray]:
    """(T + 1, outputs) the unexplained share of each output, and its root mean square."""
    episodes = len(outputs)
    known = _known(inputs)
    sizes = np.sqrt((outputs**2).mean(axis=0)) + np.finfo(float).tiny
    shares = np.zeros(outputs.shape[1:])
    for time, channel in np.ndindex(shares.shape):
        left = _without(known, _without(known, outputs[:, time, channel] / sizes[time, channel]))
        shares[time, channel] = np.linalg.norm(left) / np.sqrt(episodes - known.shape[1])
        if shares[time, channel] > rounding:
            known = np.column_stack([known, left / np.linalg.norm(left)])
    return shares, sizes


def _known(*columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis (episodes, rank) of a constant and of these arrays' entries."""
    table = np.column_stack([np.ones(len(columns[0])), *(array.reshape(len(array), -1) for array in columns)])
    basis, sizes, _ = np.linalg.svd(table / (np.linalg.norm(table, axis=0) + np.finfo(float).tiny), full_matrices=False)
    return basis[:, sizes > tuning.DEPENDENT_COLUMN]


def _without(basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return columns - basis @ (basis.T @ columns)


def history_basis(outputs: AnyArray, inputs: AnyArray, window: int, rank: int) -> AnyArray:
    """(rank, length of z) coordinates in the subspace that z fills: uncorrelated, and each of variance 1."""
    xp: ModuleType = jnp if is_traced((outputs, inputs)) else np
    newest_first = outputs[:, :window][:, ::-1], inputs[:, : window - 1][:, ::-1]
    z = xp.concatenate([part.reshape(len(part), -1) for part in newest_first], axis=1)
    z = z - z.mean(axis=0, keepdims=True)
    spread = z.std(axis=0, keepdims=True)
    spread = xp.where(spread > 0, spread, 1)

    def decompose(table: AnyArray) -> tuple[AnyArray, AnyArray]:
        return xp.linalg.svd(table, full_matrices=False)[1:]

    sizes, directions = (decompose if xp is np else one_at_a_time(decompose))(z / spread / len(z) ** 0.5)
    return directions[:rank] / xp.where(sizes > 0, sizes, 1)[:rank, None] / spread


def hidden_radius(states: np.ndarray, outputs: np.ndarray, inputs: np.ndarray) -> float | None:
    """The spectral radius of the part of the state that no output shows, if there is one. It decides only a status."""
    known = _known(outputs, inputs)
    spread = states[:, 0].std(axis=0) + np.finfo(float).tiny
    # In coordinates where x0 is white, the share of a direction that the outputs leave open is a singular value.
    _, sizes, directions = np.linalg.svd((states[:, 0] - states[:, 0].mean(axis=0)) / spread, full_matrices=False)
    varied = sizes > tuning.FIXED_DIRECTION * sizes[0]
    before, after = (
        _without(known, states[:, time] / spread) @ directions[varied].T / sizes[varied] for time in (0, 1)
    )
    _, shares, modes = np.linalg.svd(before, full_matrices=False)
    hidden = modes[shares > tuning.HIDDEN_SHARE * np.sqrt(1 - known.shape[1] / len(known))].T
    if not hidden.size:
        return None
    return float(np.abs(np.linalg.eigvals(np.linalg.lstsq(before @ hidden, after @ hidden)[0])).max())
