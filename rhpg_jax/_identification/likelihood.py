"""The Gaussian likelihood of an innovation model, for experiments whose initial states are not known.

The initial states of a batch are taken as draws from one normal distribution, whose mean and covariance are fitted
with the model. To fit each state freely instead would bias the filter, however many short experiments there were. For
a batch of one experiment the two are the same.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rhpg_jax._identification.log import Experiment
from rhpg_jax._identification.recursions import free_response, rows, run_recursion, transform
from rhpg_jax._identification.signals import Batch, count_steps
from rhpg_jax._identification.tuning import TUNING
from rhpg_jax._lti.lqg import InnovationModel

_COVARIANCE_UPDATES = 4  # at most; each is a step of expectation-maximisation, and the next evaluation goes on from it


class InitialStates(NamedTuple):
    """What a batch shows of its initial states."""

    mean: np.ndarray  # (E, n) of each experiment's
    uncertainty: np.ndarray  # (k, n) rows whose outer products add up to the covariances of all E
    deviance: float  # their share of -2 log likelihood, beyond the squares of the innovations


class Likelihood(NamedTuple):
    """A model, and how well it predicts the data."""

    model: InnovationModel
    deviance: float  # -2 log likelihood, up to a constant
    noise_factor: np.ndarray  # (p, p) times its transpose, it is the covariance of the innovations
    initial_states: list[InitialStates]  # for each batch


def predictor_matrix(model: InnovationModel) -> np.ndarray:
    return model.A - model.L @ model.C


def run_predictor(model: InnovationModel, batch: Batch, x0: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The predicted states (T, E, n) and the innovations (T, E, p), from the states x0 (E, n) or from zero."""
    F = predictor_matrix(model)
    unexplained = batch.y - transform(model.D, batch.u) - model.offset
    forcing = transform(model.B, batch.u) + transform(model.L, unexplained) + model.drift
    first = np.zeros_like(forcing[0]) if x0 is None else x0
    states = run_recursion(F, np.concatenate([first[None], forcing]))[1:]
    return states, unexplained - transform(model.C, states)


def predict_from_best_state(
    model: InnovationModel, experiment: Experiment, whitener: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The states (T, n) and innovations (T, p), from the initial state for which `whitener` @ e is least."""
    batch = Batch(experiment.u[:, None], experiment.y[:, None])
    response = whitener @ free_response(predictor_matrix(model), model.C, len(batch.y))
    initial, _ = _infer_initial_states(transform(whitener, run_predictor(model, batch)[1]), response)
    states, innovations = run_predictor(model, batch, initial.mean)
    return states[:, 0], innovations[:, 0]


def evaluate_likelihood(model: InnovationModel, batches: Sequence[Batch], noise_factor: np.ndarray) -> Likelihood:
    """The likelihood at the best covariance of the innovations, which is sought from `noise_factor`."""
    steps, p = count_steps(batches), len(model.C)
    from_zero = [run_predictor(model, batch)[1] for batch in batches]
    response = free_response(predictor_matrix(model), model.C, len(batches[0].y))
    for _ in range(_COVARIANCE_UPDATES):
        whitener = np.linalg.inv(noise_factor)
        white_response, initial_states, squares = whitener @ response, [], np.zeros((p, p))
        for innovations in from_zero:
            initial, batch_squares = _infer_initial_states(transform(whitener, innovations), white_response)
            initial_states.append(initial)
            squares += batch_squares
        correction = np.linalg.cholesky(squares / steps + TUNING.rank_tolerance * np.trace(squares / steps) * np.eye(p))
        noise_factor = noise_factor @ correction
        if steps * np.sum((correction - np.eye(p)) ** 2) < 1:
            break
    deviance = 2 * steps * np.log(np.diag(noise_factor)).sum() + sum(initial.deviance for initial in initial_states)
    return Likelihood(model, float(deviance), noise_factor, initial_states)


def _infer_initial_states(innovations: np.ndarray, response: np.ndarray) -> tuple[InitialStates, np.ndarray]:
    """The initial states, and the expected sum (p, p) of the innovations' outer products once they are allowed for.

    Args:
        innovations: (T, E, p) whitened, of a predictor that started from zero.
        response: (any length, p, n) the whitened outputs of the predictor from each unit initial state.
    """
    response = response[: len(innovations)]
    (length, p, _), count = response.shape, innovations.shape[1]
    basis, to_state = orthonormal_basis(rows(response))
    early = innovations[:length].swapaxes(0, 1).reshape(count, -1)
    # In this basis each least-squares estimate has unit noise. What they vary by beyond that is the states' own spread.
    estimates = early @ basis
    centre = estimates.mean(axis=0)
    variances, axes = np.linalg.eigh((estimates - centre).T @ (estimates - centre) / count)
    variances, axes = variances[variances > 1], axes[:, variances > 1]
    shrinkage = 1 - 1 / variances
    mean = centre + (estimates - centre) @ axes * shrinkage @ axes.T
    uncertainty = (axes * np.sqrt(count * shrinkage)).T
    deviance = count * np.sum(np.log(variances))
    parts = (early - mean @ basis.T).reshape(-1, p), (uncertainty @ basis.T).reshape(-1, p), rows(innovations[length:])
    squares = sum((part.T @ part for part in parts), np.zeros((p, p)))
    return InitialStates(mean @ to_state, uncertainty @ to_state, float(deviance)), squares


def orthonormal_basis(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A basis (rows, r) of the columns' span, and the matrix (r, columns) from its coordinates to their weights."""
    basis, sizes, directions = np.linalg.svd(matrix, full_matrices=False)
    kept = sizes > TUNING.rank_tolerance * sizes[0]
    return basis[:, kept], directions[kept] / sizes[kept, None]
