"""The status of a run of least squares. Its thresholds are in `rules`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._methods.common import tolerances
from rhpg_jax._methods.common.quadratic import Design, curvature_doubt
from rhpg_jax._methods.least_squares import tuning
from rhpg_jax._methods.least_squares.exploration import Gathered
from rhpg_jax._numerics.factorizations import is_positive_definite
from rhpg_jax._numerics.linalg import all_finite, norm
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.method import Conclusion, Stage
from rhpg_jax._protocols.oracle import SIDE_QUERIES
from rhpg_jax._status import Status, first_fault

_TEST_EPISODES, _TEST_OFFSETS, _TEST_STEPS = 6, (1, 0, -1, 1), 16
NOISE_TEST_QUERIES = _TEST_EPISODES * len(_TEST_OFFSETS)


class Outcome(NamedTuple):
    """Of a run's last stage."""

    sound: Array  # see `is_sound`
    concave: Array  # see `is_concave`
    settled: Array  # the horizon is long enough
    at_limit: Array  # the rollouts could be no longer
    accurate: Array  # the estimated error is within `tolerance`
    rebated: Array  # what was taken off the costs after they were rounded, as a root sum of squares over the steps


def _misfit(design: Design, gathered: Gathered, budgeted: bool) -> Array:
    """What the quadratic misses, as a share of the cost. Under a budget, declared noise is not part of it."""
    problem, fit = design.problem, gathered.fit
    if problem.exact or (budgeted and problem.linear):
        return jnp.zeros((), problem.dtype)
    share = fit.bend_size(gathered.blocks.astype(problem.dtype)) if budgeted and problem.noisy else 1
    return fit.residual * share / fit.typical_cost(design)


def is_sound(design: Design, gathered: Gathered, budgeted: bool) -> Array:
    """Whether the stage's fit has a minimum, and is close enough to the costs to build on."""
    convex = is_positive_definite(gathered.fit.blocks(design)[0])
    return convex if design.problem.exact else convex & (_misfit(design, gathered, budgeted) <= tuning.GROSS_MISFIT)


def is_concave(design: Design, gathered: Gathered) -> Array:
    """Whether the cost falls as some input grows, by far more than the fit's error."""
    fit, dtype = gathered.fit, design.problem.dtype
    if design.problem.linear:  # its weights were checked
        return jnp.array(False)
    margin = 3 * curvature_doubt(design, fit, gathered.blocks.astype(dtype)) * np.eye(design.problem.m, dtype=dtype)
    return (gathered.blocks > 0) & all_finite(margin) & ~is_positive_definite(fit.blocks(design)[0] + margin)


def judge_exact(problem: Description, sound: Array, settled: Array, accurate: Array) -> Array:
    """Exact costs leave only rounding to blame."""
    out_of_stages = Status.NOT_CONVERGED if problem.dtype == jnp.float64 else Status.LOW_PRECISION
    return first_fault((sound & ~settled, out_of_stages), (~sound | ~accurate, Status.LOW_PRECISION))


def judge(design: Design, gathered: Gathered, outcome: Outcome, budgeted: bool, tolerance: Any) -> Array:
    problem, fit = design.problem, gathered.fit
    if problem.exact:
        return judge_exact(problem, outcome.sound, outcome.settled, outcome.accurate)
    unsettled, poor = outcome.sound & ~outcome.settled, ~outcome.sound | ~outcome.accurate
    whole_cost = fit.typical_cost(design) + fit.constant(design) + outcome.rebated
    rounding = tuning.ROUNDING_MISFIT * jnp.finfo(problem.dtype).eps * whole_cost
    # Noise calls for bold exploration, beside whose cost a bend that biases the gain would look small.
    share = fit.value(design) / fit.typical_cost(design) if budgeted and problem.noisy else 1
    if not budgeted:
        share = jnp.maximum(tolerance / tolerances.SIMULATOR_TOLERANCE, 1)
    misfit, rounded = _misfit(design, gathered, budgeted) > tuning.MISFIT * share, fit.residual <= rounding
    return first_fault(
        (gathered.hopeless & (not problem.linear), Status.ENDED_EARLY),
        (outcome.concave & (~misfit | problem.noisy), Status.NOT_CONVEX),
        (misfit & rounded, Status.LOW_PRECISION),
        (misfit, Status.UNEXPECTED_NOISE if problem.noisy and not budgeted else Status.NOT_QUADRATIC),
        (unsettled & outcome.at_limit, Status.TOO_SHORT),
        (poor & (budgeted or problem.noisy), Status.TOO_NOISY),
        (unsettled, Status.NOT_CONVERGED),
        (~outcome.sound & rounded, Status.NOT_CONVEX),
        (poor & rounded, Status.LOW_PRECISION),
        (poor, Status.NOT_QUADRATIC),
    )


def look_for_noise(conclusion: Conclusion, stage: Stage, gain: Array, spread: Array, alive: Array) -> Conclusion:
    """Tell whether a misfit is noise that nobody declared, by playing a few episodes several times.

    Either a repeat costs something else, or the seed fixes the noise and each episode's cost has the same curvature.
    """
    problem, oracle = stage.problem, stage.oracle
    if stage.plan.open_horizon:  # long enough for the input to meet what is not linear
        oracle = oracle.ahead(gain, jnp.array(_TEST_STEPS - 1, problem.dtype), jnp.array(True))
    members = np.repeat(np.arange(_TEST_EPISODES, dtype=np.int32), len(_TEST_OFFSETS))
    offsets = np.tile(_TEST_OFFSETS, _TEST_EPISODES).astype(problem.dtype)[:, None] * spread.sum(axis=1)[None]

    def test(state: tuple[Array, Array]) -> tuple[Array, Array]:
        def query(member: Array, offset: Array) -> Array:
            noise = stage.stream.at(state[0], 1 + member).channel(
                SIDE_QUERIES
            )  # tied to the loop, so only played in it
            return oracle.play(oracle.draw(noise), gain, offset, 0)[1]

        up, level, down, up_again = oracle.loops.map(query, jnp.asarray(members), offsets).reshape(_TEST_EPISODES, -1).T
        curvatures, allowed = up + down - 2 * level, tuning.PARABOLA * norm(jnp.hypot(up - level, down - level))
        return state[0] - 1, (norm(up - up_again) > allowed) | (norm(curvatures - curvatures.mean()) < allowed)

    tests = (alive & (conclusion.status == Status.NOT_QUADRATIC.value)).astype(jnp.int32)
    _, noisy = stage.while_loop(lambda state: state[0] > 0, test, (tests, jnp.array(False)))
    queries = NOISE_TEST_QUERIES * tests
    return conclusion._replace(
        status=jnp.where(noisy, Status.UNEXPECTED_NOISE.value, conclusion.status),
        queries=conclusion.queries + queries,
        simulated_steps=conclusion.simulated_steps + queries.astype(problem.dtype) * oracle.steps,
    )
