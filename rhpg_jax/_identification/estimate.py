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
from rhpg_jax._identification.likelihood import Likelihood, evaluate_likelihood, predictor_matrix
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
        fit = _choose_order(_first_models(batches, range(1, highest_order + 1), feedthrough), batches, feedthrough)
    else:
        fit = refine(_first_models(batches, range(order, order + 1), feedthrough)[order], batches, feedthrough)
    model, covariance = _with_usable_filter(fit, len(batches[0].y))
    covariance = covariance * np.outer(scaling.y_spread, scaling.y_spread)
    bic = fit.deviance + _penalty(len(model.A), batches, feedthrough)
    return Estimate(scaling.to_own_units(model), covariance, bic, fit, batches, scaling, feedthrough)


def plausible_models(estimate: Estimate, count: int, rng: np.random.Generator) -> list[InnovationModel]:
    """Draws from the normal distribution of the estimate's errors. Their predictors need not be stable."""
    factor = error_factor(estimate.fit, estimate.batches, estimate.feedthrough)
    changes = rng.standard_normal((count, factor.shape[1])) @ factor.T
    models = (changed_model(estimate.fit, change, estimate.feedthrough) for change in changes)
    return [estimate.scaling.to_own_units(model) for model in models]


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
        fits[order] = _stable_start(model_of_order(windows, states, order, feedthrough), batches, noise_factor)
    return fits


def _choose_order(first: dict[int, Likelihood], batches: Sequence[Batch], feedthrough: bool) -> Likelihood:
    """Refine the best of the first models, then higher orders for as long as BIC falls, and then lower ones."""

    def bic(fit: Likelihood) -> float:
        return fit.deviance + _penalty(len(fit.model.A), batches, feedthrough)

    def better_of(best: Likelihood, rival: Likelihood) -> Likelihood:
        to_beat = bic(best) - _penalty(len(rival.model.A), batches, feedthrough)
        return min(best, refine(rival, batches, feedthrough, to_beat), key=bic)

    best = refine(min(first.values(), key=bic), batches, feedthrough)
    start = len(best.model.A)
    for order in range(start + 1, max(first) + 1):
        if order - len(best.model.A) <= TUNING.orders_without_gain:
            best = better_of(best, first[order])
    for order in range(len(best.model.A) - 1, 0, -1):
        if len(best.model.A) - order <= TUNING.orders_without_gain:
            reduced = _stable_start(reduce_order(best, batches, order, feedthrough), batches, best.noise_factor)
            best = better_of(best, min(reduced, first[order], key=bic))
    return best


def _penalty(n: int, batches: Sequence[Batch], feedthrough: bool) -> float:
    """BIC's price for the parameters of a model of order n, with those of the initial states."""
    m, p = batches[0].u.shape[-1], batches[0].y.shape[-1]
    of_model = n * (m + 2 * p) + m * p * feedthrough
    of_initial_states = sum(min(n * batch.y.shape[1], n * (n + 3) // 2) for batch in batches)
    return np.log(count_steps(batches)) * of_model + 2 * of_initial_states


def _stable_start(model: InnovationModel, batches: Sequence[Batch], noise_factor: np.ndarray) -> Likelihood:
    return evaluate_likelihood(_with_poles_within(model, noise_factor, 1.0), batches, noise_factor)


def _with_usable_filter(fit: Likelihood, longest: int) -> tuple[InnovationModel, np.ndarray]:
    """The model with a filter that forgets its start, even if there is no noise; and its innovations' covariance."""
    radius = 1 - 1 / max(longest, TUNING.least_memory)
    model = _with_poles_within(fit.model, fit.noise_factor, radius, TUNING.least_process_noise)
    return model, fit.noise_factor @ fit.noise_factor.T


def _with_poles_within(
    model: InnovationModel, noise_factor: np.ndarray, radius: float, process_noise: float = 0.0
) -> InnovationModel:
    """The Kalman filter that discounts old data. Poles of the predictor beyond `radius` are mirrored in that circle."""
    F, (p, n) = predictor_matrix(model), model.C.shape
    if spectral_radius(F) < radius and not process_noise:
        return model
    whitener = np.linalg.inv(noise_factor)
    size = np.linalg.norm(whitener @ model.C)
    W = max(process_noise * size, TUNING.dither) ** 2 * np.eye(n)
    gain, _ = kalman_gain(F / radius, whitener @ model.C / size, W, np.eye(p))
    return model._replace(L=model.L + radius * gain @ whitener / size)
