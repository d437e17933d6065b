"""A few queries that tell for how long a new gain can be held before the cost blows up.

An early gain need not stabilise the plant. Held for too long, it would drown the next stage's fit in huge costs.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._methods.common.quadratic import uncentred
from rhpg_jax._methods.least_squares import horizon, terminal_cost, tuning
from rhpg_jax._methods.least_squares.horizon import Hold, Search
from rhpg_jax._methods.least_squares.plan import Decision, LeastSquaresStage, Memory, SafeHold, Spending, StageResult
from rhpg_jax._numerics.linalg import all_finite
from rhpg_jax._protocols.oracle import SIDE_QUERIES, Oracle


class _Trial(NamedTuple):
    hold: Hold
    passed: Array  # test queries in a row
    spent: Spending


def hold_for_one_step(decision: Decision, memory: Memory, result: StageResult, stage: LeastSquaresStage) -> SafeHold:
    """With a fixed horizon, as in the paper."""
    return SafeHold(decision.search, _nothing_spent(stage))


def safe_hold_for_exact_costs(
    decision: Decision, memory: Memory, result: StageResult, stage: LeastSquaresStage
) -> SafeHold:
    """The earlier gains always stay behind the newest, and a cost has no constant part."""
    highest = tuning.BLOW_UP * result.estimate.value + tuning.FORECAST_ERRORS * result.data.fit.residual
    wanted = _wanted_hold(decision, stage)

    def ahead(hold: Hold) -> Oracle:
        return stage.oracle.ahead(result.gain, hold.steps)

    trial = _cut_until_safe(wanted, ahead, result.gain, lambda steps: highest, ~decision.last, stage)
    return SafeHold(_with_hold(decision, trial.hold, was_cut=trial.hold.steps < wanted.steps), trial.spent)


def safe_hold(decision: Decision, memory: Memory, result: StageResult, stage: LeastSquaresStage) -> SafeHold:
    """For any other costs. Once rollouts are bootstrapped they grow no longer, so they need no test."""
    problem, fit = stage.problem, result.data.fit
    gain, constant = (
        uncentred(result.gain, fit.centre, problem),
        terminal_cost.constant_cost_after(memory, result, stage),
    )
    needs_test = ~decision.last & result.usable & all_finite(fit.residual)
    needs_test &= ~horizon.is_bootstrapped(memory.search.hold, problem)

    def ahead(hold: Hold) -> Oracle:
        return stage.oracle.ahead(gain, hold.steps, hold.alone)

    def highest(steps: Array) -> Array:
        return tuning.BLOW_UP * result.estimate.value + terminal_cost.highest_constant_cost(constant, steps)

    wanted = _wanted_hold(decision, stage)
    (steps, alone), _, spent = _cut_until_safe(wanted, ahead, gain, highest, needs_test, stage)
    bootstrapped = horizon.is_bootstrapped(Hold(steps), problem)
    hold = Hold(steps, alone & ~bootstrapped)
    behind = jnp.where(hold.alone, 1, jnp.where(bootstrapped, memory.search.horizon, stage.oracle.steps))
    return SafeHold(_with_hold(decision, hold, was_cut=steps < wanted.steps)._replace(horizon=behind + steps), spent)


def _wanted_hold(decision: Decision, stage: LeastSquaresStage) -> Hold:
    steps, alone = decision.search.hold
    return Hold(jnp.minimum(steps, horizon.longest_hold(stage.problem)), alone)


def _cut_until_safe(
    wanted: Hold,
    ahead: Callable[[Hold], Oracle],
    gain: Array,
    highest_cost: Callable[[Array], Array],
    needs_test: Array,
    stage: LeastSquaresStage,
) -> _Trial:
    """Play the next stage's rollout, and cut the hold whenever its cost is above `highest_cost` of its length."""

    def is_unsure(trial: _Trial) -> Array:
        return needs_test & (trial.hold.steps > 1) & (trial.passed < tuning.HOLD_TESTS)

    def test(trial: _Trial) -> _Trial:
        oracle, stream = ahead(trial.hold), stage.stream.at(trial.spent.queries).channel(SIDE_QUERIES)
        _, cost = oracle.play(oracle.draw(stream), gain, jnp.zeros(len(gain), gain.dtype), 0)
        size = jnp.abs(cost) if stage.problem.maximizers else cost  # a game's cost can blow up downwards too
        is_safe = size <= highest_cost(oracle.steps)
        steps = jnp.where(is_safe, trial.hold.steps, jnp.ceil(trial.hold.steps / tuning.HOLD_CUT))
        alone = is_safe & trial.hold.alone  # a gain that cannot stand alone needs the earlier ones behind it
        return _Trial(Hold(steps, alone), jnp.where(is_safe, trial.passed + 1, 0), trial.spent.plus(1, oracle.steps))

    return stage.while_loop(is_unsure, test, _Trial(wanted, jnp.int32(0), _nothing_spent(stage)))


def _with_hold(decision: Decision, hold: Hold, was_cut: Array) -> Search:
    return decision.search._replace(hold=hold, phase=jnp.where(was_cut, decision.phase_if_cut, decision.search.phase))


def _nothing_spent(stage: LeastSquaresStage) -> Spending:
    return Spending(jnp.int32(0), jnp.zeros((), stage.problem.dtype))
