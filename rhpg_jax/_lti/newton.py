"""The Riccati equation's stabilising solution in NumPy alone, so that it may be asked for inside a callback or a trace.

SciPy gives a start, and Newton's method refines and confirms it. The input weight may be indefinite, as in a game.
"""

import contextlib
import warnings
from collections.abc import Iterator

import numpy as np

from rhpg_jax._lti import tuning
from rhpg_jax._lti.host import spectral_radius, stationary_cost
from rhpg_jax._lti.model import HostModel


def solve_by_newton(model: HostModel) -> np.ndarray | None:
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


def _starts(model: HostModel) -> Iterator[np.ndarray]:
    """SciPy's solution; and since its reordering of eigenvalues can fail, the cost matrices of long horizons."""
    from scipy.linalg import solve_discrete_are

    with contextlib.suppress(np.linalg.LinAlgError, ValueError):
        yield solve_discrete_are(*model.symmetrized()[:4], s=model.S)
    P = np.eye(len(model.A)) * tuning.FAINT_TERMINAL * (np.abs(model.Q).max() or 1)
    with contextlib.suppress(np.linalg.LinAlgError):
        for horizon in range(1, tuning.RICCATI_STEPS + 1):
            P = model.cost_to_go(model.greedy_gain(P), P)
            if horizon.bit_count() == 1:
                yield P


def policy_iteration(model: HostModel, P: np.ndarray) -> np.ndarray | None:
    """None if a gain on the way does not stabilise, or if the gains do not settle."""
    for _ in range(tuning.POLICY_ITERATIONS):
        K = model.greedy_gain(P)
        if not spectral_radius(model, K) < tuning.INSIDE:
            return None
        cost = stationary_cost(model.closed_loop(K), model.step_weight(K))
        P, before = (cost + cost.T) / 2, P
        sizes = np.sqrt(np.abs(np.diag(P)) + tuning.UNWEIGHED * np.abs(P).max()) + np.finfo(float).tiny ** 0.5
        change = np.abs((P - before) / np.outer(sizes, sizes)).max()  # whatever the units of the states
        if change <= tuning.SETTLED:
            break
    return P if change <= tuning.ROUGH and spectral_radius(model, model.greedy_gain(P)) < tuning.INSIDE else None
