"""Fit the observed costs as a quadratic in the model's predicted state and the input.

The true state is the predicted one plus an error that the past does not show. So the mean cost, given the past, is the
true quadratic in the predicted state plus a constant, whichever states the cost weighs. The innovation joins the fit
because the input depends on it, and its terms are then left out.
"""

from typing import NamedTuple

import numpy as np

from rhpg_jax._identification.varx import compress
from rhpg_jax._methods.common import tolerances
from rhpg_jax._methods.identify.hidden_states.episodes import Episode
from rhpg_jax._methods.identify.hidden_states.tuning import TUNING
from rhpg_jax._methods.identify.quadratic import products, weight


class Predicted(NamedTuple):
    """An episode as the model's Kalman filter sees it."""

    states: np.ndarray  # (T, n)
    innovations: np.ndarray  # (T, p)


class CostFit(NamedTuple):
    weight: np.ndarray  # on (x, y, u, 1), with no negative curvature
    is_concave: bool  # whether the fit explains most of the costs, and has more negative curvature than positive
    residuals: list[np.ndarray]  # of each episode's steps; empty where only totals were told
    spread: float  # the standard deviation of the costs
    fades: bool  # along an episode, as under a discount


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
    size, (n, p) = len(mean), (predicted[0].states.shape[1], innovations.shape[1])
    if tells_only_totals(episodes):
        quadratic, residuals = _regress_totals(regressors, costs), []
    else:
        quadratic = _convex_along(*_regress_steps(regressors, costs), size)
        residuals = [cost - ((z @ quadratic) * z).sum(axis=1) for z, cost in zip(regressors, costs, strict=True)]

    convex = _without_negative_curvature(quadratic[: size + 1, : size + 1], size)
    whitened = np.block([[whitener, -(whitener @ mean)[:, None]], [np.zeros(size), 1]])
    whitened = np.insert(whitened, [n] * p, 0, axis=1)  # y has no weight of its own
    spread = float(np.nanstd(np.concatenate(costs)))
    explains_most = not residuals or np.concatenate(residuals).std() < spread / 2
    is_concave = bool(explains_most) and _is_mainly_concave(quadratic[:size, :size])
    return CostFit(whitened.T @ convex @ whitened, is_concave, residuals, spread, _fades(costs, residuals))


def _fades(costs: list[np.ndarray], residuals: list[np.ndarray]) -> bool:
    """Whether the costs rise with their fit clearly less after the first quarter of an episode than before."""
    if not residuals:
        return False
    pairs = [np.column_stack([cost - residual, cost]) for cost, residual in zip(costs, residuals, strict=True)]
    quarter = max(map(len, pairs)) // 4
    early, early_error = _slope([pair[:quarter] for pair in pairs])
    late, late_error = _slope([pair[quarter:] for pair in pairs])
    expected = np.fmax(1, early - tolerances.CHANCE_ERRORS * early_error)  # over all steps the slope is 1
    return bool(late + tolerances.CHANCE_ERRORS * late_error < TUNING.faded_cost * expected)


def _slope(pairs: list[np.ndarray]) -> tuple[float, float]:
    """Of the second column on the first, in tables (T, 2); and its standard error, for tables that are independent."""
    mean = np.vstack(pairs).mean(axis=0)
    squares, overlaps = np.transpose([(pair - mean).T @ (pair - mean)[:, 0] for pair in pairs])
    slope = overlaps.sum() / squares.sum()
    return slope, np.linalg.norm(overlaps - slope * squares) / squares.sum()


def tells_only_totals(episodes: list[Episode]) -> bool:
    return any(np.isnan(episode.costs[0]) for episode in episodes)


def _regress_steps(regressors: list[np.ndarray], costs: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The symmetric W for which z'Wz is nearest to each step's cost, and the changes to it that no step would show.

    Large states err more, and so count less.
    """
    z, targets = np.vstack(regressors)[-TUNING.cost_rows :], np.concatenate(costs)[-TUNING.cost_rows :]
    weights = 1 / np.linalg.norm(z, axis=1)
    rows = products(z) * weights[:, None]
    coefficients, null_space = _least_squares(rows, targets * weights, TUNING.cost_rank_tolerance)
    return weight(coefficients), [weight(direction) for direction in null_space]


def _regress_totals(regressors: list[np.ndarray], costs: list[np.ndarray]) -> np.ndarray:
    """The same from each episode's total, whose terminal cost is a second quadratic in the last step's z."""
    rows = np.array([np.concatenate([terms.sum(axis=0), terms[-1]]) for terms in map(products, regressors)])
    weights, totals = 1 / np.linalg.norm(rows, axis=1), np.array([cost[-1] for cost in costs])
    # Sums over episodes are nearly collinear in any case, so only what is lost in rounding is left open.
    coefficients, _ = _least_squares(rows * weights[:, None], totals * weights, len(rows) * np.finfo(float).eps)
    return weight(np.split(coefficients, 2)[0])


def _least_squares(rows: np.ndarray, targets: np.ndarray, rank_tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The solution of least norm (unknowns,), and the directions (k, unknowns) that the rows leave open."""
    told = np.isfinite(targets)
    if told.sum() <= rows.shape[1]:
        raise ValueError(f"The cost has {rows.shape[1]} unknowns, but only {told.sum()} costs were told.")
    factor = compress(np.column_stack([rows, targets])[told])
    left, sizes, directions = np.linalg.svd(factor[:, :-1], full_matrices=False)
    kept = sizes > rank_tolerance * sizes[0]
    return (factor[:, -1] @ left[:, kept] / sizes[kept]) @ directions[kept], directions[~kept]


def _convex_along(quadratic: np.ndarray, open_directions: list[np.ndarray], size: int) -> np.ndarray:
    """Among the quadratics that fit equally well, one that is convex if any is: by the Douglas-Rachford method."""
    if not open_directions:
        return quadratic
    basis = np.linalg.qr(np.column_stack([direction.ravel() for direction in open_directions]))[0]

    def fitting(guess: np.ndarray) -> np.ndarray:
        return quadratic + (basis @ (basis.T @ (guess - quadratic).ravel())).reshape(quadratic.shape)

    guess = quadratic
    for _ in range(TUNING.convexity_iterations):
        fit = fitting(guess)
        guess = guess + _without_negative_curvature(2 * fit - guess, size) - fit
    return fitting(guess)


def _without_negative_curvature(quadratic: np.ndarray, size: int) -> np.ndarray:
    """The nearest quadratic that is convex in its first `size` variables."""
    curvatures, directions = np.linalg.eigh(quadratic[:size, :size])
    convex = quadratic.copy()
    floor = TUNING.least_curvature * np.abs(curvatures).max()
    convex[:size, :size] = (directions * np.maximum(curvatures, floor)) @ directions.T
    return convex


def _is_mainly_concave(curvature: np.ndarray) -> bool:
    curvatures = np.linalg.eigvalsh(curvature)
    return bool(-curvatures[0] > curvatures[-1])


def _whitener(covariance: np.ndarray) -> np.ndarray:
    """The matrix that gives signals of this covariance unit variance, whatever their units, and no correlation."""
    spread = np.sqrt(np.diag(covariance))
    spread = np.where(spread > 0, spread, 1)
    variances, directions = np.linalg.eigh(covariance / np.outer(spread, spread))
    return (directions / np.sqrt(np.maximum(variances, 1e3 * np.finfo(float).eps))).T / spread
