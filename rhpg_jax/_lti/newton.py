"""The Riccati equation's stabilising solution in NumPy alone, so that it may be asked for inside a callback or a trace.

SciPy gives a start, and Newton's method refines and confirms it. The input weight may be indefinite, as in a game.
"""

import contextlib
import warnings
from collections.abc import Iterator

import numpy as np

from rhpg_jax._lti.host import spectral_radius, stationary_cost
from rhpg_jax._lti.model import Model

_RICCATI_STEPS = 4096  # where SciPy fails: a loop that is not stable after this many is seldom made so by more
_FAINT = 1e-6  # of Q, as the terminal weight of those steps: it shows every unstable mode, and spoils no game
_NEWTON_STEPS = 30  # from a rough start each one only halves the error at first
_SETTLED = 1e-10  # the relative change of P at which Newton's method stops
_ROUGH = 1e-4  # rounding may keep the change above that; but above this there is no solution
_UNWEIGHED = 1e-10  # a state whose cost is below this share of the largest is not judged by its own rounding
_INSIDE = 1 - 1e-9  # a mode that no gain moves from the unit circle is computed about this close to it


def solve_by_newton(model: Model) -> np.ndarray | None:
    """P (n, n), or None if there is no stabilising solution."""
    if not len(model.A):
        return np.zeros((0, 0))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for start in _starts(model):
            with contextlib.suppress(np.linalg.LinAlgError):
                if (P := policy_iteration(model, start)) is not None:
                    return P
    return None


def _starts(model: Model) -> Iterator[np.ndarray]:
    """SciPy's solution; and since its reordering of eigenvalues can fail, the cost matrices of long horizons."""
    from scipy.linalg import solve_discrete_are

    with contextlib.suppress(np.linalg.LinAlgError, ValueError):
        yield solve_discrete_are(*model.symmetrized()[:4], s=model.S)
    P = np.eye(len(model.A)) * _FAINT * (np.abs(model.Q).max() or 1)
    with contextlib.suppress(np.linalg.LinAlgError):
        for horizon in range(1, _RICCATI_STEPS + 1):
            P = model.cost_to_go(model.greedy_gain(P), P)
            if horizon.bit_count() == 1:
                yield P


def policy_iteration(model: Model, P: np.ndarray) -> np.ndarray | None:
    """None if a gain on the way does not stabilise, or if the gains do not settle."""
    for _ in range(_NEWTON_STEPS):
        K = model.greedy_gain(P)
        if not spectral_radius(model, K) < _INSIDE:
            return None
        cost = stationary_cost(model.closed_loop(K), model.step_weight(K))
        P, before = (cost + cost.T) / 2, P
        sizes = np.sqrt(np.abs(np.diag(P)) + _UNWEIGHED * np.abs(P).max()) + np.finfo(float).tiny ** 0.5
        change = np.abs((P - before) / np.outer(sizes, sizes)).max()  # whatever the units of the states
        if change <= _SETTLED:
            break
    return P if change <= _ROUGH and spectral_radius(model, model.greedy_gain(P)) < _INSIDE else None
