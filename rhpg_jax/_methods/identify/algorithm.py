"""Certainty equivalence: fit the plant and its cost to recorded steps, and control the fit.

Until the steps are spent, each round does this:

    play episodes with random inputs, under the newest gain, until the data have tripled     episodes.py
    fit the dynamics and the cost, solve their Riccati equation, and find the gain's error   estimate.py
    give that gain a status                                                                  status_rules.py
    choose the next phase, and how to play in it                                             phases.py, experiment.py
"""

import dataclasses
from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._core import checks
from rhpg_jax._core.pytree import frozen, is_traced, select
from rhpg_jax._core.types import AnyArray, Numbers
from rhpg_jax._methods.common import settings
from rhpg_jax._methods.identify.certainty_equivalence import equilibrium
from rhpg_jax._methods.identify.episodes import Counts, play_until
from rhpg_jax._methods.identify.estimate import Estimate, Request, estimate
from rhpg_jax._methods.identify.experiment import (
    Experiment,
    balanced_sigma,
    episodes_lasted,
    next_length,
    next_sigma,
    reach_around,
    round_goal,
)
from rhpg_jax._methods.identify.findings import Findings
from rhpg_jax._methods.identify.fitting.data import Data
from rhpg_jax._methods.identify.hidden_states.algorithm import HiddenStates
from rhpg_jax._methods.identify.known_cost import CostFunction, KnownCost, checked_cost, known_weight
from rhpg_jax._methods.identify.phases import Outcome, Phase, is_scaling, must_get_nearer, next_phase, starts_over
from rhpg_jax._methods.identify.plan import IdentifyPlan, make_plan
from rhpg_jax._methods.identify.status_rules import is_determined, may_be_nonlinear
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
    findings: Findings


@frozen
class Identify(Method[IdentifyPlan, None, State]):
    """Certainty equivalence, as analysed by Mania, Tu and Recht (2019). It sees states and each step's cost.

        x' = Ax + Bu + c  and  cost = (x, u, 1)' W (x, u, 1)  by least squares;  K from their Riccati equation

    It plays short episodes under its newest gain, and fits again each time that its data have tripled. It needs no
    stabilising start, and is never shown the model. Where sensor noise or a lasting disturbance would bias least
    squares, it fits with instrumental variables instead.

    Args:
        steps: the most simulated steps, with those of the stability check. By default d + n + m + 1, with d the
            number of the cost's unknowns, times 3 for an `LQR`, 30 for a simulator (less for a large one), and 1,000
            under noise.
        sigma: the scale of the random inputs, a number or (m,). By default they cost as much as the states do.
        fixed_gain: (m, n) to play under, rather than the newest gain: one known to be safe, or zeros for a stable
            plant, whose larger states then give a better fit.
        rollout: the most steps of an episode; by default 3 to 64. Raise it if x0 hardly varies, or a start is costly.
        tolerance: the relative error that a run with status OK may have. By default 1e-6 for an `LQR` (1e-4 in
            float32), 0.01 for a simulator, and 0.05 under noise.
        cost: the cost to minimise, if you know it: `(Q, R)`, `(Q, R, S)`, or a quadratic function `cost(x, u)`. The
            problem's own costs are then ignored, d is 0, and n + m may be above 100.
        order: "auto" or the number of states, for a plant whose observations are not its whole state. It then fits
            the hidden states too. `result.controller` is the LQG controller, `result.K` its gain on the estimated
            state, and there is no `K_error`. `steps` is then 5,000 by default, or 50,000 under noise, and `tolerance`
            bounds the cost above the optimum, by default at 0.05.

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
    cost: KnownCost | None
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
        cost: Sequence[Numbers] | CostFunction | None = None,
        order: int | Literal["auto"] | None = None,
    ) -> None:
        if order is not None and (fixed_gain is not None or cost is not None):
            raise ValueError("Identify takes no fixed_gain and no cost with order, since the state is not yet known.")
        self._set(
            steps=None if steps is None else checks.counts("steps", steps),
            sigma=settings.checked_sigma(sigma),
            fixed_gain=None if fixed_gain is None else checks.real_array("fixed_gain", fixed_gain),
            rollout=None if rollout is None else checks.static_count("rollout", rollout),
            tolerance=None if tolerance is None else checks.positive("tolerance", tolerance),
            cost=checked_cost(cost),
            order=_checked_order(order),
        )

    def _step(self, state: State, stage: Stage[IdentifyPlan]) -> tuple[State, Report]:
        """One round."""
        plan, request, before = stage.plan, self._request(stage.plan), state.counts
        goal = round_goal(plan, before.steps, request.budget)

        data, counts = play_until(goal, stage, state.experiment, state.data, before)

        key = stage.stream.channel(PERTURBATIONS + SIDE_QUERIES).key()
        found = estimate(plan, request, state.experiment, data, counts, key)
        findings = state.findings.after(state.phase, found.gain, found.error, found.evidence)
        state = state._replace(data=data, counts=counts, findings=findings)

        next_is_last = round_goal(plan, counts.steps, request.budget) == request.budget
        experiment = self._next_experiment(plan, state, found, before)
        state = self._next_phase(plan, state, found, experiment, next_is_last)
        return state, _report(plan, state, before, goal, request.budget)

    def _next_experiment(self, plan: IdentifyPlan, state: State, found: Estimate, before: Counts) -> Experiment:
        played, data, counts, n = state.experiment, state.data, state.counts, plan.states
        scaling, determined = is_scaling(state.phase), is_determined(found.evidence)
        mean, units = data.mean_and_scatter(plan)
        scatter, noise = select(scaling, (units[:n], found.dynamics.residual), (played.scatter, played.noise))
        # Inputs that drive a plant out of its linear range also widen its scatter, so then only the starts count.
        starts = data.scatter_of_starts()
        typical = jnp.where(may_be_nonlinear(found.evidence) & (starts > 0), jnp.minimum(starts, scatter), scatter)
        sigma = next_sigma(played.sigma, balanced_sigma(found.design, noise, typical))
        episodes, usable_steps = counts.episodes - before.episodes, counts.usable_steps - before.usable_steps
        # Where only totals are told, an episode gives one row however long it is.
        may_grow = episodes_lasted(played.length, episodes, usable_steps) & ~data.has_only_totals()
        return played._replace(
            gain=state.findings.newest.gain if self.fixed_gain is None else played.gain,
            sigma=jnp.where(determined, sigma, played.sigma) if self.sigma is None else played.sigma,
            length=next_length(plan, played.length, may_grow),
            scatter=scatter,
            noise=noise,
            reach=jnp.where(scaling, reach_around(plan, mean[:n], scatter), played.reach),
            dynamics=jnp.where(found.dynamics.determined, found.dynamics.coefficients, played.dynamics),
            needs_instruments=found.needs_instruments,
        )

    def _next_phase(
        self, plan: IdentifyPlan, state: State, found: Estimate, experiment: Experiment, next_is_last: Array
    ) -> State:
        """Make the transition, with what it does to the data and to the `experiment`."""
        excess_of_sigma = (state.experiment.sigma / experiment.sigma).max()
        may_localise = next_is_last & plan.localises & ~state.data.has_only_totals()
        outcome = Outcome(state.phase, found.evidence, excess_of_sigma, may_localise)
        data = select(starts_over(outcome), Data.empty(plan, state.data.centre), state.data.for_next_round())
        experiment = select(starts_over(outcome), state.experiment._replace(sigma=experiment.sigma), experiment)
        if plan.localises:
            rest = equilibrium(found.design)
            near = experiment.localised(plan, rest, data.centre, keeps_sigma=self.sigma is not None)
            local = near, data.for_localising(plan, found.cost_is_quadratic)
            experiment, data = select(must_get_nearer(outcome), local, (experiment, data))
        return state._replace(phase=next_phase(outcome), experiment=experiment, data=data)

    def _begin(self, memory: None, stage: Stage[IdentifyPlan]) -> tuple[State, Report]:
        plan, problem, zero = stage.plan, stage.problem, jnp.int32(0)
        sigma = jnp.full(problem.m, plan.first_sigma if self.sigma is None else self.sigma, problem.dtype)
        experiment = Experiment.first(plan, settings.first_gain(self.fixed_gain, problem), sigma)
        data = Data.empty(plan, jnp.zeros(plan.states, problem.dtype))
        gain = jnp.zeros_like(experiment.gain)
        state = State(jnp.int32(Phase.SCALING.value), experiment, data, Counts.none(), Findings.none(gain))
        return state, Report(gain, queries=zero, status=zero, progress=jnp.zeros(()))

    def _finish(self, memory: None, state: State, stage: Stage[IdentifyPlan]) -> tuple[None, Conclusion]:
        return None, Conclusion(last=True, error=state.findings.conclusion(stage.problem.noisy).error)

    def _checked(self) -> Method:
        if self.order is None:
            return self
        return HiddenStates(self.order, self.steps, self.sigma, self.rollout, self.tolerance)

    def _plan(self, problem: Description, horizon: int | None) -> IdentifyPlan:
        problem = problem.with_feedforward()
        settings.check_no_horizon(self, horizon, "it solves for the infinite horizon")
        settings.check_sigma_fits(self.sigma, problem)
        settings.check_gain_fits(self.fixed_gain, problem, "fixed_gain")
        W = None if self.cost is None else known_weight(self.cost, problem)
        plan = make_plan(problem, self.rollout, fits_cost=W is None, follows_gain=self.fixed_gain is None)
        if isinstance(W, np.ndarray) and callable(self.cost):  # it may return other values by the next solve
            plan = dataclasses.replace(plan, weight_of_function=W.tobytes())
        if self.steps is not None and not is_traced(self.steps) and self.steps < plan.fewest_steps:
            raise ValueError(
                f"steps is {self.steps}, but Identify needs at least {plan.fewest_steps:,} on this problem."
            )
        return plan

    def _init(self, plan: IdentifyPlan) -> Start[None]:
        status = settings.settings_status(self.steps, self.sigma, self.tolerance)
        return Start(None, status, check_steps=plan.check_steps(self._budget(plan)))

    def _expected_queries(self, plan: IdentifyPlan, horizon: int | None) -> int:
        return plan.unknowns + 2 * int(self._budget(plan)) // plan.usual_episode

    def _budget(self, plan: IdentifyPlan) -> Array:
        return jnp.asarray(plan.default_steps if self.steps is None else self.steps, jnp.int32)

    def _request(self, plan: IdentifyPlan) -> Request:
        W: AnyArray | None = None
        if plan.weight_of_function is not None:
            W = np.frombuffer(plan.weight_of_function).reshape(1 + plan.states + plan.problem.m, -1)
        elif self.cost is not None:
            W = known_weight(self.cost, plan.problem)
        tolerance = plan.default_tolerance if self.tolerance is None else self.tolerance
        return Request(W, jnp.asarray(tolerance, plan.problem.dtype), plan.learning_steps(self._budget(plan)))


def _report(plan: IdentifyPlan, state: State, before: Counts, goal: Array, budget: Array) -> Report:
    counts, dtype, is_last = state.counts, plan.problem.dtype, goal == budget
    conclusion = state.findings.conclusion(plan.problem.noisy)
    return Report(
        gain=jnp.where(is_last, conclusion.gain, state.findings.newest.gain),
        queries=counts.episodes - before.episodes,
        status=first_fault((counts.broken, Status.NON_FINITE_COST), (is_last, conclusion.status)),
        progress=jnp.where(is_last, 1, goal.astype(dtype) / budget.astype(dtype)),
        simulated_steps=(counts.steps - before.steps).astype(dtype),
    )


def _checked_order(order: object) -> int | Literal["auto"] | None:
    if isinstance(order, str):
        if order != "auto":
            raise ValueError(f'order must be "auto" or a positive whole number, but it is {order!r:.60}.')
        return "auto"
    return None if order is None else checks.static_count("order", order)
