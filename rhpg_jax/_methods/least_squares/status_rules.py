"""Which fits can be used, and the status of a run: that of the first rule in the plan's table that holds, or OK."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rhpg_jax._methods.common.quadratic import Design, curvature_resolution, uncentred
from rhpg_jax._methods.least_squares import horizon, terminal_cost, tuning
from rhpg_jax._methods.least_squares.estimate import Estimate
from rhpg_jax._methods.least_squares.exploration import StageData
from rhpg_jax._methods.least_squares.plan import (
    LeastSquaresPlan,
    LeastSquaresStage,
    Memory,
    Outcome,
    StageResult,
    StatusRules,
)
from rhpg_jax._numerics.factorizations import is_positive_definite
from rhpg_jax._numerics.linalg import all_finite, norm
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.method import Conclusion
from rhpg_jax._protocols.oracle import SIDE_QUERIES
from rhpg_jax._status import Status, first_fault

# The rules.


def ends_early(outcome: Outcome) -> Array | bool:
    return outcome.ends_early


def is_concave(outcome: Outcome) -> Array | bool:
    return outcome.concave


def fits_badly(outcome: Outcome) -> Array | bool:
    return outcome.fits_badly


def fits_badly_from_rounding(outcome: Outcome) -> Array | bool:
    return outcome.fits_badly & outcome.only_rounding


def has_not_converged(outcome: Outcome) -> Array:
    return outcome.usable & ~outcome.converged


def needs_longer_rollouts(outcome: Outcome) -> Array:
    return has_not_converged(outcome) & outcome.at_max_steps


def is_flat(outcome: Outcome) -> Array:
    """The costs are a quadratic up to rounding, and yet it has no minimum."""
    return ~outcome.usable & outcome.only_rounding


def is_inaccurate(outcome: Outcome) -> Array:
    return ~outcome.usable | ~outcome.accurate


def is_inaccurate_from_rounding(outcome: Outcome) -> Array:
    return is_inaccurate(outcome) & outcome.only_rounding


# The tables. Exact costs leave only rounding to blame, and in float32 that also keeps a search from converging.

EXACT_IN_FLOAT64: StatusRules = ((has_not_converged, Status.NOT_CONVERGED), (is_inaccurate, Status.LOW_PRECISION))
EXACT_IN_FLOAT32: StatusRules = ((has_not_converged, Status.LOW_PRECISION), (is_inaccurate, Status.LOW_PRECISION))

_BAD_COSTS: StatusRules = (
    (ends_early, Status.ENDED_EARLY),
    (is_concave, Status.NOT_CONVEX),
    (fits_badly_from_rounding, Status.LOW_PRECISION),
)
_TOO_FEW_QUERIES: StatusRules = (
    (needs_longer_rollouts, Status.TOO_SHORT),
    (is_inaccurate, Status.TOO_NOISY),
    (has_not_converged, Status.NOT_CONVERGED),
)
WITH_BUDGET: StatusRules = (*_BAD_COSTS, (fits_badly, Status.NOT_QUADRATIC), *_TOO_FEW_QUERIES)
NOISY_WITHOUT_BUDGET: StatusRules = (*_BAD_COSTS, (fits_badly, Status.UNEXPECTED_NOISE), *_TOO_FEW_QUERIES)
WITHOUT_NOISE: StatusRules = (
    *_BAD_COSTS,
    (fits_badly, Status.NOT_QUADRATIC),
    (needs_longer_rollouts, Status.TOO_SHORT),
    (has_not_converged, Status.NOT_CONVERGED),
    (is_flat, Status.NOT_CONVEX),
    (is_inaccurate_from_rounding, Status.LOW_PRECISION),
    (is_inaccurate, Status.NOT_QUADRATIC),
)


def for_exact_costs(problem: Description) -> StatusRules:
    return EXACT_IN_FLOAT64 if problem.dtype == jnp.float64 else EXACT_IN_FLOAT32


def status_of(outcome: Outcome, rules: StatusRules) -> Array:
    return first_fault(*((rule(outcome), status) for rule, status in rules))


def status_of_overflow(problem: Description) -> Status:
    """A linear plant cannot break, so its cost overflows only by rounding, or under a gain that noise has spoilt."""
    if problem.linear and problem.noisy:
        return Status.TOO_NOISY
    return Status.LOW_PRECISION if problem.exact and problem.dtype == jnp.float32 else Status.NON_FINITE_COST


# Three measures of the lack of fit: what the quadratic misses, as a share of the cost. The plan picks one.


def no_lack_of_fit(design: Design, data: StageData) -> Array:
    """For a plant that is known to be linear, where a residual is only noise or rounding."""
    return jnp.zeros((), design.problem.dtype)


def whole_residual(design: Design, data: StageData) -> Array:
    """Where no noise is expected."""
    return data.fit.residual / data.fit.typical_cost(design)


def higher_order_term(design: Design, data: StageData) -> Array:
    """Under noise, only the part of the residual that a quartic term explains."""
    return whole_residual(design, data) * data.fit.higher_order_share(data.blocks.astype(design.problem.dtype))


# What the rules read.


def has_minimum(design: Design, data: StageData) -> Array:
    return is_positive_definite(data.fit.curvature(design))


def is_usable(plan: LeastSquaresPlan, data: StageData, estimate: Estimate) -> Array:
    """Whether the stage has a fit with an optimum, which is close enough to the costs to build on."""
    has_gain = (data.blocks > 0) & plan.has_optimum(plan.design, data) & all_finite(estimate.gain)
    return has_gain & (plan.lack_of_fit(plan.design, data) <= tuning.GROSS_LACK_OF_FIT)


def assess_attempt(memory: Memory, result: StageResult, stage: LeastSquaresStage) -> horizon.Attempt:
    # Behind a bootstrapped terminal cost, that may be to blame rather than the plant's own.
    own_cost = ~horizon.is_bootstrapped(memory.search.hold, stage.problem)
    concave = own_cost & _is_clearly_concave(stage.plan.design, result.data)
    return horizon.Attempt(result.usable, concave, result.data.ends_early, stage.oracle.steps, memory.dropped_stages)


def judge(
    memory: Memory,
    result: StageResult,
    stage: LeastSquaresStage,
    attempt: horizon.Attempt,
    *,
    converged: Array,
    accurate: Array,
    allowed_lack_of_fit: ArrayLike,
) -> Array:
    """The status of a run that ends with this stage."""
    plan, problem = stage.plan, stage.problem
    is_bad_fit = plan.lack_of_fit(plan.design, result.data) > allowed_lack_of_fit
    outcome = Outcome(
        result.usable,
        converged,
        accurate,
        at_max_steps=stage.oracle.steps >= horizon.longest_hold(problem),
        ends_early=attempt.ends_early & (not problem.linear),  # a linear plant's cost has only overflowed
        concave=attempt.concave & (~is_bad_fit | problem.noisy),  # without noise, a bad fit's curvature means nothing
        fits_badly=is_bad_fit,
        only_rounding=result.data.fit.residual <= _rounding(memory, result, stage),
    )
    return status_of(outcome, plan.status_table)


def _is_clearly_concave(design: Design, data: StageData) -> Array:
    """Whether the cost falls as some input grows, by far more than the fit's error."""
    problem = design.problem
    if problem.linear or problem.maximizers:  # the weights of the first were checked; for the second, see `game`
        return jnp.array(False)
    resolution = curvature_resolution(design, data.fit, data.blocks.astype(problem.dtype))
    margin = tuning.CONCAVE_MARGIN * resolution * np.eye(problem.m, dtype=problem.dtype)
    return (data.blocks > 0) & all_finite(margin) & ~is_positive_definite(data.fit.curvature(design) + margin)


def _rounding(memory: Memory, result: StageResult, stage: LeastSquaresStage) -> Array:
    """The largest residual that rounding explains. Each step's cost was rounded before the offset was taken off it."""
    design, fit = stage.plan.design, result.data.fit
    offsets = jnp.abs(terminal_cost.cost_offset(memory, stage)) * jnp.sqrt(stage.oracle.steps)
    of_costs = jnp.finfo(fit.residual.dtype).eps * (fit.typical_cost(design) + fit.constant(design) + offsets)
    # A state is rounded anew at every step, and a slow plant remembers each time.
    of_states = fit.state_rounding * fit.typical_cost(design) * jnp.sqrt(stage.oracle.steps)
    return tuning.SUM_ROUNDINGS * of_costs + tuning.STATE_ROUNDINGS * of_states


# The test for noise that nobody declared. It plays a few episodes several times.

_OFFSETS = (1, 0, -1, 1)  # of u0, in units of the exploration: up, level, down, and up again
NOISE_TEST_QUERIES = tuning.NOISE_TEST_EPISODES * len(_OFFSETS)


def may_hide_noise(problem: Description) -> bool:
    """Only a simulator in plain Python can. One in JAX gets no random key unless it asks for it."""
    return problem.on_host and not problem.noisy


def shows_noise(costs: Array) -> Array:
    """From the costs (episodes, 4) at the four offsets.

    Either a repeat costs something else; or the seed fixes the noise, and then each episode's cost has the same
    curvature in u0, which that of a nonlinear plant has not.
    """
    up, level, down, up_again = costs.T
    curvatures, allowed = up + down - 2 * level, tuning.PARABOLA * norm(jnp.hypot(up - level, down - level))
    return (norm(up - up_again) > allowed) | (norm(curvatures - curvatures.mean()) < allowed)


def keep_status(
    memory: Memory, conclusion: Conclusion, result: StageResult, stage: LeastSquaresStage
) -> tuple[Memory, Conclusion]:
    return memory, conclusion


def look_for_noise(
    memory: Memory, conclusion: Conclusion, result: StageResult, stage: LeastSquaresStage
) -> tuple[Memory, Conclusion]:
    """NOT_QUADRATIC becomes UNEXPECTED_NOISE if the test shows noise. No other status costs any queries."""
    problem, oracle, fit = stage.problem, stage.oracle, result.data.fit
    gain = uncentred(result.gain, fit.centre, problem)
    if stage.plan.open_horizon:
        oracle = oracle.ahead(gain, jnp.array(tuning.NOISE_TEST_STEPS - 1, problem.dtype), jnp.array(True))
    episodes = jnp.repeat(jnp.arange(tuning.NOISE_TEST_EPISODES, dtype=jnp.int32), len(_OFFSETS))
    signs = np.tile(_OFFSETS, tuning.NOISE_TEST_EPISODES).astype(problem.dtype)
    offsets = signs[:, None] * result.data.spread.sum(axis=1)[None]

    def test(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tests_left, _ = state

        def query(episode: Array, offset: Array) -> Array:
            # The stream depends on the loop's state, so that the compiler cannot play the episode outside the loop.
            stream = stage.stream.at(tests_left, 1 + episode).channel(SIDE_QUERIES)
            return oracle.play(oracle.draw(stream), gain, offset, 0)[1]

        return tests_left - 1, shows_noise(oracle.loops.map(query, episodes, offsets).reshape(-1, len(_OFFSETS)))

    # A loop of one turn or none: under `vmap`, a `cond` would play the episodes in either case.
    tests = (all_finite(fit.residual) & (conclusion.status == Status.NOT_QUADRATIC.value)).astype(jnp.int32)
    _, is_noisy = stage.while_loop(lambda state: state[0] > 0, test, (tests, jnp.array(False)))
    return memory, conclusion._replace(
        status=jnp.where(is_noisy, Status.UNEXPECTED_NOISE.value, conclusion.status),
        queries=conclusion.queries + NOISE_TEST_QUERIES * tests,
        simulated_steps=conclusion.simulated_steps + NOISE_TEST_QUERIES * tests.astype(problem.dtype) * oracle.steps,
    )
