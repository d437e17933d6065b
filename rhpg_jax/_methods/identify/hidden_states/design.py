"""From episodes to a model, its cost and their LQG controller."""

from typing import NamedTuple

import numpy as np

from rhpg_jax._controllers.lqg import lqg_controller
from rhpg_jax._identification.estimate import Estimate, estimate_model, predicted_states
from rhpg_jax._lti.lqg import InnovationModel, Integral, Regulator, design_regulator, kalman_gain
from rhpg_jax._methods.identify.hidden_states.cost import CostFit, Predicted, fit_cost, tells_only_totals
from rhpg_jax._methods.identify.hidden_states.episodes import Episode
from rhpg_jax._methods.identify.hidden_states.loop import as_compensator
from rhpg_jax._methods.identify.hidden_states.tuning import TUNING
from rhpg_jax._protocols.oracle import Compensator


class Fitted(NamedTuple):
    """All that the episodes say of the plant."""

    estimate: Estimate
    cost: CostFit
    starts: np.ndarray  # (episodes, n) the initial states
    state_covariance: np.ndarray  # (n, n) over all steps


class Optimum(NamedTuple):
    """An LQG controller, and the model for which it is optimal."""

    model: InnovationModel
    innovation_covariance: np.ndarray
    regulator: Regulator
    law: Compensator


def fit_plant(episodes: list[Episode], order: int | None, max_order: int) -> Fitted:
    """Raises `ValueError` if the episodes are too few or too short."""
    settled = without_start_up(episodes)
    estimate = estimate_model([(u, y) for u, y, _ in settled], order or "auto", highest_order=max_order)
    from_start, after_start_up = _predict(estimate, episodes), _predict(estimate, settled)
    cost = fit_cost(*(from_start if tells_only_totals(episodes) else after_start_up))
    starts = np.array([seen.states[0] for seen in from_start[1]])
    states = np.vstack([seen.states for seen in after_start_up[1]])
    return Fitted(estimate, cost, starts, np.atleast_2d(np.cov(states.T)))


def without_start_up(episodes: list[Episode]) -> list[Episode]:
    """A reset may fill a delay line in a way that no input could, and the first steps then fit no model of the rest.

    All lose as many steps as the episode of a typical step can spare: one start that stayed would need its own states.
    """
    if not episodes:
        return []
    lengths = [len(episode.u) for episode in episodes]
    typical = int(np.median(np.repeat(lengths, lengths)))
    cut = int(np.clip((typical - TUNING.shortest_length) // 2, 0, TUNING.start_up_steps))
    return [Episode(*(rows[cut:] for rows in episode)) for episode in episodes if len(episode.u) > cut]


def _predict(estimate: Estimate, episodes: list[Episode]) -> tuple[list[Episode], list[Predicted]]:
    """The episodes that are long enough to tell their initial state, and the states along them."""
    kept = [episode for episode in episodes if episode.y.size > 2 * estimate.order]
    return kept, [Predicted(*pair) for pair in predicted_states(estimate, [(u, y) for u, y, _ in kept])]


def design_lqg(model: InnovationModel, fitted: Fitted, integral: Integral, noisy: bool) -> Optimum:
    """For the fitted model, or for another plausible one. Raises `ValueError` if it has no LQG controller."""
    innovations = fitted.estimate.innovation_covariance
    model, innovations = with_fictitious_noise(model, innovations, *fictitious_noise(model, fitted, noisy))
    regulator = design_regulator(model, fitted.cost.weight, integral)
    return Optimum(model, innovations, regulator, as_compensator(lqg_controller(model, regulator)))


def fictitious_noise(model: InnovationModel, fitted: Fitted, noisy: bool) -> tuple[np.ndarray, np.ndarray]:
    """The covariances (n, n) and (p, p) of a noise on the states and on the outputs that the filter should allow for.

    With little or no noise, the fitted filter is tuned to rounding or to a slight nonlinearity. Its gain may then be
    huge, or tiny, and either mishandles the start of an episode, where the state is not known.
    """
    process, sensor = TUNING.fictitious_noise if noisy else TUNING.fictitious_noise_alone
    output_variances = np.diag(model.C @ fitted.state_covariance @ model.C.T)
    W, V = process**2 * fitted.state_covariance, sensor**2 * np.diag(output_variances)
    if noisy or len(fitted.starts) < 2:
        return W, V
    # Only its start disturbs this plant, and a noise that is spread like the starts costs the same.
    of_starts = np.atleast_2d(np.cov(fitted.starts.T))
    share = np.max(np.diag(model.C @ of_starts @ model.C.T) / output_variances)
    return (W + of_starts / share, V) if share > 0 else (W, V)


def with_fictitious_noise(
    model: InnovationModel, innovations: np.ndarray, W: np.ndarray, V: np.ndarray
) -> tuple[InnovationModel, np.ndarray]:
    """The model and its innovations' covariance, with that noise added to what was fitted."""
    cross = model.L @ innovations
    L, innovations = kalman_gain(model.A, model.C, cross @ model.L.T + W, innovations + V, cross)
    return model._replace(L=L), innovations
