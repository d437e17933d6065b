"""The prediction-error method: from a first model to the nearest maximum of the likelihood."""

from collections.abc import Sequence

import numpy as np

from rhpg_jax._identification.likelihood import Likelihood, evaluate_likelihood, predictor_matrix
from rhpg_jax._identification.recursions import spectral_radius
from rhpg_jax._identification.sensitivity import changed_model, information, predictor_signals, score
from rhpg_jax._identification.signals import Batch
from rhpg_jax._identification.tuning import TUNING
from rhpg_jax._lti.lqg import InnovationModel


def refine(fit: Likelihood, batches: Sequence[Batch], feedthrough: bool, to_beat: float = np.inf) -> Likelihood:
    """Levenberg-Marquardt steps, until the deviance stops falling, or falls too slowly to get below `to_beat`."""
    damping = TUNING.first_damping
    for iteration in range(TUNING.most_iterations):
        better, damping = _take_step(fit, batches, feedthrough, damping)
        gain, fit = fit.deviance - better.deviance, better
        slow = gain < TUNING.converged_deviance or fit.deviance - TUNING.patience * gain > to_beat
        held_back = gain > 0 and damping > TUNING.first_damping and iteration < TUNING.damped_iterations
        if slow and not held_back:
            break
    return fit


def _take_step(
    fit: Likelihood, batches: Sequence[Batch], feedthrough: bool, damping: float
) -> tuple[Likelihood, float]:
    """A better model, or the same if there is none; and the damping for the next step."""
    signals = predictor_signals(fit, batches)
    curvatures, axes = _principal_axes(information(fit, signals, feedthrough, TUNING.information_steps), fit.model)
    slopes = axes.T @ score(fit, signals, feedthrough)
    while damping <= TUNING.most_damping:
        step = slopes / (curvatures + damping)
        trial = _try_model(changed_model(fit, axes @ step, feedthrough), batches, fit.noise_factor)
        if trial is not None and trial.deviance < fit.deviance:
            trial = _lengthen_step(fit, trial, axes @ step, slopes @ step, batches, feedthrough)
            return trial, max(damping / 10, TUNING.least_damping)
        if slopes @ step < TUNING.converged_deviance:
            break
        damping *= 10
    return fit, damping


def _lengthen_step(
    fit: Likelihood, trial: Likelihood, change: np.ndarray, slope: float, batches: Sequence[Batch], feedthrough: bool
) -> Likelihood:
    """Double the change that led to `trial`, while a parabola through its gain has its top beyond twice the step."""
    length = 1
    while fit.deviance - trial.deviance > 1.5 * length * slope:
        length *= 2
        longer = _try_model(changed_model(fit, length * change, feedthrough), batches, trial.noise_factor)
        if longer is None or not longer.deviance < trial.deviance:
            break
        trial = longer
    return trial


def _try_model(model: InnovationModel, batches: Sequence[Batch], noise_factor: np.ndarray) -> Likelihood | None:
    """None if the predictor is unstable. It may be barely so, since the best one can lie on the unit circle."""
    if spectral_radius(predictor_matrix(model)) > 1 + 1 / len(batches[0].y):
        return None
    return evaluate_likelihood(model, batches, noise_factor)


def _principal_axes(information: np.ndarray, model: InnovationModel) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues (k,) of the information matrix, scaled to a unit diagonal, and their axes (parameters, k).

    The n (n + 1) axes that only rotate or shift the state are left out: no data can tell those models apart.
    """
    diagonal, n = np.diag(information), len(model.A)
    scales = np.sqrt(np.maximum(diagonal, TUNING.rank_tolerance**2 * diagonal.max()))
    curvatures, axes = np.linalg.eigh(information / np.outer(scales, scales))
    kept = slice(n * (n + 1), None)
    return np.maximum(curvatures[kept], TUNING.rank_tolerance), axes[:, kept] / scales[:, None]


def error_factor(fit: Likelihood, batches: Sequence[Batch], feedthrough: bool) -> np.ndarray:
    """(parameters, k) times its transpose, it is the covariance of the parameters: the inverse of the information."""
    matrix = information(fit, predictor_signals(fit, batches), feedthrough, 4 * TUNING.information_steps)
    curvatures, axes = _principal_axes(matrix, fit.model)
    return axes / np.sqrt(curvatures)
