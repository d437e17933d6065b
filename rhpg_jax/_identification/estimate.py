"""From experiments to a state-space model with its Kalman filter, in open or in closed loop.

1. A long VARX model predicts each output from the steps before it (`varx`).
2. Its predictor gives a first state-space model of each order (`subspace`).
3. The prediction-error method takes the promising ones to a maximum of the likelihood (`prediction_error`).
4. The Bayesian information criterion (BIC) chooses among them.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from rhpg_jax._identification import varx
from rhpg_jax._identification.likelihood import (
    Likelihood,
    evaluate_likelihood,
    predict_from_best_state,
    predictor_matrix,
)
from rhpg_jax._identification.log import Experiment
from rhpg_jax._identification.prediction_error import error_factor, refine
from rhpg_jax._identification.recursions import spectral_radius
from rhpg_jax._identification.sensitivity import changed_model
from rhpg_jax._identification.signals import Batch, Scaling, count_steps, make_batches, measure_scaling
from rhpg_jax._identification.subspace import estimate_states, model_of_order, reduce_order
from rhpg_jax._identification.tuning import TUNING
from rhpg_jax._lti.lqg import InnovationModel, kalman_gain


class TooFewSteps(ValueError):
    """The experiments are too few, or too short, for a model of the order that was asked for."""


class Estimate(NamedTuple):
    """A fitted model, and what is needed to draw others that fit nearly as well."""

    model: InnovationModel  # in the units of the data, with a stable predictor
    innovation_covariance: np.ndarray  # (p, p)
    bic: float  # lower is better, among models of the same recorded outputs
    fit: Likelihood  # the maximum of the likelihood, for the signals of unit size
    batches: list[Batch]
    scaling: Scaling
    feedthrough: bool

    @property
    def order(self) -> int:
        return len(self.model.A)

    @property
    def update_gain(self) -> np.ndarray:
        """(n, p) the M for which x + Me is the state given the present output too: AM = L, by least squares."""
        return np.linalg.lstsq(self.model.A, self.model.L)[0]


def estimate_model(
    experiments: Sequence[tuple[np.ndarray, np.ndarray]],
    order: int | Literal["auto"] = "auto",
    *,
    highest_order: int = TUNING.highest_order,
    feedthrough: bool = False,
) -> Estimate:
    """The model that best predicts the experiments.

    Args:
        experiments: pairs of finite u (T, m) and y (T, p), of any lengths. Each has an unknown initial state, and its
            inputs may depend on its outputs so far.
        order: the number of states, or "auto" for the best by BIC, up to `highest_order`.
        feedthrough: whether y[t] may depend on u[t]. If not, D is exactly zero.

    Raises:
        TooFewSteps: if there are too few steps for any model, or for the order given.
    """
    records = [Experiment(np.asarray(u, float), np.asarray(y, float)) for u, y in experiments if len(u) > 1]
    if not records:
        raise TooFewSteps("No experiment has more than one step.")
    scaling = measure_scaling(records)
    batches = make_batches(records, scaling)
    if order == "auto":
        fit = _choose_order(batches, highest_order, feedthrough)
    else:
        fit = _fit_order(batches, order, feedthrough)
    return _conclude(fit, batches, scaling, feedthrough)


def refit(estimate: Estimate, experiments: Sequence[Experiment]) -> Estimate:
    """The model of the same order for other experiments, such as more of them, sought from the one that there is."""
    batches = make_batches(experiments, estimate.scaling)
    start = _stable_start(estimate.fit.model, batches, estimate.fit.noise_factor)
    return _conclude(refine(start, batches, estimate.feedthrough), batches, estimate.scaling, estimate.feedthrough)


def plausible_models(estimate: Estimate, count: int, rng: np.random.Generator) -> list[InnovationModel]:
    """Draws from the normal distribution of the estimate's errors. Their predictors need not be stable."""
    factor = error_factor(estimate.fit, estimate.batches, estimate.feedthrough)
    changes = rng.standard_normal((count, factor.shape[1])) @ factor.T
    models = (changed_model(estimate.fit, change, estimate.feedthrough) for change in changes)
    return [estimate.scaling.to_own_units(model) for model in models]


def predicted_states(
    estimate: Estimate, experiments: Sequence[tuple[np.ndarray, np.ndarray]]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each experiment, the states (T, n) that the model predicts and its innovations (T, p).

    Each experiment starts from the state that makes its innovations least.
    """
    whitener, results = np.linalg.inv(estimate.fit.noise_factor) / estimate.scaling.y_spread, []
    for u, y in experiments:
        results.append(predict_from_best_state(estimate.model, Experiment(np.asarray(u), np.asarray(y)), whitener))
    return results


def _first_models(batches: Sequence[Batch], orders: range, feedthrough: bool) -> dict[int, Likelihood]:
    """The subspace method's model of each of the orders that the data allow."""
    p = batches[0].y.shape[-1]
    shortest = -(-orders[0] // p)
    longest = varx.longest_lag(batches, shortest)
    if longest < shortest:
        raise TooFewSteps(
            f"{count_steps(batches)} steps, of which at most {len(batches[0].y)} are in a row, are too few for a model "
            f"of order {orders[0]}."
        )
    windows = varx.compress_windows(batches, longest)
    lag = max(varx.lag_by_aic(windows, feedthrough), shortest)
    states = estimate_states(windows, lag, feedthrough)
    noise_factor = np.linalg.cholesky(states.innovations.T @ states.innovations / windows.rows)
    fits: dict[int, Likelihood] = {}
    for order in range(orders[0], min(orders[-1], lag * p) + 1):
        model = model_of_order(windows, states, order, feedthrough)
        # Where only the sensors are noisy, the best filter is slower than any VARX model can show: try no gain too.
        starts = (_stable_start(model._replace(L=L), batches, noise_factor) for L in (model.L, 0 * model.L))
        fits[order] = min(starts, key=lambda fit: fit.deviance)
        if order - min(fits, key=lambda n: _bic(fits[n], batches, feedthrough)) >= TUNING.first_orders_without_gain:
            break
    return fits


def _fit_order(batches: Sequence[Batch], order: int, feedthrough: bool) -> Likelihood:
    """The better of two starts: the first model of that order, and that of one state less with a slow mode."""
    best = refine(_first_models(batches, range(order, order + 1), feedthrough)[order], batches, feedthrough)
    if order == 1:
        return best
    lower = _stable_start(reduce_order(best, batches, order - 1, feedthrough), batches, best.noise_factor)
    lower = refine(lower, batches, feedthrough, best.deviance)
    rival = _stable_start(_with_slow_mode(lower), batches, lower.noise_factor)
    return min(best, refine(rival, batches, feedthrough, best.deviance), key=lambda fit: fit.deviance)


def _choose_order(batches: Sequence[Batch], highest_order: int, feedthrough: bool) -> Likelihood:
    """Refine the first models from the lowest order up, for as long as BIC falls. Then try to do with fewer states."""

    def bic(fit: Likelihood) -> float:
        return _bic(fit, batches, feedthrough)

    def better_of(best: Likelihood, rival: Likelihood) -> Likelihood:
        nearly_exact = np.linalg.norm(best.noise_factor, 2) < TUNING.nearly_exact
        higher = len(rival.model.A) > len(best.model.A)
        target = bic(best) - TUNING.tenfold_gain * count_steps(batches) * (nearly_exact and higher)
        rival = refine(rival, batches, feedthrough, to_beat=rival.deviance - (bic(rival) - target))
        return rival if bic(rival) < target else best

    first = _first_models(batches, range(1, highest_order + 1), feedthrough)
    best = min(first.values(), key=bic)
    for order in first:
        if order - len(best.model.A) <= TUNING.orders_without_gain:
            best = better_of(best, first[order])
    if len(best.model.A) < highest_order:
        best = better_of(best, _stable_start(_with_slow_mode(best), batches, best.noise_factor))
    for order in range(len(best.model.A) - 1, 0, -1):
        if len(best.model.A) - order <= TUNING.orders_without_gain:
            reduced = reduce_order(best, batches, order, feedthrough)
            best = better_of(best, _stable_start(reduced, batches, best.noise_factor))
    return best


def _with_slow_mode(fit: Likelihood) -> InnovationModel:
    """The same model with one more state, which is slow, and which its zero nearly cancels.

    A filter that is slower than the VARX model is long leaves no trace in the first models, so it needs this start.
    """
    model = fit.model
    A = np.pad(model.A, (0, 1))
    A[-1, -1] = TUNING.slow_pole
    # The state has about unit variance, and it moves the filter's pole by half its distance from 1.
    size = np.sqrt((1 - TUNING.slow_pole) / len(model.C))
    B = np.pad(model.B, ((0, 1), (0, 0)))
    L = np.vstack([model.L, size * np.linalg.inv(fit.noise_factor).sum(axis=0)])
    C = np.column_stack([model.C, size / 2 * fit.noise_factor.sum(axis=1)])
    return InnovationModel(A, B, C, model.D, L, np.append(model.drift, 0), model.offset)


def _bic(fit: Likelihood, batches: Sequence[Batch], feedthrough: bool) -> float:
    """The deviance, plus a price for each parameter of the model and of the initial states' distribution."""
    (n, m), p = fit.model.B.shape, len(fit.model.C)
    of_model = n * (m + 2 * p) + m * p * feedthrough
    of_initial_states = sum(min(n * batch.y.shape[1], n * (n + 3) // 2) for batch in batches)
    return fit.deviance + np.log(count_steps(batches)) * of_model + 2 * of_initial_states


def _stable_start(model: InnovationModel, batches: Sequence[Batch], noise_factor: np.ndarray) -> Likelihood:
    return evaluate_likelihood(_with_poles_within(model, noise_factor, 1.0), batches, noise_factor)


def _conclude(fit: Likelihood, batches: list[Batch], scaling: Scaling, feedthrough: bool) -> Estimate:
    """In the units of the data, and with a filter that forgets its start even if the plant has no noise."""
    radius = 1 - 1 / max(len(batches[0].y), TUNING.least_memory)
    model = _with_poles_within(fit.model, fit.noise_factor, radius, TUNING.least_process_noise)
    noise_factor = scaling.y_spread[:, None] * fit.noise_factor
    bic = _bic(fit, batches, feedthrough)
    return Estimate(scaling.to_own_units(model), noise_factor @ noise_factor.T, bic, fit, batches, scaling, feedthrough)


def _with_poles_within(
    model: InnovationModel, noise_factor: np.ndarray, radius: float, process_noise: float = 0.0
) -> InnovationModel:
    """The Kalman filter that discounts old data. Poles of the predictor beyond `radius` are mirrored in that circle."""
    F, (p, n) = predictor_matrix(model), model.C.shape
    if spectral_radius(F) < radius and not process_noise:
        return model
    whitener = np.linalg.inv(noise_factor)
    size = float(np.linalg.norm(whitener @ model.C)) or 1.0
    W = max(process_noise * size, TUNING.dither) ** 2 * np.eye(n)
    try:
        gain, _ = kalman_gain(F / radius, whitener @ model.C / size, W, np.eye(p))
    except ValueError:
        # No output shows the mode that is too slow, so no gain can move it.
        return model._replace(A=model.A - F + F * min(1.0, radius / spectral_radius(F)))
    return model._replace(L=model.L + radius * gain @ whitener / size)
