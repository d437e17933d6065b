"""The end of a stage of least squares: its gain's error, its status, and what the next stage is to be."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._core.pytree import select
from rhpg_jax._methods.common import tolerances
from rhpg_jax._methods.common.quadratic import Design, Fit, uncentred
from rhpg_jax._methods.least_squares import budget, tuning
from rhpg_jax._methods.least_squares import estimate as estimates
from rhpg_jax._methods.least_squares import horizon as horizons
from rhpg_jax._methods.least_squares import status_rules as verdict
from rhpg_jax._methods.least_squares import terminal_cost as carry
from rhpg_jax._methods.least_squares.estimate import Estimate
from rhpg_jax._methods.least_squares.exploration import Explorer, Gathered, next_explorer
from rhpg_jax._methods.least_squares.hold_length import BLOW_UP, Background, probe
from rhpg_jax._numerics.linalg import all_finite, largest
from rhpg_jax._protocols.method import Conclusion, Stage


class Brief(NamedTuple):
    """The settings, as they apply to one problem."""

    design: Design
    queries: Array | None
    tolerance: Any
    tuned: bool  # whether the exploration is the method's to choose


class Past(NamedTuple):
    """What need not be remembered if costs are exact and there is no budget."""

    gain: Array  # (m, n) the newest in the tail
    fit: Fit  # of the newest stage
    background: Background
    last_step: Array  # see `carry.step_cost`
    regret: Array  # see `estimates.add_regret`
    setbacks: Array  # stages that were dropped
    queries: Array  # so far
    steps: Array
    blocks: Array  # without a budget, those that the next stage needs


class Memory(NamedTuple):
    previous: Estimate
    explorer: Explorer
    search: horizons.Search
    past: Past | None

    @property
    def gain(self) -> Array:
        """(m, n) the queries explore around it. It acts on x0 - centre."""
        return self.previous.gain if self.past is None else self.past.gain


class Finding(NamedTuple):
    """Of a stage."""

    own: Estimate  # from its queries alone
    best: Estimate  # with those of the stage before, as far as they help
    sound: Array  # whether to build on it


def find(brief: Brief, memory: Memory, gathered: Gathered, stage: Stage) -> Finding:
    design, budgeted, floor = brief.design, brief.queries is not None, gathered.explorer.floor
    own = estimates.estimate_optimum(design, gathered.fit, memory.gain, gathered.spread, gathered.blocks, floor)
    sound = (gathered.blocks > 0) & all_finite(own.gain) & verdict.is_sound(design, gathered, budgeted)
    return Finding(own, estimates.pool(memory.previous, own) if budgeted and stage.plan.open_horizon else own, sound)


def rebate(past: Past, stage: Stage) -> Any:
    """What a simulator takes off each step's cost, so that a constant term does not use up the digits of the sum."""
    return past.background.rate if stage.plan.open_horizon and horizons.can_carry(stage.problem) else 0.0


def conclude_exact(brief: Brief, memory: Memory, gathered: Gathered, stage: Stage) -> tuple[Memory, Conclusion]:
    estimate, _, sound = find(brief, memory, gathered, stage)
    doubt = tolerances.ROUGH_ERRORS * largest(estimate.relative(estimate.error))
    search, settled, conclusion = memory.search, jnp.array(True), Conclusion(last=stage.h == 0, error=estimate.error)
    if stage.plan.open_horizon:
        change = estimates.compare(memory.previous, estimate, gathered.fit)
        search = horizons.continue_search(search, change, stage.problem)
        settled, doubt = search.settled, jnp.maximum(doubt, jnp.maximum(change.gain, change.cost))
        last, bound = conclusion.last | settled, BLOW_UP * estimate.value + 4 * gathered.fit.residual
        search, queries, steps = probe(search, stage, estimate.gain, bound, None, sound & ~jnp.asarray(last))
        conclusion = Conclusion(jnp.where(last, 1, search.repeats), last, 0, estimate.error, queries, steps)
    status = verdict.judge_exact(stage.problem, sound, settled, doubt <= brief.tolerance)
    explorer = next_explorer(gathered, brief.design, tuned=brief.tuned)
    return Memory(estimate, explorer, search, None), conclusion._replace(
        status=jnp.where(conclusion.last | ~sound, status, 0)
    )


def conclude(brief: Brief, memory: Memory, past: Past, gathered: Gathered, stage: Stage) -> tuple[Memory, Conclusion]:
    """With an open horizon, a stage that is not sound is dropped, and the run goes on with shorter rollouts."""
    problem, design, budgeted = stage.problem, brief.design, brief.queries is not None
    own, best, sound = finding = find(brief, memory, gathered, stage)
    past = _remember(past, finding, gathered, design, stage)
    error = jnp.hypot(best.error, estimates.inherited_error(past.regret, own))
    search, settled, last, failed = memory.search, jnp.array(True), stage.h == 0, ~sound
    slowest = jnp.array(jnp.inf, problem.dtype)
    if stage.plan.open_horizon:
        search, settled, bias, slowest = _weigh_horizon(brief, memory, past, own, stage)
        error, last = jnp.hypot(error, bias), last | (memory.search.phase == horizons.LAST)
    errors = (
        1
        if budgeted
        else jnp.where(past.blocks > 1, tolerances.SURE_ERRORS, tolerances.ROUGH_ERRORS).astype(problem.dtype)
    )
    shortfall = largest(own.relative(error)) * errors / brief.tolerance
    carried = stage.plan.open_horizon and horizons.is_carried(memory.search, problem)
    concave = ~jnp.asarray(carried) & verdict.is_concave(design, gathered)  # or the carried cost may be to blame
    if stage.plan.open_horizon:
        if not budgeted:
            past = past._replace(blocks=budget.top_up(shortfall, sound & settled & ~last, problem))
            search = select(past.blocks > 1, horizons.once_more(memory.search, problem), search)
            last |= sound & settled & (past.blocks == 1)
        search = select(sound, search, horizons.retreat(memory.search, stage.oracle.steps, gathered.hopeless))
        failed &= (past.setbacks >= tuning.SETBACKS) | concave
    last |= failed
    at_limit = stage.oracle.steps >= horizons.longest(problem)
    rebated = jnp.abs(rebate(past, stage)) * jnp.sqrt(stage.oracle.steps)
    outcome = verdict.Outcome(sound, concave, settled, at_limit, shortfall <= 1, rebated)
    status = jnp.where(last, verdict.judge(design, gathered, outcome, budgeted, brief.tolerance), 0)
    conclusion = Conclusion(last=last, status=status, error=jnp.where(sound, error, jnp.nan), slowest=slowest)

    gain, regret = uncentred(past.gain, past.fit.centre, problem), past.regret
    if stage.plan.open_horizon:
        wanted = ~last & sound & all_finite(past.fit.residual) & ~jnp.asarray(carried)
        search, queries, steps = probe(search, stage, gain, BLOW_UP * own.value, past.background, wanted)
        conclusion = conclusion._replace(
            repeats=jnp.where(last, 1, search.repeats),
            restart=search.restart & ~last,
            queries=queries,
            simulated_steps=steps,
        )
        regret = jnp.where(search.restart, 0, regret)
    if problem.on_host and not problem.noisy:
        conclusion = verdict.look_for_noise(conclusion, stage, gain, gathered.spread, all_finite(past.fit.residual))
    regret = estimates.add_regret(regret, design, past.fit, gathered.spread, best, conclusion.repeats)
    past = past._replace(
        regret=jnp.where(sound, regret, past.regret),
        queries=past.queries + conclusion.queries,
        steps=past.steps + conclusion.simulated_steps,
    )
    bolder = budget.embolden(past.fit.stirred, stage, search.phase) if budgeted else None
    explorer = next_explorer(gathered, design, tuned=brief.tuned, bolder=bolder)
    return Memory(select(sound, own, memory.previous), explorer, search, past), conclusion


def _remember(past: Past, finding: Finding, gathered: Gathered, design: Design, stage: Stage) -> Past:
    fit, steps, queries = gathered.fit, stage.oracle.steps, gathered.played * design.queries
    level = finding.own.cost_matrix[-1, -1] if stage.problem.affine else fit.coefficients[-1] * float(design.intercept)
    background = past.background.update(level + rebate(past, stage) * steps, steps, fit.residual)
    return past._replace(
        gain=jnp.where(finding.sound, finding.best.gain, past.gain),
        fit=fit,
        background=select(finding.sound, background, past.background),
        last_step=jnp.where(steps == 1, carry.step_cost(design, fit, gathered.spread), past.last_step),
        setbacks=past.setbacks + (~finding.sound).astype(jnp.int32),
        queries=past.queries + queries,
        steps=past.steps + queries.astype(steps.dtype) * steps,
    )


def _weigh_horizon(
    brief: Brief, memory: Memory, past: Past, estimate: Estimate, stage: Stage
) -> tuple[horizons.Search, Array, Array, Array]:
    """The search after this stage; whether the stage's horizon is long enough; the error (m, n) that it leaves; and
    the slowest mode for which that holds, see `Conclusion`.
    """
    before, problem, carried = memory.search, stage.problem, horizons.is_carried(memory.search, stage.problem)
    assert before.anchor is not None
    change = estimates.compare(before.anchor, estimate, past.fit)
    if brief.queries is None:
        search = horizons.continue_simulated_search(before, estimate, change, problem)
        # Where a rollout is long enough by itself, there is no need to wait for the horizon to double.
        latest = estimates.compare(memory.previous, estimate, past.fit).gain
        still = carried & carry.is_possible(past.fit) & (tuning.PATIENCE * latest <= brief.tolerance / 10)
        settled = before.settled | search.settled | still
        bias = tuning.HORIZON_BIAS * estimates.real_shift(memory.previous, estimate, tolerances.ROUGH_ERRORS)
    else:
        hurried = budget.is_running_low(brief.queries, past.queries, past.steps, problem.stepwise) | (stage.h <= 2)
        search = horizons.continue_noisy_search(before, estimate, change, brief.tolerance, problem, hurried)
        settled = before.settled & horizons.agrees(change, brief.tolerance)
        bias = tuning.HORIZON_BIAS * estimates.real_shift(before.anchor, estimate)
    if horizons.can_carry(problem):
        noise = carry.carried_error(memory.previous, estimate, before.horizon / float(problem.max_steps))
        bias = jnp.hypot(bias, jnp.where(carried, noise, 0))
        stuck = carried & ~carry.is_possible(past.fit)  # the horizon has stopped growing, and so must the anchor's
        search = search._replace(anchor=select(stuck, before.anchor, search.anchor))
    # A mode slower than the horizon goes on moving the gain at the rate last seen, for half its time constant.
    shift = jnp.maximum(change.gain, largest(estimate.relative(estimate.error)))
    rate = shift / (before.horizon - before.anchor_horizon)
    slowest = jnp.fmax(before.horizon, 2 * tuning.HIDDEN_BIAS * brief.tolerance / rate)
    return search, settled, bias, slowest
