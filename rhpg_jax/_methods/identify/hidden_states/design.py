"""From episodes to a model, its cost and their LQG controller."""

from typing import NamedTuple

import numpy as np

from rhpg_jax._controllers.lqg import lqg_controller
from rhpg_jax._identification.estimate import Estimate, estimate_model, predicted_states
from rhpg_jax._lti.lqg import InnovationModel, Integral, Regulator, design_regulator
from rhpg_jax._methods.identify.hidden_states.cost import CostFit, Predicted, fit_cost
from rhpg_jax._methods.identify.hidden_states.episodes import Episode
from rhpg_jax._methods.identify.hidden_states.loop import Loop, as_compensator, close_loop


class Fitted(NamedTuple):
    """All that the episodes say of the plant."""

    estimate: Estimate
    cost: CostFit
    starts: np.ndarray  # (episodes, n) the initial states


def fit_plant(episodes: list[Episode], order: int | None, max_order: int) -> Fitted:
    """Raises `ValueError` if the episodes are too few or too short."""
    experiments = [(episode.u, episode.y) for episode in episodes]
    estimate = estimate_model(experiments, order or "auto", highest_order=max_order)
    # A shorter episode does not tell its initial state.
    long_enough = [episode for episode in episodes if episode.y.size > 2 * estimate.order]
    predicted = [Predicted(*pair) for pair in predicted_states(estimate, [(u, y) for u, y, _ in long_enough])]
    return Fitted(estimate, fit_cost(long_enough, predicted), np.array([seen.states[0] for seen in predicted]))


def optimal_loop(model: InnovationModel, weight: np.ndarray, integral: Integral) -> tuple[Regulator, Loop]:
    """The LQG regulator, and the model under it. Raises `ValueError` if there is none."""
    regulator = design_regulator(model, weight, integral)
    return regulator, close_loop(model, as_compensator(lqg_controller(model, regulator)))
