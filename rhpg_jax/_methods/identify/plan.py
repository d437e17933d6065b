"""All that `Identify` decides from the description of a problem, before it plays."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._lti.model import Model
from rhpg_jax._lti.riccati import stabilizing_solution
from rhpg_jax._methods.common import tolerances
from rhpg_jax._methods.identify.tuning import TUNING
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.method import Plan


@dataclasses.dataclass(frozen=True, kw_only=True)
class IdentifyPlan(Plan):
    """The regressors are z = (1, x, u) about a centre. The 1 is there only if the problem is `affine`."""

    unknowns: int  # of the cost and of one row of the dynamics, and one to spare
    first_round: int  # steps
    default_steps: int
    default_tolerance: float

    batch_episodes: int
    shortest_episode: int
    longest_episode: int
    first_sigma: float
    reach: float  # in units of the states' first scatter

    riccati: Callable[[Model], tuple[Array, Array]]  # -> the cost matrix P, and a status

    @property
    def states(self) -> int:
        return self.problem.n - self.problem.affine

    @property
    def regressors(self) -> int:
        return self.problem.n + self.problem.m

    @property
    def cost_terms(self) -> int:
        return _products(self.regressors)

    @property
    def shortest_check(self) -> int:
        """Steps of an episode of the stability check."""
        return min(TUNING.shortest_check + self.problem.n // 2, self.problem.max_steps)

    @property
    def fewest_steps(self) -> int:
        return self.unknowns + self.problem.check_episodes * self.shortest_check

    def check_steps(self, budget: Array) -> Array:
        """The length of an episode of the stability check, which is paid for from the same budget."""
        share = budget // (TUNING.check_share * max(self.problem.check_episodes, 1))
        return jnp.clip(share, self.shortest_check, self.problem.check_steps)

    def learning_steps(self, budget: Array) -> Array:
        return budget - self.problem.check_episodes * self.check_steps(budget)


def make_plan(problem: Description, rollout: int | None) -> IdentifyPlan:
    """For a `problem` that already has its feedforward."""
    if problem.n - problem.affine + problem.m > TUNING.largest_fitted_cost:
        raise ValueError(
            f"Identify handles n + m up to {TUNING.largest_fitted_cost}: use TwoPoint or OnePoint for this plant."
        )
    shortest = 2 if problem.on_host else 1  # plain Python may not tell the state after an episode's last step
    longest = min(rollout or _default_rollout(problem), problem.max_steps)
    if longest < shortest:
        raise ValueError("Identify needs episodes of at least 2 steps here: the policy is not shown the last state.")
    cost_terms = _products(problem.n + problem.m)
    unknowns = cost_terms + problem.n + problem.m + 1
    batch_steps = max(2 * cost_terms, 0 if problem.exact else TUNING.batch_steps)
    episodes = 1 if problem.on_host else max(TUNING.batch_episodes, batch_steps // longest)
    return IdentifyPlan(
        problem=problem,
        open_horizon=True,
        max_stages=1,
        gives_error=True,
        has_budget=True,
        numbers_per_run=4 * unknowns * (episodes * longest + unknowns + TUNING.error_directions),
        unknowns=unknowns,
        first_round=unknowns * (1 if problem.exact else TUNING.round_growth),
        default_steps=_default_steps(problem, unknowns),
        default_tolerance=_default_tolerance(problem),
        batch_episodes=episodes,
        shortest_episode=shortest,
        longest_episode=longest,
        first_sigma=TUNING.first_linear_sigma if problem.linear else TUNING.first_sigma,
        reach=TUNING.linear_reach if problem.linear else TUNING.reach,
        riccati=stabilizing_solution,
    )


def _products(size: int) -> int:
    return size * (size + 1) // 2


def _default_rollout(problem: Description) -> int:
    if problem.on_host:
        return TUNING.long_rollout
    if problem.exact:
        return TUNING.exact_rollout
    return max(TUNING.short_rollout, min(2 * problem.n, TUNING.long_rollout))


def _default_steps(problem: Description, unknowns: int) -> int:
    if problem.noisy:
        return TUNING.noisy_steps * unknowns
    if problem.exact and not problem.check_episodes:
        return TUNING.exact_steps * unknowns
    return TUNING.simulator_steps * unknowns


def _default_tolerance(problem: Description) -> float:
    if problem.exact:
        return TUNING.exact_float64_tolerance if problem.dtype == np.float64 else tolerances.EXACT_TOLERANCE
    return tolerances.NOISY_TOLERANCE if problem.noisy else tolerances.SIMULATOR_TOLERANCE
