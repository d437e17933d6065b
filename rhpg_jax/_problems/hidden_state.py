"""Whether what is observed of a plant is its whole state, from episodes with random inputs e added.

If it is, then x' = Ax + Bu + w for some A and B, with a w that does not depend on e. That holds with sensor noise and
with lasting disturbances, which only colour w. A lag or a delay breaks it: an earlier e then moves x' by a way that
leads through neither x nor u.

So A and B are fitted with the present and earlier e as instruments, and the residuals are tested for any correlation
with e that is left. This is Hansen's (1982) test of overidentifying restrictions.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from rhpg_jax._numerics.factorizations import one_at_a_time
from rhpg_jax._numerics.linalg import matmul
from rhpg_jax._problems import tuning


@one_at_a_time
def hides_a_state(states: Array, inputs: Array, excitation: Array, usable: Array) -> Array:
    """Whether earlier inputs have an effect of their own that is both beyond chance and large enough to matter.

    Args:
        states: (episodes, T, n) as observed.
        inputs: (episodes, T, m) as applied.
        excitation: (episodes, T, m) independent numbers of variance 1, of which a multiple is part of the inputs.
        usable: (episodes, T) true up to some step of each episode.
    """
    n, m = states.shape[2], inputs.shape[2]
    if not _can_test(excitation, n + m):
        return jnp.array(False)
    table = jnp.concatenate([states[:, :-1], inputs[:, :-1], jnp.diff(states, axis=1)], axis=2)

    def is_rejected(differenced: Array) -> Array:
        filtered = _standardized(table[:, 1:] - differenced * table[:, :-1], usable[:, 2:])
        _, evidence = _test_fit(filtered[..., : n + m], filtered[..., n + m :], excitation[:, 1:-1])
        return evidence > jnp.where(differenced > 0, tuning.EVIDENCE_FROM_DIFFERENCES, 1)

    # The model holds for the data's differences too. Those show more of a slow plant, and less through a noisy sensor.
    return lax.map(is_rejected, jnp.arange(2, dtype=states.dtype)).any()


@one_at_a_time
def shows_zero_at_one(states: Array, sums: Array, excitation: Array, usable: Array) -> Array:
    """Whether some combination of the `sums` (episodes, T, k) of integral action only follows the `states`.

    No input can then bring both to rest. The same test serves, for the model that a sum moves as the others and the
    states do. An unstable mode makes all moves look alike, so episodes that ran away count only if the fit is exact.
    """
    n, k = states.shape[2], sums.shape[2]
    if not _can_test(excitation, n + k - 1):
        return jnp.array(False)
    moves, increments = (_standardized(jnp.diff(part, axis=1), usable[:, 1:]) for part in (states, sums))
    lasted = usable.sum(axis=1).min() > tuning.LASTING_STEPS

    def follows(index: Array) -> Array:
        turned = jnp.roll(increments, -index, axis=2)
        share, evidence = _test_fit(jnp.concatenate([moves, turned[..., 1:]], 2), turned[..., :1], excitation[:, :-1])
        return (share < tuning.EXACT_FIT) | (lasted & (share < tuning.FAIR_FIT) & (evidence <= 1))

    return (lax.map(follows, jnp.arange(k, dtype=jnp.int32)).any()) & (usable.sum() > 2 * (n + k + len(states)))


def _can_test(excitation: Array, unknowns: int) -> bool:
    """Whether any instrument is left over."""
    return (excitation.shape[1] - 2) * excitation.shape[2] > unknowns


def _test_fit(regressors: Array, targets: Array, excitation: Array) -> tuple[Array, Array]:
    """Fit `targets` (episodes, T, k) on `regressors`, and test whether the residuals are free of the excitation.

    Returns:
        The largest share of a target's response to the excitation that the fit leaves, and the evidence against the
        fit. That is above 1 if such a share is both large enough to matter and beyond chance.
    """
    unknowns, (_, length, m) = regressors.shape[2], excitation.shape
    lags = min(math.ceil(unknowns / m) + tuning.LONGEST_DELAY, length)
    responses = _cross_correlations(excitation, jnp.concatenate([regressors, targets], axis=2), lags)
    of_regressors, of_targets = responses[..., :unknowns], responses[..., unknowns:]
    coefficients, left_over = _least_squares(of_regressors.reshape(lags * m, -1), of_targets.reshape(lags * m, -1))
    residuals = targets - jnp.matmul(regressors, coefficients[None], precision="highest")

    shares = jnp.sqrt(left_over / (of_targets**2).sum(axis=(0, 1)))
    matters = shares > tuning.HIDDEN_EFFECT
    strength = jnp.where(matters, left_over / (residuals**2).sum(axis=(0, 1)), 0)
    suspects = lax.top_k(strength, min(len(strength), tuning.TESTED_STATES))[1]
    statistics = lax.map(lambda i: _hansen_statistic(of_regressors, of_targets[..., i], residuals[..., i]), suspects)
    return shares.max(), jnp.where(matters[suspects], statistics, 0).max() / _chi_square_bound(lags * m - unknowns)


def _standardized(values: Array, valid: Array) -> Array:
    """(episodes, T, k) without each episode's mean, with squares that sum to 1, and 0 where they are not valid."""
    valid = valid[..., None]
    values = jnp.where(valid, values - values[:, :1], 0)
    values /= jnp.abs(values).max(axis=(0, 1), keepdims=True) + jnp.finfo(values.dtype).tiny  # squares could overflow
    means = values.sum(axis=1, keepdims=True) / jnp.maximum(valid.sum(axis=1, keepdims=True, dtype=values.dtype), 1)
    values = jnp.where(valid, values - means, 0)
    sizes = jnp.sqrt((values**2).sum(axis=(0, 1), keepdims=True))
    return values / jnp.where(sizes > 0, sizes, 1)


def _cross_correlations(earlier: Array, later: Array, lags: int) -> Array:
    """(lags, j, k) the sum of earlier[t - lag] later[t]' over all steps, for (episodes, T, j) and (episodes, T, k)."""
    padded, rows = jnp.pad(earlier, ((0, 0), (lags, 0), (0, 0))), later.reshape(-1, later.shape[2])

    def at(lag: Array) -> Array:
        shifted = lax.dynamic_slice_in_dim(padded, lags - lag, later.shape[1], axis=1)
        return jnp.matmul(shifted.reshape(len(rows), -1).T, rows, precision="highest")

    return lax.map(at, jnp.arange(lags, dtype=jnp.int32))


def _hansen_statistic(of_regressors: Array, of_target: Array, residuals: Array) -> Array:
    """For one target, the least sum of squares of the correlations that any fit leaves, in units of their errors.

    Given the `residuals` (episodes, T), each correlation is linear in the excitation, which gives their covariance.
    """
    (lags, m), length = of_target.shape, residuals.shape[1]
    padded = jnp.pad(residuals, ((0, 0), (0, lags)))
    ahead = jax.vmap(lambda lag: lax.dynamic_slice_in_dim(padded, lag, length, axis=1).ravel())(jnp.arange(lags))
    covariance = jnp.matmul(ahead, ahead.T, precision="highest")
    covariance += tuning.WHITE_SHARE * covariance[0, 0] * np.eye(lags, dtype=covariance.dtype)
    table = jnp.concatenate([of_regressors, of_target[..., None]], axis=2).reshape(lags, -1)
    white = solve_triangular(jnp.linalg.cholesky(covariance), table, lower=True).reshape(lags * m, -1)
    return _least_squares(white[:, :-1], white[:, -1:])[1][0]


def _least_squares(regressors: Array, targets: Array) -> tuple[Array, Array]:
    """The coefficients (p, k) and the residuals' sums of squares (k,). The regressors may depend on each other."""
    p, dtype = regressors.shape[1], regressors.dtype
    sizes = jnp.linalg.norm(regressors, axis=0)
    ridge = jnp.diag(tuning.RIDGE_ROUNDINGS * jnp.finfo(dtype).eps * jnp.where(sizes > 0, sizes, 1))
    table = jnp.block([[regressors, targets], [ridge, jnp.zeros((p, targets.shape[1]), dtype)]])
    triangle = jnp.linalg.qr(table, mode="r")
    coefficients = solve_triangular(triangle[:p, :p], triangle[:p, p:])
    return coefficients, ((targets - matmul(regressors, coefficients)) ** 2).sum(axis=0)


def _chi_square_bound(freedom: int) -> float:
    """The quantile that lies as far out as `tuning.CHANCE_ERRORS` does for a normal number (Wilson and Hilferty)."""
    variance = 2 / (9 * freedom)
    return freedom * (1 - variance + tuning.CHANCE_ERRORS * math.sqrt(variance)) ** 3
