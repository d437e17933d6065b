"""All that `Identify` decides from the description of a problem, before it plays."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._lti.game import saddle_solution
from rhpg_jax._lti.model import Model
from rhpg_jax._lti.riccati import stabilizing_solution
from rhpg_jax._methods.common import tolerances
from rhpg_jax._methods.identify.quadratic import count_products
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

    shortest_episode: int
    usual_episode: int  # the longest, but for those that keep near the equilibrium
    longest_episode: int
    batch_episodes: int
    batch_steps: int  # the most that they take together
    first_sigma: float
    reach: float  # in units of the states' first scatter

    riccati: Callable[[Model, int], tuple[Array, Array]]  # (model, maximizers) -> the cost matrix P, and a status
    discount: float  # of the state at each step, should a mode lie on the unit circle; 0 for none
    fits_cost: bool
    weight_of_function: bytes | None = None  # W in float64, if the cost was given as a function
    localises: bool  # the last round may keep near the equilibrium
    doubts_state: bool  # what is observed may be noisy, or not the whole state; see `instruments`

    @property
    def states(self) -> int:
        return self.problem.n - self.problem.affine

    @property
    def regressors(self) -> int:
        return self.problem.n + self.problem.m

    @property
    def cost_terms(self) -> int:
        return count_products(self.regressors)

    @property
    def may_use_instruments(self) -> bool:
        """For the gain. Without noise they serve only to test for a hidden state."""
        return self.doubts_state and self.problem.noisy

    @property
    def instruments_products(self) -> bool:
        return self.may_use_instruments and self.states + self.problem.m <= TUNING.largest_instrumented_products

    @property
    def input_lags(self) -> int:
        return min(TUNING.input_lags, self.usual_episode - 1)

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


def make_plan(
    problem: Description, rollout: int | None = None, *, fits_cost: bool = True, follows_gain: bool = True
) -> IdentifyPlan:
    """For a `problem` that already has its feedforward. `follows_gain` says that episodes use the newest gain."""
    regressors = problem.n + problem.m
    if fits_cost and regressors - problem.affine > TUNING.largest_fitted_cost:
        raise ValueError(
            f"Identify fits the cost for n + m up to {TUNING.largest_fitted_cost}. If you know the cost, give it as "
            "cost=(Q, R); otherwise use TwoPoint or OnePoint for this plant."
        )
    unknowns = fits_cost * count_products(regressors) + regressors + 1
    first_round = unknowns * (1 if problem.exact else TUNING.round_growth)
    localises = follows_gain and not (problem.linear or problem.noisy)
    room = max(TUNING.short_rollout, TUNING.most_batch_numbers // (2 * unknowns * regressors))
    shortest, usual, longest = _episode_lengths(problem, rollout, localises, room)
    episodes = max(2 * unknowns, TUNING.fewest_batch_steps // longest)
    one_round = TUNING.round_growth * unknowns + TUNING.fewest_batch_steps  # so that no batch is left a few steps
    batch_steps = min(episodes * longest, max(TUNING.batch_rows, one_round, longest))
    # A linear plant shows its whole state, and a window of outputs stands for one: its fit is the best predictor.
    doubts_state = usual > shortest and (problem.window == 1 or (problem.window == 0 and not problem.linear))
    return IdentifyPlan(
        problem=problem,
        open_horizon=True,
        max_stages=1,
        gives_error=True,
        has_budget=True,
        numbers_per_run=4 * unknowns * (episodes * longest + unknowns * TUNING.error_directions),
        unknowns=unknowns,
        first_round=first_round,
        default_steps=_default_steps(problem, unknowns, first_round),
        default_tolerance=_default_tolerance(problem),
        shortest_episode=shortest,
        usual_episode=usual,
        longest_episode=longest,
        batch_episodes=episodes,
        batch_steps=batch_steps,
        first_sigma=TUNING.first_linear_sigma if problem.linear else TUNING.first_sigma,
        reach=TUNING.linear_reach if problem.linear else TUNING.reach,
        riccati=saddle_solution if problem.maximizers else _minimum,
        discount=_discount(problem),
        fits_cost=fits_cost,
        localises=localises,
        doubts_state=doubts_state and not problem.exact,
    )


def _minimum(model: Model, maximizers: int) -> tuple[Array, Array]:
    return stabilizing_solution(model)


def _discount(problem: Description) -> float:
    """Under noise, the errors of a fit are far larger than this."""
    if problem.linear or problem.noisy or problem.maximizers:
        return 0.0
    return min(TUNING.discount, TUNING.discount_over_an_episode / problem.max_steps)


def _episode_lengths(problem: Description, rollout: int | None, localises: bool, room: int) -> tuple[int, int, int]:
    """The shortest, the usual and the longest. By default none is longer than a batch has `room` for."""
    shortest = 2 if problem.on_host else 1  # plain Python may not tell the state after an episode's last step
    usual = min(rollout or min(_default_rollout(problem), room), problem.max_steps)
    if usual < shortest:
        raise ValueError("Identify needs episodes of at least 2 steps here: the policy is not shown the last state.")
    longest = min(TUNING.local_rollout, room, problem.max_steps) if localises and rollout is None else usual
    return shortest, usual, longest


def _default_rollout(problem: Description) -> int:
    if problem.on_host:
        return TUNING.long_rollout
    if problem.exact:
        return TUNING.exact_rollout
    return max(TUNING.short_rollout, min(2 * problem.n, TUNING.long_rollout))


def _default_steps(problem: Description, unknowns: int, first_round: int) -> int:
    if problem.noisy:
        return TUNING.noisy_steps * unknowns
    if problem.exact and not problem.check_episodes:
        return TUNING.exact_steps * unknowns
    two_rounds_and_check = -(-2 * first_round * TUNING.check_share // (TUNING.check_share - 1))
    return min(TUNING.simulator_steps * unknowns, max(TUNING.most_simulator_steps, two_rounds_and_check))


def _default_tolerance(problem: Description) -> float:
    if problem.exact:
        return TUNING.exact_float64_tolerance if problem.dtype == np.float64 else tolerances.EXACT_TOLERANCE
    return tolerances.NOISY_TOLERANCE if problem.noisy else tolerances.SIMULATOR_TOLERANCE
