"""`Augmented` around a plant in plain Python. A `view` is that problem without its plant, so it can be pickled."""

from collections.abc import Generator, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from rhpg_jax._problems.host.trials import Player, Policy, Question, Schedule, Trajectory, Trial


class _Filtered:
    """A `Policy` on the plant's state, which shows `policy` what `Augmented._open` would. It keeps what it showed."""

    def __init__(self, view: Any, policy: Policy, seed: int) -> None:
        self.view, self.policy = view, policy
        self.random = np.random.default_rng([seed, view.n])  # not the stream that the plant gets from this seed
        self.memory, self.y = np.zeros(view._wiring.memory_size), np.zeros(0)
        self.time = 0
        self.shown: list[np.ndarray] = []
        self.prices: list[float] = []

    @property
    def satisfied(self) -> bool:
        return self.policy.satisfied

    def __call__(self, x: np.ndarray) -> np.ndarray:
        view = self.view
        self.see(x)
        if view._survey is not None and not self.shown:
            u = view._survey.input_scale * self._uniform(view.m)
        else:
            u = self.policy(self.shown[-1])
        self.memory, self.time = view._wiring.remember(self.memory, self.y, u), self.time + 1
        return u

    def see(self, x: np.ndarray) -> None:
        view, wiring = self.view, self.view._wiring
        self.y = x if view._sensor is None else view._sensor.measure_on_host(x, self.random)
        if self.time < view._warm_up:
            return
        history, sums = np.split(self.memory, [wiring.history_size - wiring.outputs])
        if self.time == view._warm_up:
            sums[:] = np.abs(wiring.error(self.y)) * self._uniform(len(sums))
        z = np.concatenate([self.y, history])
        self.shown.append(np.concatenate([z if view._survey is None else view._survey.basis @ z, sums]))
        self.prices.append(sums @ view._weight @ sums)

    def _uniform(self, size: int) -> np.ndarray:
        return 3**0.5 * self.random.uniform(-1, 1, size)


def play_through(play: Player, view: Any, trials: Sequence[Trial]) -> Generator[tuple[int, Trajectory], None, None]:
    warm_up = view._warm_up
    longer = [one._replace(steps=one.steps + warm_up, policy=_Filtered(view, one.policy, one.seed)) for one in trials]
    with closing(play(longer)) as finished:
        for index, played in finished:
            filtered: Any = played.policy
            for x in played.states[filtered.time :]:  # the last, unless it was shown, and more if it ended at rest
                filtered.see(x)
                filtered.time += 1
            steps = max(len(played.costs) - warm_up, 0)
            warming = played.costs[:warm_up].sum()  # where only a total is told, it stays in: no input changes it
            states = np.array(filtered.shown or [np.zeros(view.n)])
            yield (
                index,
                played._replace(
                    states=states,
                    inputs=played.inputs[warm_up:],
                    costs=played.costs[warm_up:] + filtered.prices[:steps],
                    total=played.total + sum(filtered.prices) - (0 if np.isnan(warming) else warming),
                    warm_up=len(played.costs) - steps,
                    policy=filtered.policy,
                    unseen=played.states[-len(states) :],
                ),
            )


def ask_watch(length: int, seed: np.ndarray, gain: np.ndarray, limit: np.ndarray) -> Question:
    """See `Augmented._watch`."""

    def answer(played: Trajectory) -> tuple[np.ndarray, int]:
        rows = np.hstack([played.states, played.unseen])[:-1]
        return np.pad(rows, ((0, length - len(rows)), (0, 0))), 0 if played.ended_early else len(rows)

    return Trial(int(seed), int(limit), Schedule([gain] * int(limit), np.zeros((0, len(gain))))), answer
