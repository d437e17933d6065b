"""Least-squares stages: fit the cost-to-go, which is a quadratic, and take its minimiser.

    for each stage:
        begin    choose how many blocks of queries the stage gets                                 budget
        step     play a block: u0 = -K x0 + exploration, and then the gains of the earlier stages
                 fit a quadratic in (x0, u0) to its costs                                         common/quadratic
                 rescale the exploration if it was far off, or else add the fit to the stage's    exploration
                 take the gain that minimises the fit                                             estimate
        finish   decide whether the horizon is long enough, and if so stop                        *_costs
                 give the gain an error bar                                                       error_bar
                 and the run a status, if it stops                                                status_rules
                 otherwise hold the new gain for more steps, as far as that is safe               hold_length

The steps are the same for every problem, but their rules depend on the kind of cost. `_plan` picks them once, from one
of three files. Each has the named phases of its search for the horizon, and one table of the transitions between them.

    exact_costs       an LQR without noise
    simulated_costs   any other problem, without a budget; there is none by default, even under noise
    noisy_costs       any problem, with a budget of `queries`

`game` changes the plan where a disturbance plays against the controller. `plan` has the records that pass between the
steps, and `tuning` every constant, with its reason.
"""

import dataclasses
import warnings
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._core import checks
from rhpg_jax._core.pytree import frozen, is_traced, select
from rhpg_jax._core.types import AnyArray, Numbers
from rhpg_jax._methods.common.quadratic import Design, Fit, first_spread, fit_block, is_degenerate, uncentred, unknowns
from rhpg_jax._methods.common.settings import check_sigma_fits, checked_sigma, settings_status
from rhpg_jax._methods.least_squares import (
    budget,
    exact_costs,
    game,
    noisy_costs,
    simulated_costs,
    status_rules,
    tuning,
)
from rhpg_jax._methods.least_squares.estimate import estimate_optimum
from rhpg_jax._methods.least_squares.exploration import StageData, add_block, no_data
from rhpg_jax._methods.least_squares.plan import (
    LeastSquaresPlan,
    LeastSquaresStage,
    Memory,
    Quota,
    Settings,
    StageResult,
    first_memory,
)
from rhpg_jax._numerics.linalg import all_finite
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.method import Conclusion, Method, Report, Start
from rhpg_jax._protocols.oracle import AddedCost
from rhpg_jax._status import Status, first_fault

_ALTERNATIVES = (
    "If the states can be seen, use Identify, which learns from every step. From costs alone, use TwoPoint or "
    "OnePoint, whose steps cost O(n^2)."
)


class _State(NamedTuple):
    """Within one stage. Only `data` changes."""

    data: StageData
    gain: Array  # (m, n) the queries explore around it
    quota: Quota
    added_cost: AddedCost | None
    lost_saddle: Array


@frozen
class LeastSquares(Method[LeastSquaresPlan, Memory, _State]):
    """Fit each stage's cost-to-go to one-point queries and minimise the fit. Ours, not the paper's.

    The cost-to-go is a quadratic form in (x0, u0) with d = (n+m)(n+m+1)/2 unknowns, so a little over d exact
    queries give a stage's optimal gain, with no step size. Without `horizon=`, the horizon grows until the
    gain converges. A stage costs O(d^3), so n + m may be at most 100, and a
    warning says beforehand if a run is likely to take many minutes.

    Args:
        queries: a budget for the whole run, for noisy costs. It is never exceeded, the error falls as
            1/sqrt(queries), and `result.K_error` is its error bar.
        sigma: the standard deviation of the exploration, a number or (m,). By default it is rescaled at
            each stage to suit the cost of x0, the noise, and the range in which the plant is linear.
        tolerance: the estimated relative error in the gain above which the status is not OK. By default 1e-4
            for an LQR without noise, 0.05 under a budget, and 0.01 otherwise. With `horizon=`, the error is
            from that horizon's optimum.

    Example:
        >>> import jax, rhpg_jax as rhpg
        >>> result = rhpg.solve(rhpg.LQR(5, 0.33, 1, 1), rhpg.LeastSquares(), jax.random.key(0))
        >>> print(f"{result.K[0, 0]:.3f}", result.ok)
        14.548 True
    """

    queries: AnyArray | None
    sigma: AnyArray | None
    tolerance: AnyArray | None

    def __init__(
        self, *, queries: Numbers | None = None, sigma: Numbers | None = None, tolerance: Numbers | None = None
    ) -> None:
        self._set(
            queries=None if queries is None else checks.counts("queries", queries),
            sigma=checked_sigma(sigma),
            tolerance=None if tolerance is None else checks.positive("tolerance", tolerance),
        )

    def _plan(self, problem: Description, horizon: int | None) -> LeastSquaresPlan:
        _check_size(problem)
        problem = problem.with_feedforward()
        check_sigma_fits(self.sigma, problem)
        make_plan = exact_costs.make_plan if problem.exact else simulated_costs.make_plan
        if self.queries is not None:
            make_plan = noisy_costs.make_plan
        plan = make_plan(problem, open_horizon=horizon is None, fixed_sigma=self.sigma is not None)
        if problem.maximizers:
            plan = game.as_game(plan)
        if not is_traced(self.queries):
            _check_budget(self.queries, plan.design, horizon)
            _warn_if_slow(self._expected_queries(plan, horizon), plan.design, horizon)
        return dataclasses.replace(plan, numbers_per_run=plan.design.numbers_in_use)

    def _init(self, plan: LeastSquaresPlan) -> Start[Memory]:
        m, dtype = plan.problem.m, plan.problem.dtype
        spread = first_spread(plan.problem)
        if self.sigma is not None:
            spread = jnp.diag(self.sigma.astype(dtype) * jnp.ones(m, dtype))
        return Start(first_memory(plan.design, spread), settings_status(self.queries, self.sigma, self.tolerance))

    def _begin(self, memory: Memory, stage: LeastSquaresStage) -> tuple[_State, Report]:
        plan = stage.plan
        data, quota = no_data(memory.exploration, memory.fit), plan.quota(memory, stage, self._settings(plan))
        state = _State(data, memory.gain, quota, plan.added_cost(memory, stage), memory.lost_saddle)
        status = first_fault((_is_out_of_queries(state), Status.NOT_CONVERGED))
        return state, Report(uncentred(state.gain, data.fit.centre, plan.problem), jnp.int32(0), status, jnp.zeros(()))

    def _step(self, state: _State, stage: LeastSquaresStage) -> tuple[_State, Report]:
        plan = stage.plan
        block = _play_and_fit_block(state, stage)
        state = state._replace(data=add_block(state.data, block, plan.design, plan.exploration.after_block))
        result = _minimize(state, plan)
        has_enough = plan.has_enough(result, state.quota, self._settings(plan))
        gain = uncentred(result.gain, state.data.fit.centre, plan.problem)
        status, progress = _status_of_block(block, state, plan.problem), _progress(state, has_enough)
        return state, Report(gain, jnp.int32(plan.design.queries), status, progress)

    def _finish(self, memory: Memory, state: _State, stage: LeastSquaresStage) -> tuple[Memory, Conclusion]:
        plan = stage.plan
        result = _minimize(state, plan)
        decision = plan.decide(memory, result, stage, self._settings(plan))
        search, spent = plan.find_safe_hold(decision, memory, result, stage)
        conclusion = Conclusion(
            last=decision.last,
            status=jnp.where(decision.last, decision.status, Status.OK.value),
            error=decision.error,
            slowest=decision.slowest,
            repeats=jnp.where(decision.last, 1, search.hold.steps),
            restart=~decision.last & search.hold.alone if plan.open_horizon else None,
            queries=spent.queries,
            simulated_steps=spent.steps,
        )
        memory, conclusion = plan.review(memory, conclusion, result, stage)
        memory = plan.keep_books(memory, result, conclusion, stage)._replace(
            gain=result.gain,
            previous=select(result.usable, result.estimate, memory.previous),
            exploration=plan.exploration.after_stage(state.data, decision.exploration_ratio, plan.design),
            search=search,
        )
        return memory, conclusion

    def _settings(self, plan: LeastSquaresPlan) -> Settings:
        tolerance = plan.default_tolerance if self.tolerance is None else self.tolerance
        queries = 0 if self.queries is None else self.queries
        return Settings(jnp.asarray(tolerance, plan.problem.dtype), jnp.asarray(queries, jnp.int32))

    def _expected_queries(self, plan: LeastSquaresPlan, horizon: int | None) -> int:
        return (horizon or tuning.TYPICAL_STAGES) * plan.design.queries if self.queries is None else int(self.queries)


def _play_and_fit_block(state: _State, stage: LeastSquaresStage) -> Fit:
    data = state.data
    oracle = stage.oracle if state.added_cost is None else stage.oracle.with_added_cost(state.added_cost)
    gain = uncentred(state.gain, data.fit.centre, stage.problem)
    return fit_block(stage.plan.design, oracle, stage.stream.at(data.played), gain, data.exploration.spread, data.fit)


def _minimize(state: _State, plan: LeastSquaresPlan) -> StageResult:
    estimate = estimate_optimum(plan.design, state.data, state.gain)
    usable = status_rules.is_usable(plan, state.data, estimate)
    return StageResult(state.data, estimate, usable, gain=jnp.where(usable, estimate.gain, state.gain))


def _status_of_block(block: Fit, state: _State, problem: Description) -> Array:
    """Faults that end a run at once. Unless costs are exact, an infinite one only means that an episode ended early."""
    has_overflowed = ~all_finite(block.residual) if problem.exact else jnp.isnan(block.residual)
    return first_fault(
        (is_degenerate(block.scatter), Status.DEGENERATE_X0),
        (has_overflowed & state.lost_saddle, Status.GAMMA_TOO_SMALL),
        (has_overflowed, status_rules.status_of_overflow(problem)),
        (_is_out_of_queries(state), Status.NOT_CONVERGED),
    )


def _is_out_of_queries(state: _State) -> Array:
    """Whether the stage has no fit, and the budget cannot pay for one."""
    return (state.data.blocks == 0) & (state.data.played >= state.quota.available)


def _progress(state: _State, has_enough: Array) -> Array:
    """The share of the stage that is done. It stays below 1 until the stage is to end."""
    data, dtype = state.data, state.gain.dtype
    share = jnp.minimum(data.played.astype(dtype) / state.quota.planned.astype(dtype), 1 - jnp.finfo(dtype).eps)
    return jnp.where(data.ends_early, 1, jnp.where(data.blocks > 0, jnp.where(has_enough, 1, share), 0))


def _check_size(problem: Description) -> None:
    size = problem.n - problem.affine + problem.m
    if size > tuning.MAX_SIZE:
        raise ValueError(
            f"LeastSquares handles n + m up to {tuning.MAX_SIZE}, but this problem has {size}, which means "
            f"{unknowns(size):,} unknowns at each stage. {_ALTERNATIVES}"
        )


def _check_budget(queries: AnyArray | None, design: Design, horizon: int | None) -> None:
    least = budget.least_queries(design, horizon)
    if queries is not None and queries < least:
        raise ValueError(f"queries must be at least {least:,} for this problem, but it is {queries}.")


def _warn_if_slow(queries: int, design: Design, horizon: int | None) -> None:
    seconds = budget.expected_seconds(design, queries, horizon)
    if seconds > tuning.LONG_RUN_SECONDS:
        warnings.warn(
            f"LeastSquares may take {seconds / 60:,.0f} minutes or more for each run: it plays about {queries:,} "
            f"episodes, and fits {design.terms:,} unknowns at each stage. {_ALTERNATIVES}",
            stacklevel=2,
        )
