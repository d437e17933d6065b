"""Predictor-based subspace identification (PBSID): models of every order from one VARX model, also under feedback."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rhpg_jax._identification.likelihood import Likelihood, predictor_matrix
from rhpg_jax._identification.recursions import free_response, rows
from rhpg_jax._identification.sensitivity import predictor_signals
from rhpg_jax._identification.signals import Batch, count_steps
from rhpg_jax._identification.tuning import TUNING
from rhpg_jax._identification.varx import Windows, compress, regress
from rhpg_jax._lti.lqg import InnovationModel


class StateSequence(NamedTuple):
    """States of unit variance, as columns beside those of `Windows`, with the most useful for prediction first."""

    present: np.ndarray  # (rows, lag p)
    following: np.ndarray  # (rows, lag p) one step later
    innovations: np.ndarray  # (rows, p)


def estimate_states(windows: Windows, lag: int, feedthrough: bool) -> StateSequence:
    """The combinations of the last `lag` steps that the VARX model needs to predict the next `lag` outputs."""
    past, width = windows.past(lag), windows.m + windows.p
    (markov, _), innovations = regress(windows.y, past, windows.given(feedthrough))
    whitened = np.linalg.solve(compress(innovations).T, markov)
    # Block row k is the share of the past in the prediction of y[t + k].
    predictor = np.vstack([np.pad(whitened[:, k * width :], ((0, 0), (0, k * width))) for k in range(lag)])
    to_state = _principal_states(past, windows.constant, predictor, windows.rows)
    return StateSequence(past @ to_state, windows.past(lag, newest=0) @ to_state, innovations)


def model_of_order(windows: Windows, states: StateSequence, order: int, feedthrough: bool) -> InnovationModel:
    """The regressions of the output and of the next state on the first `order` states."""
    x, next_x = states.present[:, :order], states.following[:, :order]
    return _regress_on_states(x, next_x, windows.u, windows.constant, windows.y, feedthrough)


def reduce_order(fit: Likelihood, batches: Sequence[Batch], order: int, feedthrough: bool) -> InnovationModel:
    """The same regressions on the states of a fitted model: on the `order` that matter most to its predictions."""
    model, (n, m) = fit.model, fit.model.B.shape
    signals = [rows(batch_signals) for batch_signals in predictor_signals(fit, batches)]
    x, u, constant, white = np.split(compress(np.vstack(signals)), [n, n + m, n + m + 1], axis=1)
    innovations = white @ fit.noise_factor.T
    y = x @ model.C.T + u @ model.D.T + constant * model.offset + innovations
    next_x = x @ model.A.T + u @ model.B.T + constant * model.drift + innovations @ model.L.T
    whitened = np.linalg.solve(fit.noise_factor, model.C)
    predictor = compress(rows(free_response(predictor_matrix(model), whitened, len(batches[0].y))))
    to_state = _principal_states(x, constant, predictor, count_steps(batches))[:, :order]
    return _regress_on_states(x @ to_state, next_x @ to_state, u, constant, y, feedthrough)


def _principal_states(past: np.ndarray, constant: np.ndarray, predictor: np.ndarray, count: int) -> np.ndarray:
    """The matrix from `past` to the principal components of the predictions, each with unit variance."""
    _, centred = regress(past, constant)
    _, sizes, directions = np.linalg.svd(centred @ predictor.T, full_matrices=False)
    return predictor.T @ directions.T * np.sqrt(count) / np.maximum(sizes, TUNING.rank_tolerance * sizes[0])


def _regress_on_states(
    x: np.ndarray, next_x: np.ndarray, u: np.ndarray, constant: np.ndarray, y: np.ndarray, feedthrough: bool
) -> InnovationModel:
    (C, D, offset), innovations = regress(y, x, u if feedthrough else u[:, :0], constant)
    (A, B, drift, L), _ = regress(next_x, x, u, constant, innovations)
    return InnovationModel(A, B, C, D if feedthrough else np.zeros((len(C), u.shape[1])), L, drift[:, 0], offset[:, 0])
