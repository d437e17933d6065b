"""Whether a gain brings a simulator to rest. The plant looks at its own states; the learner never does.

The check follows the gaps between episodes. In a stable loop they close, wherever its equilibrium is.
"""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from rhpg_jax._core.types import PyTree
from rhpg_jax._numerics.factorizations import one_at_a_time, solve
from rhpg_jax._numerics.linalg import all_finite, growth_rate, matmul, steps_to_rest
from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._problems import tuning
from rhpg_jax._protocols.problem import Problem
from rhpg_jax._status import Status, first_fault

_REFITS = 12  # plausible loops, whose scatter gives the standard error of the growth rate


class Watched(Problem):
    """A problem without a model, whose stability is judged from recorded episodes."""

    @abc.abstractmethod
    def _watch(self, gain: Array, episodes: PyTree, steps: int, limit: ArrayLike) -> tuple[Array, Array]:
        """Play k episodes, stacked on a leading axis, with u = control(gain, x) for `limit` <= `steps` steps.

        Returns:
            The states (k, steps, n) that the policy was shown, and how many steps (k,) each episode lasted.
            The rows after an early end may hold anything.
        """

    def _check_stability(
        self, gain: Array, stream: RandomStream, steps: Array | None = None, slowest: Array | None = None
    ) -> Array:
        count, longest = self._description.check_episodes, self._description.check_steps
        limit = longest if steps is None else steps
        episodes = jax.vmap(lambda member: self._draw(stream.at(0, member)))(jnp.arange(count, dtype=jnp.int32))
        states, lengths = self._watch(gain, episodes, longest, limit)
        stable, rate = comes_to_rest(states, self._description.noisy, limit) if longest > 1 else (False, 0.0)
        return first_fault(
            ((lengths < limit).any(), Status.ENDED_EARLY),
            (~jnp.array(stable), Status.UNSTABLE),
            (slowest is not None and rate * slowest > -1, Status.NOT_CONVERGED),
        )


def judge_linear_loop(closed_loop: Array, max_steps: int, slowest: Array | None) -> Array:
    """The status of x' = closed_loop @ x, for a plant that knows its model."""
    steps = steps_to_rest(closed_loop)
    return first_fault(
        (steps > float(max_steps), Status.UNSTABLE),
        ((steps > tuning.FLOAT32_STEPS) & (closed_loop.dtype == jnp.float32), Status.LOW_PRECISION),
        (slowest is not None and growth_rate(closed_loop) * slowest > -1, Status.NOT_CONVERGED),
    )


def comes_to_rest(states: Array, noisy: bool, steps: ArrayLike | None = None) -> tuple[Array, Array]:
    """Whether the loop that made these `states` (episodes, T, n) is stable, however slow; and its `growth_rate`.

    Only the first `steps` of each episode count, if that is given.
    """
    steps = jnp.asarray(states.shape[1] if steps is None else steps, jnp.int32)
    played = (jnp.arange(states.shape[1], dtype=jnp.int32) < steps)[None, :, None]
    states = jnp.where(played, states, 0)
    gaps = states - states.mean(axis=0, keepdims=True)
    widest = jnp.abs(gaps).max(axis=(0, 1), keepdims=True)
    widest = jnp.where(widest > 0, widest, 1)
    gaps /= widest
    loops = _fit_loops(gaps, played[:, 1:])
    rates = jax.vmap(growth_rate)(loops)
    doubt = tuning.RATE_ERRORS * jnp.sqrt(((jnp.exp(rates[1:]) - jnp.exp(rates[0])) ** 2).mean())
    doubt += tuning.RATE_ROUNDINGS * jnp.finfo(states.dtype).eps
    shrinks, grows = jnp.expm1(rates[0]) < -doubt, jnp.expm1(rates[0]) > doubt
    if noisy:
        return all_finite(states) & shrinks, rates[0]
    last_move = (states[:, steps - 1] - states[:, steps - 2]) / widest[0]
    met = (jnp.abs(gaps[:, steps - 1]) <= tuning.AT_REST).all() & (jnp.abs(last_move) <= tuning.AT_REST).all()
    # A limit cycle shrinks at first too, but then falls behind the forecast.
    forecast = lax.fori_loop(jnp.int32(1), steps, lambda _, gap: matmul(gap, loops[0]), gaps[:, 0])
    on_course = (jnp.abs(gaps[:, steps - 1] - forecast) <= tuning.AT_REST).all()
    return all_finite(states) & ((met & ~grows) | (shrinks & on_course)), rates[0]


def _fit_loops(gaps: Array, moved: Array) -> Array:
    """(1 + _REFITS, n, n) the M that best explains gap' = gap @ M, then others that are a standard error off."""
    n, dtype = gaps.shape[2], gaps.dtype
    before, moves = (jnp.where(moved, rows, 0).reshape(-1, n) for rows in (gaps[:, :-1], jnp.diff(gaps, axis=1)))
    # Faint extra rows say that a direction in which the episodes never differ dies at once.
    faint = (0.1 * np.sqrt(jnp.finfo(dtype).eps) * np.eye(n)).astype(dtype)
    table = jnp.block([[before, moves], [faint, -faint], [np.zeros((n, 2 * n), dtype)]])
    triangle = one_at_a_time(lambda one: jnp.linalg.qr(one, mode="r"))(table)
    scatter = triangle[n:, n:] / jnp.sqrt(jnp.maximum((len(gaps) - 1) * moved.sum(dtype=dtype) - n, 1))
    signs = np.random.default_rng(0).choice([-1, 1], (1 + _REFITS, n, n)).astype(dtype)
    signs[0] = 0
    inverse = solve(triangle[:n, :n], jnp.eye(n, dtype=dtype))
    return jax.vmap(lambda sign: np.eye(n, dtype=dtype) + inverse @ (triangle[:n, n:] + sign @ scatter))(signs)
