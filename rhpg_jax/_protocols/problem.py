"""What a problem must provide. This file knows no model, so methods and the solver may import it."""

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from rhpg_jax._core.pytree import Pytree
from rhpg_jax._core.types import AnyArray, PyTree
from rhpg_jax._numerics.linalg import matmul
from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.oracle import AddedCost, Compensator, Recording
from rhpg_jax._protocols.result import Result

Carry = TypeVar("Carry")
ArrayT = TypeVar("ArrayT", np.ndarray, Array)


def control(gain: ArrayT, x: ArrayT) -> ArrayT:
    """u = -Kx for a gain K (m, n), or u = -Kx + feedforward for a gain [K, -feedforward] (m, n + 1)."""
    n = len(x)
    if isinstance(gain, np.ndarray) and isinstance(x, np.ndarray):
        return -gain[:, :n] @ x - gain[:, n:].sum(axis=1)
    return -matmul(gain, x) if gain.shape[1] == n else -matmul(gain[:, :n], x) - gain[:, n]


class Tail(NamedTuple):
    """The frozen gains that follow a query's first step, in the order they were learnt: last step first."""

    gains: Array  # (capacity, m, n)
    repeats: Array | None  # (capacity,) steps for which each gain is held; None for one step each
    depth: Array  # how many gains are frozen; the same for all runs, so loops over it need no masks
    summary: PyTree  # see `TailSummary`
    added_cost: AddedCost | None = None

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


class TailSummary:
    """What a problem keeps of the tail in order to answer a query without stepping through it. By default, nothing."""

    def empty(self) -> PyTree:
        """Of a tail without gains."""
        return None

    def extend(self, summary: PyTree, gain: Array, repeats: Array | None) -> PyTree:
        """With `gain` held for `repeats` steps, or for one, in front."""
        return summary

    def condense(self, summary: PyTree) -> PyTree:
        """The same summary for a method that makes very many queries, in a form that may trade digits for speed."""
        return summary


class Tracking(NamedTuple):
    """What integral action asks of a controller: it sums s' = s + tracked @ y - setpoint, at the price s' weight s."""

    tracked: AnyArray  # (k, outputs)
    setpoint: AnyArray  # (k,)
    weight: AnyArray  # (k, k)


class Problem(Pytree, abc.ABC):
    """A plant behind queries. Subclasses set `n`, `m` and `max_steps`, the longest rollout.

    This is what the solver calls. A new problem subclasses `Stepwise`, which derives nearly all of it from a step.
    """

    n: int
    m: int
    max_steps: int

    @property
    def dtype(self) -> np.dtype:
        return jax.dtypes.canonicalize_dtype(float)

    @property
    def _description(self) -> Description:
        return Description(self.n, self.m, self.dtype, self.max_steps)

    @abc.abstractmethod
    def _draw(self, stream: RandomStream) -> PyTree:
        """An episode: the randomness that fixes one x0. May use channels 0 to 7 of `stream`.

        From channel 0 it may take a key or n numbers, but no more: a method takes the numbers after those.
        """

    @abc.abstractmethod
    def _play(self, tail: Tail, episode: PyTree, gain: Array, offset: Array, attempt: int) -> tuple[Array, Array]:
        """x0 (n,) and the cost of u0 = control(gain, x0) + offset followed by `tail`.

        The cost is +inf if the plant ended the episode early, and NaN if it broke.
        Another `attempt` at an episode has the same x0 and fresh disturbances.
        """

    @abc.abstractmethod
    def _hold(self, episode: PyTree, gain: Array, steps: Array, discount: Array) -> tuple[Array, Array]:
        """x0 (n,) and the cost of `steps` steps under one gain, with step t weighted by discount^t.

        The terminal cost counts as one more step. One episode always brings the same disturbances.
        """

    @abc.abstractmethod
    def _record(
        self, episode: PyTree, gain: Array, offsets: Array, steps: ArrayLike | None = None, reach: ArrayLike = np.inf
    ) -> Recording:
        """Play u = control(gain, x) + offsets[t], for `offsets` (T, m). Never for a method that sees only costs.

        It stops after `steps` steps, a number that may be traced, or once a step has taken an entry of |x| above
        `reach`, a number or (n,). A `PythonSimulator` cannot be stopped by `reach`.
        """

    @abc.abstractmethod
    def _check_stability(
        self, gain: Array, stream: RandomStream, steps: Array | None = None, slowest: Array | None = None
    ) -> Array:
        """The status of a gain that must bring the plant to rest. `steps` shortens the episodes that it plays.

        A stable loop whose time constant is above `slowest` steps is NOT_CONVERGED.
        """

    def _check_compensator(self, law: Compensator, stream: RandomStream) -> Array:
        """The same for a law with a memory. Asked only of a `linear` problem, which can tell without a query."""
        raise NotImplementedError

    def _without_memory(self) -> tuple["Problem", Tracking | None]:
        """For a method that keeps its own memory: the problem that shows only present outputs, and what to track."""
        return self, None

    def _fault(self) -> Array:
        """The status of faults that could not be raised because the values were traced."""
        return jnp.int32(0)

    @property
    def _tail_summary(self) -> TailSummary:
        return TailSummary()

    def _solve(self, learn: Callable[["Problem"], Result], *, traced: bool, open_horizon: bool) -> Result:
        """Around a whole `solve`. A problem that must first find something out hands `learn` a completed one."""
        return learn(self)

    def _run(self, computation: Callable[[], Result], progress: Callable[[int], None]) -> Result:
        """Call the compiled solver. A problem `on_host` reports the episodes it plays, and raises their exceptions."""
        return computation()
