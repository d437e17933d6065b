"""Whether what is observed of a plant is its whole state, from episodes with random inputs e added.

If it is, then x' = Ax + Bu + w for some A and B, with a w that does not depend on e. That holds with sensor noise and
with lasting disturbances, which only colour w. A lag or a delay breaks it: an earlier e then moves x' by a way that
leads through neither x nor u.

So A and B are fitted with the present and earlier e as instruments, and the residuals are tested for any correlation
with e that is left. This is Hansen's (1982) test of overidentifying restrictions.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from rhpg_jax._numerics.factorizations import one_at_a_time
from rhpg_jax._problems import tuning


class _Fit(NamedTuple):
    """Of k targets on p regressors, with the excitation at several lags as instruments."""

    coefficients: Array  # (p, k)
    residuals: Array  # (episodes, T, k)
    responses: Array  # (lags, m, p + k) the cross-correlations of the excitation with the regressors and the targets
    shares: Array  # (k,) of each target's response, which the fit leaves
    strengths: Array  # (k,) about `freedom` by chance, and the number of steps if the excitation explains the residuals

    @property
    def freedom(self) -> int:
        """The instruments that are left over."""
        return math.prod(self.responses.shape[:2]) - len(self.coefficients)


@one_at_a_time
@jax.jit
def hides_a_state(
    states: Array, inputs: Array, excitation: Array, usable: Array, first_steps: Array | None = None
) -> Array:
    """Whether earlier inputs have an effect of their own that is both beyond chance and large enough to matter.

    Args:
        states: (episodes, T, n) as observed.
        inputs: (episodes, T, m) as applied.
        excitation: (episodes, T, m) independent numbers of variance 1, of which a multiple is part of the inputs.
        usable: (episodes, T) true up to some step of each episode.
        first_steps: (any, 1, 2 n + m) the first `transitions` of episodes without noise, if there are such.
    """
    unknowns = states.shape[2] + inputs.shape[2]
    if not _can_test(excitation, unknowns):
        return jnp.array(False)
    table, units = _scaled(transitions(states, inputs), usable[:, 1:])

    def is_rejected(differenced: Array) -> Array:
        fit = _fit(_centred(table[:, 1:] - differenced * table[:, :-1], usable[:, 2:]), unknowns, excitation[:, 1:-1])
        matters = fit.shares > tuning.HIDDEN_EFFECT
        if first_steps is not None:
            matters |= _shows_in_first_steps(fit, first_steps / units, usable.sum(dtype=table.dtype))
        return _evidence(fit, matters) > jnp.where(differenced > 0, tuning.EVIDENCE_FROM_DIFFERENCES, 1)

    # The model holds for the data's differences too. Those show more of a slow plant, and less through a noisy sensor.
    return lax.map(is_rejected, np.arange(2, dtype=states.dtype)).any()


@one_at_a_time
@jax.jit
def shows_zero_at_one(states: Array, sums: Array, excitation: Array, usable: Array) -> Array:
    """Whether some combination of the `sums` (episodes, T, k) of integral action only follows the `states`.

    No input can then bring both to rest. The same test serves, for the model that a sum moves as the others and the
    states do. An unstable mode makes all moves look alike, so episodes that ran away count only if the fit is exact.
    """
    n, k = states.shape[2], sums.shape[2]
    if not _can_test(excitation, n + k - 1):
        return jnp.array(False)
    moves, _ = _scaled(jnp.diff(jnp.concatenate([states, sums], axis=2), axis=1), usable[:, 1:])
    moves = _centred(moves, usable[:, 1:])
    lasted = usable.sum(axis=1).min() > tuning.LASTING_STEPS

    def follows(turns: Array) -> Array:
        table = jnp.concatenate([moves[..., :n], jnp.roll(moves[..., n:], turns, axis=2)], axis=2)
        fit = _fit(table, n + k - 1, excitation[:, :-1])
        is_fair = (fit.shares[0] < tuning.FAIR_FIT) & (_evidence(fit, fit.shares > tuning.HIDDEN_EFFECT) <= 1)
        return (fit.shares[0] < tuning.EXACT_FIT) | (lasted & is_fair)

    return (lax.map(follows, jnp.arange(k, dtype=jnp.int32)).any()) & (usable.sum() > 2 * (n + k + len(states)))


def transitions(states: Array, inputs: Array) -> Array:
    """(episodes, T - 1, 2 n + m) the state, the input and the move of each step."""
    return jnp.concatenate([states[:, :-1], inputs[:, :-1], states[:, 1:] - states[:, :-1]], axis=2)


def _can_test(excitation: Array, unknowns: int) -> bool:
    """Whether any instrument is left over."""
    return (excitation.shape[1] - 2) * excitation.shape[2] > unknowns


def _fit(table: Array, unknowns: int, excitation: Array) -> _Fit:
    """Fit the later columns of `table` (episodes, T, p + k) on the first `unknowns`."""
    _, length, m = excitation.shape
    lags = min(math.ceil(unknowns / m) + tuning.LONGEST_DELAY, length)
    responses = _cross_correlations(excitation, table, lags)
    coefficients, left_over = _least_squares(responses.reshape(lags * m, -1), unknowns)
    residuals = _residuals(table, coefficients)
    shares = jnp.sqrt(left_over / _sums_of_squares(responses[..., unknowns:]))
    return _Fit(coefficients, residuals, responses, shares, left_over / _sums_of_squares(residuals))


def _shows_in_first_steps(fit: _Fit, first_steps: Array, steps: Array) -> Array:
    """(k,) whether a hidden state that leaves only a faint trace in the response spoils the steps from x0.

    A state that dies in about a step follows the actuator, and then stands in for its lag, except at x0. A nonlinear
    plant spoils those steps too, but its residuals are no linear response to the excitation.
    """
    apart = first_steps - first_steps[:1]
    missed, moves = _residuals(apart, fit.coefficients), apart[..., len(fit.coefficients) :]
    spoilt = (_sums_of_squares(missed) > tuning.FIRST_STEP_EFFECT**2 * _sums_of_squares(moves)).any()
    return spoilt & (fit.shares > tuning.FAINT_EFFECT) & (fit.strengths > fit.freedom + tuning.LINEAR_SHARE * steps)


def _evidence(fit: _Fit, matters: Array) -> Array:
    """Above 1 if the residuals of a target that `matters` (k,) are correlated with the excitation beyond chance."""
    unknowns, k = fit.coefficients.shape

    def statistic(target: Array) -> Array:
        pick = functools.partial(lax.dynamic_index_in_dim, index=target, axis=-1, allow_negative_indices=False)
        responses = jnp.concatenate([fit.responses[..., :unknowns], pick(fit.responses[..., unknowns:])], axis=2)
        return jnp.where(pick(matters)[0], _hansen_statistic(responses, pick(fit.residuals)[..., 0]), 0)

    suspects = jnp.arange(k, dtype=jnp.int32)
    if k > tuning.TESTED_STATES:
        suspects = lax.top_k(jnp.where(matters, fit.strengths, 0), tuning.TESTED_STATES)[1]
    return lax.map(statistic, suspects).max() / _chi_square_bound(fit.freedom)


def _scaled(values: Array, valid: Array) -> tuple[Array, Array]:
    """(episodes, T, k) from each episode's first row, in units (1, 1, k) in which no square overflows; and those."""
    values = jnp.where(valid[..., None], values - values[:, :1], 0)
    units = jnp.abs(values).max(axis=(0, 1), keepdims=True) + jnp.finfo(values.dtype).tiny
    return values / units, units


def _centred(values: Array, valid: Array) -> Array:
    """(episodes, T, k) without each episode's mean, and 0 where they are not valid."""
    weights = valid[..., None].astype(values.dtype)
    means = (weights * values).sum(axis=1, keepdims=True) / jnp.maximum(weights.sum(axis=1, keepdims=True), 1)
    return weights * (values - means)


def _residuals(table: Array, coefficients: Array) -> Array:
    """(..., k) of the later columns of `table` (..., p + k)."""
    unknowns = len(coefficients)
    return table[..., unknowns:] - jnp.tensordot(table[..., :unknowns], coefficients, 1, precision="highest")


def _sums_of_squares(values: Array) -> Array:
    """(..., k) -> (k,)."""
    return (values**2).sum(axis=tuple(range(values.ndim - 1)))


def _cross_correlations(earlier: Array, later: Array, lags: int) -> Array:
    """(lags, j, k) the sum of earlier[t - lag] later[t]' over all steps, for (episodes, T, j) and (episodes, T, k)."""
    padded, rows = jnp.pad(earlier, ((0, 0), (lags, 0), (0, 0))), later.reshape(-1, later.shape[2])

    def at(lag: Array) -> Array:
        shifted = lax.dynamic_slice_in_dim(padded, lags - lag, later.shape[1], axis=1)
        return jnp.matmul(shifted.reshape(len(rows), -1).T, rows, precision="highest")

    return lax.map(at, jnp.arange(lags, dtype=jnp.int32))


def _hansen_statistic(responses: Array, residuals: Array) -> Array:
    """The least sum of squares of the correlations that any fit of one target leaves, in units of their errors.

    The `responses` (lags, m, p + 1) end in the target's. Given its `residuals` (episodes, T), each correlation is
    linear in the excitation, which gives their covariance.
    """
    (lags, m, columns), length = responses.shape, residuals.shape[1]
    padded = jnp.pad(residuals, ((0, 0), (0, lags)))
    ahead = jax.vmap(lambda lag: lax.dynamic_slice_in_dim(padded, lag, length, axis=1).ravel())(jnp.arange(lags))
    covariance = jnp.matmul(ahead, ahead.T, precision="highest")
    covariance += tuning.WHITE_SHARE * covariance[0, 0] * np.eye(lags, dtype=covariance.dtype)
    factor = lax.linalg.cholesky(covariance, symmetrize_input=False)
    white = solve_triangular(factor, responses.reshape(lags, -1), lower=True).reshape(lags * m, columns)
    return _least_squares(white, columns - 1)[1][0]


def _least_squares(table: Array, p: int) -> tuple[Array, Array]:
    """The coefficients (p, k) of the later columns on the first p, and the residuals' sums of squares (k,).

    The regressors may depend on each other.
    """
    sizes = jnp.sqrt(_sums_of_squares(table))
    ridge = tuning.RIDGE_ROUNDINGS * jnp.finfo(table.dtype).eps * jnp.where(sizes > 0, sizes, 1)
    triangle = jnp.linalg.qr(jnp.vstack([table, ridge[None] * np.eye(p, len(sizes), dtype=table.dtype)]), mode="r")
    coefficients = solve_triangular(triangle[:p, :p], triangle[:p, p:])
    return coefficients, _sums_of_squares(_residuals(table, coefficients))


def _chi_square_bound(freedom: int) -> float:
    """The quantile that lies as far out as `tuning.CHANCE_ERRORS` does for a normal number (Wilson and Hilferty)."""
    variance = 2 / (9 * freedom)
    return freedom * (1 - variance + tuning.CHANCE_ERRORS * math.sqrt(variance)) ** 3
