"""What a problem must provide. This file knows no model, so methods and the solver may import it."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpg_jax._core.pytree import Pytree
from rhpg_jax._numerics.linalg import matmul
from rhpg_jax._numerics.random_stream import Noise

Carry = TypeVar("Carry")


def audit_queries(noisy: bool) -> int:
    """The most episodes that one stability check may play. Noise takes more to tell a slow loop from a random walk."""
    return 16 if noisy else 4


def audit_steps(max_steps: int) -> int:
    """The length of those episodes. They are recorded, and a fit tells how a longer one would go on."""
    return min(max_steps, 4096)


def control(gain: Any, x: Any) -> Any:
    """u = -Kx for a gain K (m, n), or u = -Kx + feedforward for a gain [K, -feedforward] (m, n + 1)."""
    n = len(x)
    if isinstance(gain, np.ndarray) and isinstance(x, np.ndarray):
        return -gain[:, :n] @ x - gain[:, n:].sum(axis=1)
    return -matmul(gain, x) if gain.shape[1] == n else -matmul(gain[:, :n], x) - gain[:, n]


class Surcharge(NamedTuple):
    """A terminal cost of the learner's own, on the last state that the policy is shown. It joins the one cost."""

    weight: Any  # (n + 1, n + 1) of (x - centre, 1)
    centre: Any  # (n,)
    per_step: Any  # a constant that is added to the cost of every step

    def cost(self, x: Any) -> Any:
        z = x - self.centre
        return (z[:, None] * self.weight[:-1, :-1] * z[None]).sum() + 2 * (self.weight[-1, :-1] * z).sum()


class Tail(NamedTuple):
    """The frozen gains that follow a query's first step, in the order they were learnt: last step first."""

    gains: Array  # (capacity, m, n)
    repeats: Array | None  # (capacity,) steps for which each gain is held; None for one step each
    depth: Array  # how many gains are frozen; the same for all runs, so loops over it need no masks
    summary: Any  # whatever the problem keeps in order to answer faster
    surcharge: Surcharge | None = None

    def steps(self) -> Array:
        return self.depth if self.repeats is None else self.repeats.sum()

    def fold(self, step: Callable[[Carry, Array], Carry], carry: Carry, limit: int) -> Carry:
        """Apply `step(carry, gain)` along the tail in order of time, at most `limit` times."""
        repeats = self.repeats
        if repeats is None:
            return lax.fori_loop(0, self.depth, lambda t, c: step(c, self.gains[self.depth - 1 - t]), carry)

        def hold(stage: Array, state: tuple[Carry, Array]) -> tuple[Carry, Array]:
            carry, room = state
            index = self.depth - 1 - stage
            steps = jnp.minimum(repeats[index], room.astype(repeats.dtype)).astype(jnp.int32)
            gain = self.gains[index]
            return lax.fori_loop(0, steps, lambda _, c: step(c, gain), carry), room - steps

        return lax.fori_loop(0, self.depth, hold, (carry, jnp.int32(limit)))[0]


class Recording(NamedTuple):
    """An episode of at most T steps. Rows past its end are 0; what a plain Python simulator does not tell is NaN."""

    states: Any  # (T + 1, n)
    inputs: Any  # (T, m) as applied, after any clipping
    costs: Any  # (T,)
    total: Any  # of the costs, with the terminal cost
    steps: Any  # taken
    ended_early: Any  # by the plant: its last step led out of the allowed range


class Problem(Pytree, abc.ABC):
    """A plant behind cost queries. Subclasses set `n`, `m` and `max_steps`, the longest rollout."""

    n: int
    m: int
    max_steps: int

    @property
    def dtype(self) -> Any:
        return jax.dtypes.canonicalize_dtype(float)

    @abc.abstractmethod
    def _draw(self, noise: Noise) -> Any:
        """An episode: the randomness that fixes one x0. May use channels 0 to 7 of `noise`.

        From channel 0 it may take a key or n numbers, but no more: a method takes the numbers after those.
        """

    @abc.abstractmethod
    def _play(self, tail: Tail, episode: Any, gain: Array, offset: Array, attempt: int) -> tuple[Array, Array]:
        """x0 (n,) and the cost of u0 = control(gain, x0) + offset followed by `tail`.

        The cost is +inf if the plant ended the episode early, and NaN if it broke.
        Another `attempt` at an episode has the same x0 and fresh disturbances.
        """

    def _hold(self, episode: Any, gain: Array, steps: Array, discount: Array) -> tuple[Array, Array]:
        """x0 (n,) and the cost of `steps` steps under one gain, with step t weighted by discount^t.

        The terminal cost counts as one more step. One episode always brings the same disturbances.
        """
        raise NotImplementedError

    @abc.abstractmethod
    def _record(self, episode: Any, gain: Array, offsets: Array, steps: Any = None, reach: Any = np.inf) -> Recording:
        """Play u = control(gain, x) + offsets[t], for `offsets` (T, m). Never for a method that sees only costs.

        It stops after `steps` steps, a number that may be traced, or once a step has taken an entry of |x| above
        `reach`, a number or (n,). A `PythonSimulator` cannot be stopped by `reach`.
        """

    @abc.abstractmethod
    def _audit(self, gain: Array, noise: Noise, steps: Array | None = None, slowest: Array | None = None) -> Array:
        """The status of a gain that must bring the plant to rest. `steps` shortens the episodes that it plays.

        A stable loop whose time constant is above `slowest` steps is NOT_CONVERGED.
        """

    @property
    def _audit_queries(self) -> int:
        """How many episodes that is."""
        return 0

    @property
    def _exact(self) -> bool:
        """Whether costs are a quadratic form in (x0, u0) up to rounding."""
        return False

    @property
    def _linear(self) -> bool:
        """Whether the mean cost is known to be quadratic, however large the input."""
        return False

    @property
    def _stepwise(self) -> bool:
        """Whether a query's work grows with the horizon."""
        return True

    @property
    def _affine(self) -> bool:
        """Whether the best input at x = 0 may differ from 0. Gains may then have a column for it; see `control`."""
        return True

    @property
    def _noisy(self) -> bool:
        return False

    @property
    def _on_host(self) -> bool:
        """Whether queries run in Python, so that none may be made in vain."""
        return False

    def _fault(self) -> Array:
        """The status of faults that could not be raised because the values were traced."""
        return jnp.int32(0)

    def _terminal_summary(self) -> Any:
        return None

    def _extend_summary(self, summary: Any, gain: Array, repeats: Array | None) -> Any:
        return summary

    def _condense(self, summary: Any) -> Any:
        """The same summary for a method that makes very many queries, in a form that may trade digits for speed."""
        return summary

    def _solve(self, learn: Callable[["Problem"], Any], *, traced: bool, open_horizon: bool) -> Any:
        """Around a whole `solve`. A problem that must first find something out hands `learn` a completed one."""
        return learn(self)

    def _run(self, computation: Callable[[], Carry], progress: Callable[[int], None]) -> Carry:
        """Call the compiled solver. A problem `_on_host` reports the episodes it plays, and raises their exceptions."""
        return computation()
