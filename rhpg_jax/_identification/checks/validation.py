"""Whether a model predicts data that it was not fitted to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rhpg_jax._identification.estimate import Estimate, predicted_states
from rhpg_jax._identification.likelihood import predict_from_best_state
from rhpg_jax._identification.log import Experiment
from rhpg_jax._identification.recursions import free_response, transform
from rhpg_jax._identification.signals import is_constant, spread
from rhpg_jax._identification.tuning import TUNING
from rhpg_jax._lti.lqg import InnovationModel


class Validation(NamedTuple):
    """A simulation of the held-out experiments."""

    simulated: list[np.ndarray]  # (T, p) for each experiment
    horizon: int | None  # after how many steps the simulation was restarted, if it had to be
    scores: np.ndarray  # (p,) 100 (1 - |y - simulated| / |y - mean|); NaN for an output that is constant
    error_ratios: np.ndarray  # (p,) the size of y - simulated, over what the model's own noise would make it
    input_evidence: float  # by how much the inputs lower the deviance of the predictions
    input_changes: np.ndarray  # (m,) how often each input changed; the count stops once they are many


def validate(estimate: Estimate, held_out: Sequence[Experiment]) -> Validation:
    """Simulate each experiment from the inputs alone, starting from the state that suits it best.

    Noise carries an unstable or integrating plant away from any simulation, and feedback hides that in the log. Such a
    model is simulated in short stretches instead, each from the state that its Kalman filter gives.
    """
    y = np.concatenate([experiment.y for experiment in held_out])
    size = np.maximum(estimate.scaling.y_spread, spread(y))
    variances = _error_variances(estimate, max(len(experiment.y) for experiment in held_out))
    if (variances[-1] <= (TUNING.largest_drift * size) ** 2).all():
        horizon = None
        simulated = [_simulate_whole(estimate.model, experiment, size) for experiment in held_out]
    else:
        horizon = int((variances - variances[0] <= (TUNING.restart_drift * size) ** 2).all(axis=1).sum())
        states = [x for x, _ in predicted_states(estimate, held_out)]
        simulated = [
            _simulate_stretches(estimate.model, u, x[::horizon], horizon)
            for (u, _), x in zip(held_out, states, strict=True)
        ]
    error = np.linalg.norm(y - np.concatenate(simulated), axis=0)
    variation = np.where(is_constant(y), np.nan, np.sqrt(len(y)) * spread(y))
    expected = sum(variances[np.arange(len(part)) % (horizon or len(part))].sum(axis=0) for part in simulated)
    scores = 100 * (1 - error / variation)
    changes = np.sum([_count_changes(u, estimate.scaling.u_spread) for u, _ in held_out], axis=0)
    return Validation(
        simulated, horizon, scores, error / np.sqrt(expected), _input_evidence(estimate, held_out), changes
    )


def _error_variances(estimate: Estimate, steps: int) -> np.ndarray:
    """(steps, p) the variance that the innovations add to the outputs by each step of a simulation. It may overflow."""
    model, factor = estimate.model, estimate.scaling.y_spread[:, None] * estimate.fit.noise_factor
    terms = np.zeros((steps + 1, len(factor)))
    with np.errstate(all="ignore"):
        response = transform((model.L @ factor).T, free_response(model.A, model.C, steps))
        terms[0], terms[1 : 1 + len(response)] = (factor**2).sum(axis=1), (response**2).sum(axis=2)
        return np.cumsum(terms[:steps], axis=0)


def _simulate_whole(model: InnovationModel, experiment: Experiment, size: np.ndarray) -> np.ndarray:
    """A predictor with no gain is a simulation."""
    _, errors = predict_from_best_state(model._replace(L=0 * model.L), experiment, np.diag(1 / size))
    return experiment.y - errors


def _simulate_stretches(model: InnovationModel, u: np.ndarray, starts: np.ndarray, horizon: int) -> np.ndarray:
    """The outputs (T, p), when the state is set to the next of `starts` every `horizon` steps."""
    outputs, x = np.empty((len(u), len(model.C))), starts
    for step in range(min(horizon, len(u))):
        inputs = u[step::horizon]
        x = x[: len(inputs)]
        outputs[step::horizon] = x @ model.C.T + inputs @ model.D.T + model.offset
        x = x @ model.A.T + inputs @ model.B.T + model.drift
    return outputs


def _input_evidence(estimate: Estimate, held_out: Sequence[Experiment]) -> float:
    """Twice the log likelihood ratio of the true inputs, against inputs that stay at their mean."""
    whitener = np.linalg.inv(estimate.fit.noise_factor) / estimate.scaling.y_spread
    frozen = [Experiment(np.broadcast_to(u.mean(axis=0), u.shape), y) for u, y in held_out]
    white = [
        np.concatenate([e for _, e in predicted_states(estimate, part)]) @ whitener.T for part in (held_out, frozen)
    ]
    with_inputs, without = (np.sum(innovations**2) for innovations in white)
    return float(white[0].size * np.log((without + 1) / (with_inputs + 1)))


def validation_fault(validation: Validation, inputs: Sequence[str], outputs: Sequence[str]) -> str:
    """Why the held-out experiments do not confirm the model; or nothing.

    A good score confirms it. So does a poor one that is only the plant's noise, if the log is rich enough to tell.
    """
    rows, changes = sum(map(len, validation.simulated)), validation.input_changes
    if rows < TUNING.least_held_out_rows:
        return f"Only {rows} rows could be held out, and a test takes {TUNING.least_held_out_rows}."
    if changes.min() < TUNING.least_changes:
        name, how_often = inputs[int(changes.argmin())], "changes only once" if changes.min() else "hardly changes"
        return f"The input {name!r} {how_often} in the part that was held out, so its effect is not tested."
    for name, score, ratio in zip(outputs, validation.scores, validation.error_ratios, strict=True):
        if np.isnan(score):
            return f"The output {name!r} never changes in the part that was held out."
        only_noise = changes.min() >= TUNING.many_changes and ratio <= TUNING.largest_error_ratio and score > 0
        if not (score >= TUNING.good_score or only_noise):
            return f"The simulation of {name!r} scores {score:.0f}%."
    if validation.input_evidence < TUNING.least_input_evidence:
        return (
            "The inputs do not help to predict the outputs there: their effect is lost in the noise, or comes too late."
        )
    return ""


def _count_changes(u: np.ndarray, usual_spread: np.ndarray) -> np.ndarray:
    """(m,) how often each input (T, m) has moved by a fair part of its usual spread. Jitter does not count."""
    counts = np.zeros(u.shape[1], int)
    for j, signal in enumerate(u.T):
        least = TUNING.least_change * usual_spread[j]
        while counts[j] < TUNING.many_changes and (moved := np.abs(signal - signal[0]) > least).any():
            signal = signal[moved.argmax() :]
            counts[j] += 1
    return counts
