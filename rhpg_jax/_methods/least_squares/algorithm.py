"""Least-squares stages: fit the cost-to-go, which is a quadratic, and take its minimiser."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._core import checks
from rhpg_jax._core.pytree import frozen, is_traced
from rhpg_jax._methods.common import tolerances
from rhpg_jax._methods.common.quadratic import Design, first_spread, fit_block, is_degenerate, uncentred, unknowns
from rhpg_jax._methods.common.settings import check_sigma_fits, checked_sigma, settings_status
from rhpg_jax._methods.least_squares import budget
from rhpg_jax._methods.least_squares import horizon as horizons
from rhpg_jax._methods.least_squares import terminal_cost as carry
from rhpg_jax._methods.least_squares.conclusion import Brief, Memory, Past, conclude, conclude_exact, find, rebate
from rhpg_jax._methods.least_squares.estimate import no_estimate
from rhpg_jax._methods.least_squares.exploration import Explorer, Gathered, gather, start_gathering
from rhpg_jax._methods.least_squares.hold_length import Background
from rhpg_jax._numerics.linalg import all_finite
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.method import Conclusion, Method, Plan, Report, Stage, Start
from rhpg_jax._protocols.oracle import AddedCost, Oracle
from rhpg_jax._status import Status, first_fault

MAX_SIZE = 100  # n + m: 5,050 unknowns, a few seconds and about a gigabyte for each stage


class _State(NamedTuple):
    memory: Memory
    gathered: Gathered
    planned: Array  # blocks for this stage


@frozen
class LeastSquares(Method):
    """Fit each stage's cost-to-go to one-point queries and minimise the fit. Ours, not the paper's.

    The cost-to-go is a quadratic form in (x0, u0) with d = (n+m)(n+m+1)/2 unknowns, so a little over d exact
    queries give a stage's optimal gain, with no step size. Without `horizon=`, the horizon grows until the
    gain settles. A stage costs O(d^3), so n + m may be at most 100.

    Args:
        queries: a budget for the whole run, for noisy costs. It is never exceeded, the error falls as
            1/sqrt(queries), and `result.K_error` is its error bar.
        sigma: the standard deviation of the exploration, a number or (m,). By default it is rescaled at
            each stage to suit the cost of x0, the noise, and the range in which the plant is linear.
        tolerance: the estimated relative error in the gain above which the status is not OK. By default 1e-4
            for an LQR without noise, 0.05 under a budget, and 0.01 otherwise. With `horizon=`, the error is
            from that horizon's optimum.

    >>> import jax, rhpg_jax as rhpg
    >>> result = rhpg.solve(rhpg.LQR(5, 0.33, 1, 1), rhpg.LeastSquares(), jax.random.key(0))
    >>> print(f"{result.K[0, 0]:.3f}", result.ok)
    14.548 True
    """

    queries: Any
    sigma: Any
    tolerance: Any

    def __init__(self, *, queries: Any = None, sigma: Any = None, tolerance: Any = None) -> None:
        self._set(
            queries=None if queries is None else checks.counts("queries", queries),
            sigma=checked_sigma(sigma),
            tolerance=None if tolerance is None else checks.positive("tolerance", tolerance),
        )

    @property
    def _budgeted(self) -> bool:
        return self.queries is not None

    def _expected_queries(self, plan: Plan, horizon: int | None) -> int:
        return (horizon or 12) * self._design(plan.problem).queries if self.queries is None else int(self.queries)

    def _design(self, problem: Description) -> Design:
        d = unknowns(problem.n + problem.m)
        if self.queries is not None:
            queries = max(3 * unknowns(problem.n - problem.affine + problem.m) + 24, d + 8)
        elif problem.exact and problem.dtype == jnp.float64:
            queries = d + 2 + d // 10
        else:
            queries = 2 * d + 8  # spare queries average out rounding and expose a misfit
        return Design(problem, queries, problem.n, intercept=not problem.exact)

    def _plan(self, problem: Description, horizon: int | None) -> Plan:
        problem = problem.with_feedforward()
        size = problem.n - problem.affine + problem.m
        if size > MAX_SIZE:
            raise ValueError(
                f"LeastSquares handles n + m up to {MAX_SIZE}, but this problem has {size}, which means "
                f"{unknowns(size):,} unknowns at each stage. Use TwoPoint or OnePoint, whose steps cost O(n^2)."
            )
        check_sigma_fits(self.sigma, problem)
        if self.queries is not None and not is_traced(self.queries):
            least = self._design(problem).queries * budget.least_blocks(horizon)
            if self.queries < least:
                raise ValueError(f"queries must be at least {least:,} for this problem, but it is {self.queries}.")
        design = self._design(problem)
        return Plan(
            problem=problem,
            open_horizon=horizon is None,
            gives_error=True,
            has_budget=self._budgeted,
            uneven=self._budgeted and horizon is None,  # runs spend the rest of their budget at different stages
            numbers_per_run=6 * design.queries * design.terms,
        )

    def _brief(self, problem: Description) -> Brief:
        default = tolerances.EXACT_TOLERANCE if problem.exact else tolerances.SIMULATOR_TOLERANCE
        default = tolerances.NOISY_TOLERANCE if self._budgeted else default
        tolerance = default if self.tolerance is None else self.tolerance.astype(problem.dtype)
        return Brief(self._design(problem), self.queries, tolerance, tuned=self.sigma is None)

    def _init(self, plan: Plan) -> Start[Memory]:
        problem = plan.problem
        n, m, dtype = problem.n, problem.m, problem.dtype
        spread = (
            first_spread(problem) if self.sigma is None else jnp.diag(self.sigma.astype(dtype) * jnp.ones(m, dtype))
        )
        zero, none, previous = jnp.zeros((), dtype), jnp.int32(0), no_estimate(problem)
        past = None
        if self._budgeted or not problem.exact:
            past = Past(
                gain=previous.gain,
                fit=self._design(problem).blank(),
                background=Background(zero, zero, zero, zero, zero),
                last_step=jnp.zeros((m + n, m + n), dtype),
                regret=jnp.zeros(n, dtype),
                setbacks=none,
                queries=none,
                steps=zero,
                blocks=none + 1,
            )
        search = horizons.start_search(problem, anchored=past is not None)
        memory = Memory(previous, Explorer(spread, zero + 1, none, zero), search, past)
        return Start(memory, settings_status(self.queries, self.sigma, self.tolerance))

    def _begin(self, memory: Memory, stage: Stage) -> tuple[_State, Report]:
        design, past = self._design(stage.problem), memory.past
        planned = jnp.int32(1) if past is None else past.blocks
        if past is not None and self._budgeted:
            planned = budget.plan(self.queries, past.queries, past.steps, design, stage, memory.search.phase)
        gathered = start_gathering(memory.explorer, design.blank() if past is None else past.fit)
        state = _State(memory, gathered, planned)
        status = first_fault((self._is_exhausted(state, design), Status.NOT_CONVERGED))
        gain = uncentred(memory.gain, gathered.fit.centre, stage.problem)
        return state, Report(gain, jnp.int32(0), status, jnp.zeros(()))

    def _is_exhausted(self, state: _State, design: Design) -> Any:
        """Whether the stage has no fit, and the budget cannot pay for one."""
        if state.memory.past is None or not self._budgeted:
            return False
        left = budget.blocks_left(self.queries, state.memory.past.queries, design)
        return (state.gathered.played >= left) & (state.gathered.blocks == 0)

    def _step(self, state: _State, stage: Stage) -> tuple[_State, Report]:
        """One block of queries."""
        problem, brief, (memory, gathered, planned) = stage.problem, self._brief(stage.problem), state
        design, noise = brief.design, stage.stream.at(gathered.played)
        gain = uncentred(memory.gain, gathered.fit.centre, problem)
        block = fit_block(design, _oracle(memory, stage), noise, gain, gathered.explorer.spread, gathered.fit)
        gathered = gather(gathered, block, design, tuned=brief.tuned, several=memory.past is not None)
        own, best, sound = find(brief, memory, gathered, stage)
        if self._budgeted and stage.plan.open_horizon:
            enough = sound & (memory.search.phase < horizons.CHECKING) & budget.is_sharp(own, brief.tolerance)
            planned = jnp.where(enough, gathered.played, planned)
        state = _State(memory, gathered, planned)

        overflow = Status.LOW_PRECISION if problem.exact and problem.dtype == jnp.float32 else Status.NON_FINITE_COST
        overflow = (
            Status.TOO_NOISY if problem.linear and problem.noisy else overflow
        )  # from a gain that noise has spoilt
        status = first_fault(
            (is_degenerate(block.scatter), Status.DEGENERATE_X0),
            (~all_finite(block.residual) if problem.exact else jnp.isnan(block.residual), overflow),
            (self._is_exhausted(state, design), Status.NOT_CONVERGED),
        )
        done = (gathered.blocks > 0) & (gathered.played >= planned) & (self._budgeted | ~gathered.trying)
        share = jnp.minimum(gathered.played.astype(problem.dtype) / planned.astype(problem.dtype), 1 - 1e-6)
        progress = jnp.where(done | gathered.hopeless, 1, jnp.where(gathered.blocks > 0, share, 0))
        gain = jnp.where(sound, uncentred(best.gain, gathered.fit.centre, problem), gain)
        return state, Report(gain, jnp.int32(design.queries), status, progress)

    def _finish(self, memory: Memory, state: _State, stage: Stage) -> tuple[Memory, Conclusion]:
        if memory.past is None:
            return conclude_exact(self._brief(stage.problem), memory, state.gathered, stage)
        return conclude(self._brief(stage.problem), memory, memory.past, state.gathered, stage)


def _oracle(memory: Memory, stage: Stage) -> Oracle:
    """The stage's own; for a simulator, with the cost-to-go beyond a full rollout, and without the constant."""
    past = memory.past
    if past is None or not (stage.plan.open_horizon and horizons.can_carry(stage.problem)):
        return stage.oracle
    carried = horizons.is_carried(memory.search, stage.problem) & carry.is_possible(past.fit)
    weight = jnp.where(carried, carry.terminal_weight(memory.previous.cost_matrix, past.gain, past.last_step), 0)
    return stage.oracle.with_added_cost(AddedCost(weight, past.fit.centre[:-1], -rebate(past, stage)))
