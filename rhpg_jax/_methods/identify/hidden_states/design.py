"""From episodes to a model, its cost and their LQG controller."""

from typing import NamedTuple

import numpy as np

from rhpg_jax._controllers.lqg import lqg_controller
from rhpg_jax._identification.estimate import Estimate, estimate_model, predicted_states
from rhpg_jax._lti.lqg import InnovationModel, Integral, Regulator, design_regulator, kalman_gain
from rhpg_jax._methods.identify.hidden_states.cost import CostFit, Predicted, fit_cost
from rhpg_jax._methods.identify.hidden_states.episodes import Episode
from rhpg_jax._methods.identify.hidden_states.loop import as_compensator
from rhpg_jax._methods.identify.hidden_states.tuning import TUNING
from rhpg_jax._protocols.oracle import Compensator


class Fitted(NamedTuple):
    """All that the episodes say of the plant."""

    estimate: Estimate
    cost: CostFit
    starts: np.ndarray  # (episodes, n) the initial states

    @property
    def start_covariance(self) -> np.ndarray:
        return np.atleast_2d(np.cov(self.starts.T, bias=True))


class Optimum(NamedTuple):
    """An LQG controller, and the model for which it is optimal."""

    model: InnovationModel
    innovation_covariance: np.ndarray
    regulator: Regulator
    law: Compensator


def fit_plant(episodes: list[Episode], order: int | None, max_order: int) -> Fitted:
    """Raises `ValueError` if the episodes are too few or too short."""
    experiments = [(episode.u, episode.y) for episode in episodes]
    estimate = estimate_model(experiments, order or "auto", highest_order=max_order)
    # A shorter episode does not tell its initial state.
    long_enough = [episode for episode in episodes if episode.y.size > 2 * estimate.order]
    predicted = [Predicted(*pair) for pair in predicted_states(estimate, [(u, y) for u, y, _ in long_enough])]
    return Fitted(estimate, fit_cost(long_enough, predicted), np.array([seen.states[0] for seen in predicted]))


def design_lqg(model: InnovationModel, fitted: Fitted, integral: Integral, noisy: bool) -> Optimum:
    """For the fitted model, or for another plausible one. Raises `ValueError` if it has no LQG controller."""
    model, innovations = with_fictitious_noise(
        model, fitted.estimate.innovation_covariance, fitted.start_covariance, noisy
    )
    regulator = design_regulator(model, fitted.cost.weight, integral)
    return Optimum(model, innovations, regulator, as_compensator(lqg_controller(model, regulator)))


def with_fictitious_noise(
    model: InnovationModel, innovations: np.ndarray, start_covariance: np.ndarray, noisy: bool
) -> tuple[InnovationModel, np.ndarray]:
    """The model and its innovations' covariance, with noise added in proportion to the initial states.

    With little or no noise, the fitted filter is tuned to rounding or to a slight nonlinearity. Its gain may then be
    huge, or tiny, and either mishandles the start of an episode, where the state is not known.
    """
    process, sensor = TUNING.fictitious_noise if noisy else TUNING.fictitious_noise_alone
    cross = model.L @ innovations
    W = cross @ model.L.T + process**2 * start_covariance
    V = innovations + sensor**2 * np.diag(np.diag(model.C @ start_covariance @ model.C.T))
    L, innovations = kalman_gain(model.A, model.C, W, V, cross)
    return model._replace(L=L), innovations
