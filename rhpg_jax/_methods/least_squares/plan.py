"""The records of least squares: its static plan, and what passes between the functions that the plan picks."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rhpg_jax._methods.common.quadratic import Design, Fit
from rhpg_jax._methods.least_squares.estimate import Estimate, no_estimate
from rhpg_jax._methods.least_squares.exploration import Exploration, ExplorationRules, StageData
from rhpg_jax._methods.least_squares.horizon import Search, start_search
from rhpg_jax._protocols.method import Conclusion, Plan, Stage
from rhpg_jax._protocols.oracle import AddedCost
from rhpg_jax._status import Status


class Settings(NamedTuple):
    """Those that may be traced, and so cannot be in the plan."""

    tolerance: Array
    queries: Array  # the budget; 0 if there is none


class ConstantCost(NamedTuple):
    """The part of a cost that x0 does not account for: the cost of noise, a bonus, or the way to a setpoint."""

    level: Array
    steps: Array  # of the rollouts that had it
    per_step: Array  # what each further step adds
    per_step_change: Array  # from the stage before
    deviation: Array  # the standard deviation of one cost


class Spending(NamedTuple):
    queries: Array
    steps: Array

    def plus(self, queries: ArrayLike, steps: ArrayLike) -> "Spending":
        return Spending(self.queries + queries, self.steps + steps)


class Memory(NamedTuple):
    """What passes from one stage to the next."""

    gain: Array  # (m, n) the newest in the tail, which the queries explore around. It acts on x0 - centre.
    previous: Estimate  # of the newest stage that was not dropped
    exploration: Exploration
    search: Search
    lost_saddle: Array  # in a game: whether a stage has clearly had no saddle point
    # Exact costs without a budget need none of the rest.
    fit: Fit  # of the newest stage
    constant_cost: ConstantCost
    step_cost: Array  # see `terminal_cost.step_cost`
    excess_cost: Array  # see `error_bar.add_excess_cost`
    dropped_stages: Array
    spent: Spending


def first_memory(design: Design, spread: Array) -> Memory:
    m, n, dtype = design.problem.m, design.problem.n, design.problem.dtype
    zero, none = jnp.zeros((), dtype), jnp.int32(0)
    return Memory(
        gain=jnp.zeros((m, n), dtype),
        previous=no_estimate(design.problem),
        exploration=Exploration(spread, ratio=zero + 1, failed_trials=none, cost_floor=zero),
        search=start_search(design.problem),
        lost_saddle=jnp.array(False),
        fit=design.blank(),
        constant_cost=ConstantCost(zero, zero, zero, zero, zero),
        step_cost=jnp.zeros((m + n, m + n), dtype),
        excess_cost=jnp.zeros(n, dtype),
        dropped_stages=none,
        spent=Spending(none, zero),
    )


class Quota(NamedTuple):
    """Of blocks, for one stage."""

    planned: Array
    available: ArrayLike = jnp.iinfo(jnp.int32).max  # the stage fails if it has no fit after so many
    may_end_early: ArrayLike = False  # once its estimate is precise enough


class StageResult(NamedTuple):
    """What a stage's queries so far say."""

    data: StageData
    estimate: Estimate
    usable: Array  # whether to build on it; see `status_rules.is_usable`
    gain: Array  # (m, n) the estimate's; if that is not usable, the one that the stage began with


class Decision(NamedTuple):
    """At the end of a stage: whether to stop, and otherwise how to go on."""

    last: Array
    status: Array  # that the run has if this stage is its last
    error: Array  # (m, n) the gain's error bar
    search: Search  # for the next stage
    exploration_ratio: Array  # for the next stage
    phase_if_cut: ArrayLike = 0  # the next phase instead, GROW by default, if the search's hold proves too long
    slowest: ArrayLike = jnp.inf  # see `Conclusion`


class SafeHold(NamedTuple):
    """The next stage's search, with a hold that test queries have shown to be safe."""

    search: Search
    spent: Spending  # on those queries


class Outcome(NamedTuple):
    """All that the status rules read, of a run's last stage."""

    usable: Array
    converged: Array  # the horizon is long enough
    accurate: Array  # the error bar is within `tolerance`
    # Exact costs need none of the rest.
    at_max_steps: Array | bool = False  # the rollouts could be no longer
    ends_early: Array | bool = False  # too many episodes did
    concave: Array | bool = False  # the cost clearly has no minimum
    fits_badly: Array | bool = False  # the lack of fit can bias the gain by more than its error bar shows
    only_rounding: Array | bool = False  # rounding explains the whole residual


StatusRules: TypeAlias = tuple[tuple[Callable[[Outcome], Array | bool], Status], ...]
LeastSquaresStage: TypeAlias = Stage["LeastSquaresPlan"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class LeastSquaresPlan(Plan):
    """The sizes and functions for one kind of cost. See `make_plan` in each of the three files `*_costs`."""

    design: Design
    default_tolerance: float
    gives_error: bool = True

    # At the start of a stage.
    quota: Callable[[Memory, LeastSquaresStage, Settings], Quota]
    added_cost: Callable[[Memory, LeastSquaresStage], AddedCost | None]

    # After each block.
    exploration: ExplorationRules
    has_optimum: Callable[[Design, StageData], Array]
    lack_of_fit: Callable[[Design, StageData], Array]
    has_enough: Callable[[StageResult, Quota, Settings], Array]

    # At the end of a stage.
    decide: Callable[[Memory, StageResult, LeastSquaresStage, Settings], Decision]
    status_table: StatusRules
    find_safe_hold: Callable[[Decision, Memory, StageResult, LeastSquaresStage], SafeHold]
    review: Callable[[Memory, Conclusion, StageResult, LeastSquaresStage], tuple[Memory, Conclusion]]  # the status
    keep_books: Callable[[Memory, StageResult, Conclusion, LeastSquaresStage], Memory]
