"""Episodes of a plant that runs in plain Python: what is asked of it, and what comes back. All in NumPy.

A question turns the arguments of one query into a `Trial`, and says how to read the answer off its `Trajectory`.
"""

import itertools
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from rhpg_jax._core.types import PyTree
from rhpg_jax._problems.compensated import CompensatedPolicy
from rhpg_jax._protocols.oracle import Compensator, Recording
from rhpg_jax._protocols.problem import Tail, control


class Policy(Protocol):
    """Called once a step, in order. It serves one episode, and can be pickled."""

    @property
    def satisfied(self) -> bool:
        """Whether the last call saw enough. A plant that can stop there need not apply that input."""

    def __call__(self, x: np.ndarray) -> np.ndarray: ...


class Trial(NamedTuple):
    seed: int
    steps: int
    policy: Policy
    open_horizon: bool = False  # if so, a plant without a terminal cost chooses one


class Trajectory(NamedTuple):
    """An episode of k steps. What the plant did not tell is NaN."""

    states: np.ndarray  # (k + 1, n)
    inputs: np.ndarray  # (k, m) as applied
    costs: np.ndarray  # (k,)
    total: float  # with the terminal cost
    ended_early: bool
    simulated_steps: int  # k, and any that served another end
    clipped_steps: int = 0
    cut_off: bool = False  # it ended early without having failed, perhaps at a time limit
    warm_up: int = 0  # steps that a wrapper took before the first of these
    policy: Policy | None = None  # the trial's, as the episode left it, even in another process
    unseen: np.ndarray | None = None  # (k + 1, states) those of the plant inside a wrapper


# Plays the trials in any order, and yields each one's index and trajectory as soon as it is finished.
Player = Callable[[Sequence[Trial]], Generator[tuple[int, Trajectory], None, None]]
Question = tuple[Trial, Callable[[Trajectory], PyTree]]


class Schedule:
    """u = control(gains[t], x) + offsets[t] at step t, with no offset once they run out."""

    def __init__(self, gains: Sequence[np.ndarray], offsets: np.ndarray, reach: np.ndarray | None = None) -> None:
        self.gains, self.offsets, self.reach = gains, offsets, reach
        self.time, self.satisfied = 0, False
        self.gain: np.ndarray | None = None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        time, self.time = self.time, self.time + 1
        self.satisfied = self.reach is not None and time > 0 and bool((np.abs(x) > self.reach).any())
        if self.gains[time] is not self.gain:  # most are held for long, and this is the inner loop
            self.gain = self.gains[time]
            self.slope, self.level = -self.gain[:, : len(x)].astype(float), control(self.gain, np.zeros(len(x)))
        u = self.slope @ x + self.level
        return u + self.offsets[time] if time < len(self.offsets) else u


def ask_cost(max_steps: int, tail: Tail, seed: np.ndarray, gain: np.ndarray, offset: np.ndarray) -> Question:
    """See `Problem._play`."""
    repeats = np.ones(len(tail.gains)) if tail.repeats is None else tail.repeats
    held = (itertools.repeat(tail.gains[k], int(repeats[k])) for k in reversed(range(tail.depth)))
    gains: list[PyTree] = list(itertools.islice(itertools.chain([gain], *held), max_steps))

    def answer(played: Trajectory) -> tuple[np.ndarray, float]:
        if played.ended_early or np.isnan(played.total):
            return played.states[0], np.inf if played.ended_early else np.nan
        if tail.added_cost is None:
            return played.states[0], played.total
        with np.errstate(all="ignore"):
            added_cost = float(tail.added_cost.cost(played.states[-2])) + float(tail.added_cost.per_step) * len(gains)
        return played.states[0], played.total + added_cost

    return Trial(int(seed), len(gains), Schedule(gains, offset[None]), tail.repeats is not None), answer


def ask_held_cost(seed: np.ndarray, gain: np.ndarray, steps: np.ndarray, discount: np.ndarray) -> Question:
    """See `Problem._hold`."""

    def answer(played: Trajectory) -> tuple[np.ndarray, float]:
        if played.ended_early or discount == 1 or not np.isfinite(played.total):
            return played.states[0], np.inf if played.ended_early else played.total
        if np.isnan(played.costs).all():
            raise ValueError("A discount needs the cost of each step, but episode returned only their total.")
        terminal = played.total - played.costs.sum()
        is_rounding = abs(terminal) <= len(played.costs) * np.finfo(float).eps * np.abs(played.costs).sum()
        costs = np.append(played.costs, 0 if is_rounding else terminal)
        return played.states[0], costs @ float(discount) ** np.arange(len(costs))

    return Trial(int(seed), int(steps), Schedule([gain] * int(steps), np.zeros((0, len(gain))))), answer


def ask_recording(
    seed: np.ndarray, gain: np.ndarray | Compensator, offsets: np.ndarray, steps: np.ndarray, reach: np.ndarray
) -> Question:
    """See `Problem._record`."""

    def answer(played: Trajectory) -> Recording:
        spare = len(offsets) - len(played.costs)
        states, inputs = (np.pad(rows, ((0, spare), (0, 0))) for rows in (played.states, played.inputs))
        costs = np.pad(played.costs, (0, spare))
        return Recording._make((states, inputs, costs, played.total, len(played.costs), played.ended_early))

    length = min(int(steps), len(offsets))
    if isinstance(gain, Compensator):
        return Trial(int(seed), length, CompensatedPolicy(gain, offsets, reach)), answer
    return Trial(int(seed), length, Schedule([gain] * length, offsets, reach)), answer
