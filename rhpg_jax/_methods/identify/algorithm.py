"""Certainty equivalence: fit the plant and its cost to recorded steps, and control the fit.

until the steps are spent:
    play episodes with random inputs, under the newest gain, until the data have tripled    episodes.py
    fit the dynamics and the cost, solve their Riccati equation, and find the gain's error  estimate.py
    choose the next phase, and how to play in it                                            phases.py, experiment.py
judge the last gain                                                                         status_rules.py
"""

from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._core import checks
from rhpg_jax._core.pytree import frozen, is_traced, select
from rhpg_jax._core.types import AnyArray, Numbers
from rhpg_jax._methods.common import settings
from rhpg_jax._methods.identify import experiment as rules
from rhpg_jax._methods.identify.data import Data
from rhpg_jax._methods.identify.episodes import Counts, play_until
from rhpg_jax._methods.identify.estimate import Estimate, estimate
from rhpg_jax._methods.identify.experiment import Experiment, round_goal
from rhpg_jax._methods.identify.phases import Outcome, Phase, next_phase, starts_over
from rhpg_jax._methods.identify.plan import IdentifyPlan, make_plan
from rhpg_jax._methods.identify.status_rules import has_gain, status_of
from rhpg_jax._methods.identify.tuning import TUNING
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.method import Conclusion, Method, Report, Stage, Start
from rhpg_jax._protocols.oracle import PERTURBATIONS, SIDE_QUERIES
from rhpg_jax._status import Status, first_fault


class State(NamedTuple):
    """Between two rounds."""

    phase: Array
    experiment: Experiment
    data: Data
    counts: Counts
    gain: Array  # (m, n) the newest that a fit gave
    error: Array  # (m, n)


@frozen
class Identify(Method[IdentifyPlan, None, State]):
    """Certainty equivalence, as analysed by Mania, Tu and Recht (2019). It sees states and each step's cost.

        x' = Ax + Bu + c  and  cost = (x, u, 1)' W (x, u, 1)  by least squares;  K from their Riccati equation

    It plays short episodes under its newest gain, and fits again each time that its data have tripled. It needs no
    stabilising start, and is never shown the model.

    Args:
        steps: the most simulated steps, with those of the stability check. By default d + n + m + 1, with d the
            number of the cost's unknowns, times 3 for an `LQR`, 30 for a simulator, and 1,000 under noise.
        sigma: the scale of the random inputs, a number or (m,). By default they cost as much as the states do.
        fixed_gain: (m, n) to play under, rather than the newest gain: one known to be safe, or zeros for a stable
            plant, whose larger states then give a better fit.
        rollout: the most steps of an episode; by default 3 to 32. Raise it if x0 hardly varies, or a start is costly.
        tolerance: the relative error that a run with status OK may have. By default 1e-6 for an `LQR` (1e-4 in
            float32), 0.01 for a simulator, and 0.05 under noise.
        order: "auto" or the number of states, for a plant whose observations are not its whole state. It then fits
            the hidden states too, and `result.controller` is the LQG controller.

    >>> import jax, rhpg_jax as rhpg
    >>> result = rhpg.solve(rhpg.LQR(5, 0.33, 1, 1), rhpg.Identify(steps=18), jax.random.key(0))
    >>> print(f"{result.K[0, 0]:.3f} from {result.simulated_steps:.0f} steps")
    14.548 from 18 steps
    """

    steps: AnyArray | None
    sigma: AnyArray | None
    fixed_gain: AnyArray | None
    rollout: int | None
    tolerance: AnyArray | None
    order: int | Literal["auto"] | None
    _static = ("rollout", "order")
    sees = "states"

    def __init__(
        self,
        steps: Numbers | None = None,
        sigma: Numbers | None = None,
        *,
        fixed_gain: Numbers | None = None,
        rollout: int | None = None,
        tolerance: Numbers | None = None,
        order: int | Literal["auto"] | None = None,
    ) -> None:
        self._set(
            steps=None if steps is None else checks.counts("steps", steps),
            sigma=settings.checked_sigma(sigma),
            fixed_gain=None if fixed_gain is None else checks.real_array("fixed_gain", fixed_gain),
            rollout=None if rollout is None else checks.static_count("rollout", rollout),
            tolerance=None if tolerance is None else checks.positive("tolerance", tolerance),
            order=_checked_order(order),
        )

    def _step(self, state: State, stage: Stage[IdentifyPlan]) -> tuple[State, Report]:
        """One round."""
        plan, dtype, before = stage.plan, stage.problem.dtype, state.counts
        budget = plan.learning_steps(self._budget(plan))
        goal = round_goal(plan, before.steps, budget)

        data, counts = play_until(goal, stage, state.experiment, state.data, before)
        key = stage.stream.channel(PERTURBATIONS + SIDE_QUERIES).key()
        found = estimate(plan, data, counts, self._tolerance(plan), key)
        gain = jnp.where(has_gain(found.evidence), found.gain, state.gain)
        state = self._prepare_round(
            plan, State(state.phase, state.experiment, data, counts, gain, found.error), found, before
        )

        is_last = goal == budget
        status = first_fault(
            (counts.broken, Status.NON_FINITE_COST), (is_last, status_of(plan.problem, found.evidence))
        )
        progress = jnp.where(is_last, 1, goal.astype(dtype) / budget.astype(dtype))
        steps = (counts.steps - before.steps).astype(dtype)
        return state, Report(gain, counts.episodes - before.episodes, status, progress, steps)

    def _prepare_round(self, plan: IdentifyPlan, state: State, found: Estimate, before: Counts) -> State:
        """The next round's phase and experiment."""
        played, data, n, evidence = state.experiment, state.data, plan.states, found.evidence
        mean, units = data.mean_and_scatter(plan)
        is_scaling = state.phase == Phase.SCALING.value
        scatter = jnp.where(is_scaling, units[:n], played.scatter)
        sigma = rules.next_sigma(played.sigma, rules.balanced_sigma(found.design, found.residual, scatter))
        sigma = jnp.where(
            evidence.dynamics_determined & evidence.cost_determined & (self.sigma is None), sigma, played.sigma
        )
        usable, episodes = state.counts.usable_steps - before.usable_steps, state.counts.episodes - before.episodes
        lasted = usable.astype(sigma.dtype) >= TUNING.lasting_share * (played.length * episodes).astype(sigma.dtype)
        experiment = Experiment(
            gain=state.gain if self.fixed_gain is None else played.gain,
            sigma=sigma,
            length=rules.next_length(plan, played.length, lasted & has_gain(evidence) & ~data.only_totals()),
            scatter=scatter,
            reach=jnp.where(is_scaling, rules.reach_around(plan, data.centre + mean[:n], scatter), played.reach),
        )
        outcome = Outcome(state.phase, has_gain(evidence), (TUNING.sigma_excess * sigma < played.sigma).any())
        data = select(starts_over(outcome), Data.empty(plan, data.centre), data)
        return state._replace(phase=next_phase(outcome), experiment=experiment, data=data)

    def _begin(self, memory: None, stage: Stage[IdentifyPlan]) -> tuple[State, Report]:
        plan, problem = stage.plan, stage.problem
        sigma = jnp.full(problem.m, plan.first_sigma if self.sigma is None else self.sigma, problem.dtype)
        experiment = Experiment.first(plan, settings.first_gain(self.fixed_gain, problem), sigma)
        data, gain = Data.empty(plan, jnp.zeros(plan.states, problem.dtype)), jnp.zeros_like(experiment.gain)
        state = State(jnp.int32(Phase.SCALING.value), experiment, data, Counts.none(), gain, gain + jnp.inf)
        return state, Report(gain, queries=jnp.int32(0), status=jnp.int32(0), progress=jnp.zeros(()))

    def _finish(self, memory: None, state: State, stage: Stage[IdentifyPlan]) -> tuple[None, Conclusion]:
        return None, Conclusion(last=True, error=state.error)

    def _plan(self, problem: Description, horizon: int | None) -> IdentifyPlan:
        problem = problem.with_feedforward()
        settings.check_no_horizon(self, horizon, "it solves for the infinite horizon")
        settings.check_sigma_fits(self.sigma, problem)
        settings.check_gain_fits(self.fixed_gain, problem, "fixed_gain")
        plan = make_plan(problem, self.rollout)
        if self.steps is not None and not is_traced(self.steps) and self.steps < plan.fewest_steps:
            raise ValueError(
                f"steps is {self.steps}, but Identify needs at least {plan.fewest_steps:,} on this problem."
            )
        return plan

    def _init(self, plan: IdentifyPlan) -> Start[None]:
        status = settings.settings_status(self.steps, self.sigma, self.tolerance)
        return Start(None, status, check_steps=plan.check_steps(self._budget(plan)))

    def _expected_queries(self, plan: IdentifyPlan, horizon: int | None) -> int:
        return plan.unknowns + 2 * int(self._budget(plan)) // plan.longest_episode

    def _budget(self, plan: IdentifyPlan) -> Array:
        return jnp.asarray(plan.default_steps if self.steps is None else self.steps, jnp.int32)

    def _tolerance(self, plan: IdentifyPlan) -> Array:
        return jnp.asarray(plan.default_tolerance if self.tolerance is None else self.tolerance, plan.problem.dtype)


def _checked_order(order: object) -> int | Literal["auto"] | None:
    if isinstance(order, str):
        if order != "auto":
            raise ValueError(f'order must be "auto" or a positive whole number, but it is {order!r:.60}.')
        return "auto"
    return None if order is None else checks.static_count("order", order)
