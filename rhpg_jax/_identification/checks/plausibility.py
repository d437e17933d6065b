"""The models that a log leaves plausible, against which a controller is checked.

They are long VARX models, not models of the fitted order. A log that shows too little gets a low order, with errors
that look small because the missing states are not among them. A long VARX model assumes no order, and as a linear
regression it has errors that are known.
"""

import numpy as np

from rhpg_jax._identification import varx
from rhpg_jax._identification.estimate import Estimate, plausible_models
from rhpg_jax._identification.likelihood import predictor_matrix
from rhpg_jax._identification.recursions import free_response, spectral_radius
from rhpg_jax._identification.signals import count_steps
from rhpg_jax._identification.tuning import TUNING
from rhpg_jax._lti.lqg import InnovationModel


def draw_varx_coefficients(estimate: Estimate, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, lag + 1, p, m + p) the weights in y[t] of (u, y) at each lag from 0 up, in the log's units."""
    wanted = max(TUNING.plausible_lag, 2 * estimate.order, count_steps(estimate.batches) // TUNING.steps_per_lag)
    lag = max(min(varx.longest_lag(estimate.batches), wanted), 1)
    windows = varx.compress_windows(estimate.batches, lag)
    m, p, given = windows.m, windows.p, windows.given(estimate.feedthrough)
    prior = np.pad(_input_prior(estimate, lag), ((0, 0), (given.shape[1], 0)))
    factor = varx.compress(np.vstack([np.hstack([given, windows.past(lag), windows.y]), prior]))
    noise_factor = factor[-p:, -p:] / np.sqrt(max(windows.rows - len(factor), 1))
    errors = rng.standard_normal((count, len(factor) - p, p)) @ noise_factor
    draws = np.linalg.solve(factor[:-p, :-p], factor[:-p, -p:] + errors)[:, 1:]

    present = np.zeros((count, m + p, p))
    present[:, : given.shape[1] - 1], past = np.split(draws, [given.shape[1] - 1], axis=1)
    coefficients = np.concatenate([present, past], axis=1).reshape(count, lag + 1, m + p, p).mT
    scaling = estimate.scaling
    return coefficients * scaling.y_spread[:, None] / np.append(scaling.u_spread, scaling.y_spread)


def _input_prior(estimate: Estimate, lag: int) -> np.ndarray:
    """Further rows (past, y) of the regression, which say that the inputs' weights are roughly the fitted model's.

    An input of a few sines says nothing of other frequencies, where the weights would otherwise have no bound.
    """
    model, (p, m) = estimate.fit.model, estimate.fit.model.D.shape
    response = free_response(predictor_matrix(model), model.C, lag) @ (model.B - model.L @ model.D)
    weights = np.pad(response, ((0, lag - len(response)), (0, 0), (0, 0)))  # (lag, p, m)
    largest = np.linalg.norm(np.linalg.solve(estimate.fit.noise_factor, weights), axis=1).max()
    rows = np.hstack([np.kron(np.eye(lag), np.eye(m, m + p)), weights.mT.reshape(lag * m, p)])
    return rows / max(TUNING.input_prior_width * largest, TUNING.dither)


def varx_plant(coefficients: np.ndarray) -> InnovationModel:
    """One draw in observer form, in which block k of the state is the past's share in the prediction of y[t + k]."""
    lag, p = len(coefficients) - 1, coefficients.shape[1]
    on_inputs, L = np.hsplit(coefficients[1:].reshape(lag * p, -1), [-p])
    C, D = np.eye(p, lag * p), coefficients[0, :, :-p]
    return InnovationModel(np.eye(lag * p, k=p) + L @ C, on_inputs + L @ D, C, D, L, np.zeros(lag * p), np.zeros(p))


def drift_rate(estimate: Estimate, rng: np.random.Generator) -> float:
    """0, unless the outputs drift, as with the room's temperature. Then how near to 1 the pole of that drift is.

    A drift is a mode at 1 that the input does not reach. No controller moves it, and no log can tell on which side of
    1 it lies.
    """
    steps = count_steps(estimate.batches)
    rate, poles = TUNING.drift_pole_error / steps, np.linalg.eigvals(estimate.model.A)
    if rate > TUNING.largest_drift_rate or not (np.abs(poles - 1) < rate).any():
        return 0.0
    with np.errstate(all="ignore"):
        remains = np.array([_slow_response(model, rate) for model in plausible_models(estimate, 50, rng)])
    reached = np.abs(remains.mean(axis=0)) > TUNING.reach_errors * remains.std(axis=0)
    return 0.0 if reached.any() else rate


def _slow_response(model: InnovationModel, rate: float) -> np.ndarray:
    """(p, m) what the modes near 1 add to the response to a pulse, 1 / `rate` steps later."""
    poles, modes = np.linalg.eig(model.A)
    slow = np.where(np.abs(poles - 1) < 3 * rate, poles, 0) ** round(1 / rate)
    return np.real(model.C @ modes * slow @ np.linalg.lstsq(modes, model.B)[0])


def with_fading_drift(model: InnovationModel, rate: float) -> InnovationModel:
    """The model with each pole within `rate` of 1 just inside the unit circle, where a design needs it to be."""
    poles, modes = np.linalg.eig(model.A)
    radius = 1 - rate / TUNING.drift_pole_error
    moved = (np.abs(poles - 1) < rate) & (np.abs(poles) > radius)
    if not moved.any():
        return model
    shifts = poles[moved] * (radius / np.abs(poles[moved]) - 1)
    faded = model._replace(A=model.A + np.real(modes[:, moved] * shifts @ np.linalg.pinv(modes)[moved]))
    return faded if spectral_radius(predictor_matrix(faded)) < 1 else model
