"""Tell whether a bad fit is due to noise that nobody declared, by playing a few episodes several times.

Only a simulator in plain Python can hide noise. One in JAX gets no random key unless it asks for it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._methods.common.quadratic import uncentred
from rhpg_jax._methods.least_squares import tuning
from rhpg_jax._methods.least_squares.plan import LeastSquaresStage, StageResult
from rhpg_jax._numerics.linalg import all_finite, norm
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.method import Conclusion
from rhpg_jax._protocols.oracle import SIDE_QUERIES
from rhpg_jax._status import Status

_OFFSETS = (1, 0, -1, 1)  # of u0, in units of the exploration: up, level, down, and up again
QUERIES = tuning.NOISE_TEST_EPISODES * len(_OFFSETS)


def may_hide_noise(problem: Description) -> bool:
    return problem.on_host and not problem.noisy


def shows_noise(costs: Array) -> Array:
    """From the costs (episodes, 4) at the four offsets.

    Either a repeat costs something else; or the seed fixes the noise, and then each episode's cost has the same
    curvature in u0, which that of a nonlinear plant has not.
    """
    up, level, down, up_again = costs.T
    curvatures, allowed = up + down - 2 * level, tuning.PARABOLA * norm(jnp.hypot(up - level, down - level))
    return (norm(up - up_again) > allowed) | (norm(curvatures - curvatures.mean()) < allowed)


def keep_status(conclusion: Conclusion, result: StageResult, stage: LeastSquaresStage) -> Conclusion:
    return conclusion


def look_for_noise(conclusion: Conclusion, result: StageResult, stage: LeastSquaresStage) -> Conclusion:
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
    return conclusion._replace(
        status=jnp.where(is_noisy, Status.UNEXPECTED_NOISE.value, conclusion.status),
        queries=conclusion.queries + QUERIES * tests,
        simulated_steps=conclusion.simulated_steps + QUERIES * tests.astype(problem.dtype) * oracle.steps,
    )
