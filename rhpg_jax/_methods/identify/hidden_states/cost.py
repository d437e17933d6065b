"""Fit the observed costs as a quadratic in the model's predicted state and the input.

The true state is the predicted one plus an error that the past does not show. So the mean cost, given the past, is the
true quadratic in the predicted state plus a constant, whichever states the cost weighs. The innovation joins the fit
because the input depends on it, and its terms are then left out.
"""

from typing import NamedTuple

import numpy as np

from rhpg_jax._methods.identify.hidden_states.episodes import Episode
from rhpg_jax._methods.identify.hidden_states.tuning import TUNING


class Predicted(NamedTuple):
    """An episode as the model's Kalman filter sees it."""

    states: np.ndarray  # (T, n)
    innovations: np.ndarray  # (T, p)


class CostFit(NamedTuple):
    weight: np.ndarray  # on (x, y, u, 1), with no negative curvature
    is_concave: bool  # whether the fit explains most of the costs, and has more negative curvature than positive
    residuals: list[np.ndarray]  # of each episode's steps; empty where only totals were told
    spread: float  # the standard deviation of the costs


def fit_cost(episodes: list[Episode], predicted: list[Predicted]) -> CostFit:
    """Raises `ValueError` if too few costs were told."""
    signals = [np.hstack([seen.states, episode.u]) for episode, seen in zip(episodes, predicted, strict=True)]
    mean, whitener = np.vstack(signals).mean(axis=0), _whitener(np.cov(np.vstack(signals).T))
    innovations = np.vstack([seen.innovations for seen in predicted])
    innovation_whitener = _whitener(innovations.T @ innovations / len(innovations))
    regressors = [
        np.column_stack([(signal - mean) @ whitener.T, np.ones(len(signal)), seen.innovations @ innovation_whitener.T])
        for signal, seen in zip(signals, predicted, strict=True)
    ]
    costs = [episode.costs for episode in episodes]
    if tells_only_totals(episodes):
        quadratic, residuals = _regress_totals(regressors, costs), []
    else:
        quadratic = _regress_steps(regressors, costs)
        residuals = [cost - ((z @ quadratic) * z).sum(axis=1) for z, cost in zip(regressors, costs, strict=True)]

    size, (n, p) = len(mean), (predicted[0].states.shape[1], innovations.shape[1])
    convex, is_concave = _without_negative_curvature(quadratic[: size + 1, : size + 1])
    whitened = np.block([[whitener, -(whitener @ mean)[:, None]], [np.zeros(size), 1]])
    whitened = np.insert(whitened, [n] * p, 0, axis=1)  # y has no weight of its own
    spread = float(np.nanstd(np.concatenate(costs)))
    explains_most = not residuals or np.concatenate(residuals).std() < spread / 2
    return CostFit(whitened.T @ convex @ whitened, is_concave and bool(explains_most), residuals, spread)


def tells_only_totals(episodes: list[Episode]) -> bool:
    return any(np.isnan(episode.costs[0]) for episode in episodes)


def _regress_steps(regressors: list[np.ndarray], costs: list[np.ndarray]) -> np.ndarray:
    """The symmetric W for which z'Wz is nearest to each step's cost. Large states err more, and so count less."""
    z, targets = np.vstack(regressors)[-TUNING.cost_rows :], np.concatenate(costs)[-TUNING.cost_rows :]
    weights = 1 / np.linalg.norm(z, axis=1)
    return _symmetric(_least_squares(_products(z) * weights[:, None], targets * weights), z.shape[1])


def _regress_totals(regressors: list[np.ndarray], costs: list[np.ndarray]) -> np.ndarray:
    """The same from each episode's total, whose terminal cost is a second quadratic in the last step's z."""
    products = [_products(z) for z in regressors]
    rows = np.array([np.concatenate([terms.sum(axis=0), terms[-1]]) for terms in products])
    weights, totals = 1 / np.linalg.norm(rows, axis=1), np.array([cost[-1] for cost in costs])
    return _symmetric(_least_squares(rows * weights[:, None], totals * weights), regressors[0].shape[1])


def _least_squares(rows: np.ndarray, targets: np.ndarray) -> np.ndarray:
    told = np.isfinite(targets)
    if told.sum() <= rows.shape[1]:
        raise ValueError(f"The cost has {rows.shape[1]} unknowns, but only {told.sum()} costs were told.")
    return np.linalg.lstsq(rows[told], targets[told])[0]


def _products(z: np.ndarray) -> np.ndarray:
    left, right = np.triu_indices(z.shape[1])
    return z[:, left] * z[:, right]


def _symmetric(coefficients: np.ndarray, size: int) -> np.ndarray:
    """The W (size, size) whose z'Wz has these first coefficients on `_products`."""
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = coefficients[: size * (size + 1) // 2]
    return (upper + upper.T) / 2


def _without_negative_curvature(quadratic: np.ndarray) -> tuple[np.ndarray, bool]:
    """The nearest convex quadratic in (z, 1), and whether the given one is mainly concave."""
    curvatures, directions = np.linalg.eigh(quadratic[:-1, :-1])
    convex = quadratic.copy()
    floor = TUNING.least_curvature * np.abs(curvatures).max()
    convex[:-1, :-1] = (directions * np.maximum(curvatures, floor)) @ directions.T
    return convex, bool(-curvatures[0] > curvatures[-1])


def _whitener(covariance: np.ndarray) -> np.ndarray:
    """The matrix that gives signals of this covariance unit variance, whatever their units, and no correlation."""
    spread = np.sqrt(np.diag(covariance))
    spread = np.where(spread > 0, spread, 1)
    variances, directions = np.linalg.eigh(covariance / np.outer(spread, spread))
    return (directions / np.sqrt(np.maximum(variances, 1e3 * np.finfo(float).eps))).T / spread
