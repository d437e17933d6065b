"""The status of `Identify(order=...)`, from the round that was played under its final controller.

The controller is judged on the best model of all the steps, of whatever order. So an order that is too low shows.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from rhpg_jax._identification.estimate import plausible_models
from rhpg_jax._lti.lqg import InnovationModel, Integral
from rhpg_jax._methods.identify.hidden_states.cost import CostFit
from rhpg_jax._methods.identify.hidden_states.design import Fitted, design_lqg, fit_plant
from rhpg_jax._methods.identify.hidden_states.episodes import Episode, Record, Round, read_episodes
from rhpg_jax._methods.identify.hidden_states.loop import close_loop, is_stable, mean_cost
from rhpg_jax._methods.identify.hidden_states.plan import HiddenStatesPlan, highest_order
from rhpg_jax._methods.identify.hidden_states.tuning import TUNING
from rhpg_jax._protocols.oracle import Compensator
from rhpg_jax._status import Status


class Evidence(NamedTuple):
    """The defaults stand where no model could be fitted."""

    strayed: float  # the share of the validation's episodes that left the range
    ended_early: float  # the share that the plant ended
    is_concave: bool = False  # the fitted cost has no minimum
    cost_fades: bool = False
    has_optimum: bool = True  # the model has an LQG controller
    unexplained_cost_grows: bool = False
    stable_share: float = 0.0  # of the plausible models
    excess_cost: float = np.inf  # as a share of the optimum's
    order_is_too_low: bool = False

    @property
    def held(self) -> bool:
        """Whether the controller held the real plant in the validation."""
        return self.strayed + self.ended_early <= 1 - TUNING.validated_share

    @property
    def robust(self) -> bool:
        return self.stable_share >= TUNING.stable_share

    @property
    def stabilizes(self) -> bool:
        return self.held and self.robust and not self.unexplained_cost_grows


def judge(
    plan: HiddenStatesPlan, record: Record, round: Round, law: Compensator, integral: Integral, tolerance: float
) -> tuple[Status, Evidence]:
    """The status, and what it rests on."""
    played = max(int(record.round_episodes), 1)
    evidence = Evidence(int(record.strayed) / played, int(record.ended_early) / played)
    episodes = read_episodes(record, int(round.first_row), plan.problem.n)
    with contextlib.suppress(ValueError):  # too few usable steps
        fitted = fit_plant(episodes, None, max(plan.max_order, highest_order(plan.problem)))
        models = plausible_models(fitted.estimate, TUNING.plausible_models, np.random.default_rng(0))
        sigma = np.asarray(round.sigma, float) * TUNING.comparison_sigma
        excess = excess_costs(fitted, models[: TUNING.compared_models], law, integral, sigma, plan.problem.noisy)
        evidence = evidence._replace(
            is_concave=fitted.cost.is_concave,
            cost_fades=fitted.cost.fades,
            has_optimum=bool(excess),
            unexplained_cost_grows=has_unseen_growth(fitted.cost, episodes),
            stable_share=float(np.mean([is_stable(close_loop(model, law)) for model in models])),
            excess_cost=float(np.median(excess)) if excess else np.inf,
            order_is_too_low=fitted.estimate.order > plan.max_order,
        )
    return status_of(evidence, tolerance), evidence


def status_of(evidence: Evidence, tolerance: float) -> Status:
    """Causes come before their symptoms."""
    if evidence.cost_fades:
        return Status.NOT_QUADRATIC
    if evidence.unexplained_cost_grows:
        return Status.HIDDEN_MODE
    if evidence.is_concave:
        return Status.NOT_CONVEX
    if evidence.stabilizes and evidence.excess_cost <= tolerance:
        return Status.OK
    if not evidence.has_optimum:
        return Status.NOT_STABILIZABLE
    if evidence.order_is_too_low:
        return Status.HIDDEN_STATE
    if not evidence.held:
        return Status.ENDED_EARLY if evidence.ended_early > evidence.strayed else Status.UNSTABLE
    return Status.INACCURATE if evidence.robust else Status.NOT_ROBUST


def excess_costs(
    fitted: Fitted, models: list[InnovationModel], law: Compensator, integral: Integral, sigma: np.ndarray, noisy: bool
) -> list[float]:
    """What the law costs above the optimum, as a share of it, on each of the models that has an optimum."""
    excess = []
    for plausible in models:
        with contextlib.suppress(ValueError):
            model, innovations, _, optimal_law = design_lqg(plausible, fitted, integral, noisy)
            loops = close_loop(model, optimal_law), close_loop(model, law)
            best, own = (mean_cost(loop, fitted.cost.weight, integral.weight, innovations, sigma) for loop in loops)
            if 0 < best < np.inf:
                excess.append(own / best - 1)
    return excess


def has_unseen_growth(cost: CostFit, episodes: list[Episode]) -> bool:
    """Whether the unexplained cost grows while no output does, as under an unstable mode that no output shows."""
    outputs = [[episode.y[:, index] for episode in episodes] for index in range(episodes[0].y.shape[1])]
    return grows_along_episodes(cost.residuals, cost.spread) and not any(grows_along_episodes(y, 0) for y in outputs)


def grows_along_episodes(signals: list[np.ndarray], scale: float) -> bool:
    """Whether the long episodes vary far more in their last quarter than in their second, and notably beside `scale`.

    The first quarter is left to the transients.
    """
    shortest = max(max(map(len, signals), default=0) // 2, TUNING.shortest_length)
    quarters = [np.array_split(one, 4) for one in signals if len(one) >= shortest]
    if not quarters:
        return False
    early, late = (np.median([parts[index].std() for parts in quarters]) for index in (1, 3))
    return bool(late > max(TUNING.unexplained_growth * early, TUNING.unexplained_share * scale))
