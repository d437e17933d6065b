"""Gains on the state, compared with the optimum of an `LQR` or of its game. Each takes gains (..., m, n)."""

from typing import NamedTuple

import numpy as np

from rhpg_jax._core.types import AnyArray
from rhpg_jax._evaluation.truth import Truth
from rhpg_jax._lti.game import saddle_point, stack, worst_cost
from rhpg_jax._lti.host import is_zero_gain, optimum, spectral_radius, stationary_cost
from rhpg_jax._lti.model import Model


class GainFigures(NamedTuple):
    """See `Evaluation`."""

    gain_error: np.ndarray
    relative_error: np.ndarray
    cost_gap: np.ndarray
    spectral_radius: np.ndarray


def judge_gains(truth: Truth, gains: np.ndarray) -> GainFigures:
    model = truth.model
    K_star, P_star = optimum(model)
    # P_K - P*, summed from K - K* so that a small gap keeps its digits.
    miss, radius = gains - K_star, spectral_radius(model, gains)
    with np.errstate(all="ignore"):
        excess = stationary_cost(model.A - model.B @ gains, miss.mT @ model.curvature(P_star) @ miss)
        gap = (excess * truth.initial).sum(axis=(-2, -1))
    return GainFigures(*_errors(model, gains, K_star, P_star), np.where(radius < 1, gap, np.inf)[()], radius)


def judge_gains_in_game(truth: Truth, gamma: AnyArray | None, gains: np.ndarray) -> GainFigures:
    """Each gain meets the disturbance that is worst for it. Without a gamma that can be met, there is no optimum."""
    model, maximizers = truth.model, truth.G.shape[1]
    radius = spectral_radius(model, gains)
    game = None if gamma is None else stack(model, truth.G, np.asarray(gamma, float))
    if game is None or (saddle := saddle_point(game, maximizers)) is None:
        return GainFigures(np.nan * radius, np.nan * radius, np.nan * radius, radius)
    K_star, P_star = saddle[0][:-maximizers], saddle[1]
    gap = np.full(gains.shape[:-2], np.inf)
    for index in np.ndindex(gap.shape):
        if (P := worst_cost(game, gains[index])) is not None:
            gap[index] = max(((P - P_star) * truth.initial).sum(), 0)
    return GainFigures(*_errors(model, gains, K_star, P_star), gap[()], radius)


def _errors(model: Model, gains: np.ndarray, K_star: np.ndarray, P_star: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Absolute and relative."""
    error = np.linalg.norm(gains - K_star, axis=(-2, -1))
    return error, error / (np.nan if is_zero_gain(model, K_star, P_star) else np.linalg.norm(K_star))
