"""`Augmented` around a plant in plain Python."""

from collections.abc import Generator, Sequence
from contextlib import closing
from typing import NamedTuple

import numpy as np

from rhpg_jax._controllers.controller import Wiring
from rhpg_jax._problems.host.trials import Player, Policy, Question, Schedule, Trajectory, Trial
from rhpg_jax._problems.stability import Observed
from rhpg_jax._problems.wrappers.choose_window import WindowChoice
from rhpg_jax._problems.wrappers.sensor import Sensor


class View(NamedTuple):
    """The wrapper without its plant, so that it can be pickled."""

    n: int
    wiring: Wiring
    sensor: Sensor | None
    weight: np.ndarray
    window_choice: WindowChoice | None

    @property
    def warm_up(self) -> int:
        return self.wiring.window - 1


class _WithMemory:
    """A `Policy` on the plant's state, which shows `policy` what `Augmented._open` would. It keeps what it showed."""

    def __init__(self, view: View, policy: Policy, seed: int) -> None:
        self.view, self.policy = view, policy
        self.random = np.random.default_rng([seed, view.n])  # not the stream that the plant gets from this seed
        self.memory, self.y = np.zeros(view.wiring.memory_size), np.zeros(0)
        self.time = 0
        self.shown: list[np.ndarray] = []
        self.costs_of_sums: list[float] = []

    @property
    def satisfied(self) -> bool:
        return self.policy.satisfied

    def __call__(self, x: np.ndarray) -> np.ndarray:
        wiring, choice = self.view.wiring, self.view.window_choice
        self.see(x)
        if choice is not None and not self.shown:
            u = choice.input_scale * self._uniform(wiring.inputs)
        else:
            u = self.policy(self.shown[-1])
        self.memory, self.time = np.asarray(wiring.remember(self.memory, self.y, u)), self.time + 1
        return u

    def see(self, x: np.ndarray) -> None:
        view, wiring, choice = self.view, self.view.wiring, self.view.window_choice
        self.y = x if view.sensor is None else view.sensor.measure_on_host(x, self.random)
        if self.time < view.warm_up:
            return
        history, sums = np.split(self.memory, [wiring.history_size - wiring.outputs])
        if self.time == view.warm_up:
            sums[:] = np.abs(wiring.error(self.y)) * self._uniform(len(sums))
        z = np.concatenate([self.y, history])
        self.shown.append(np.concatenate([z if choice is None else choice.basis @ z, sums]))
        self.costs_of_sums.append(sums @ view.weight @ sums)

    def _uniform(self, size: int) -> np.ndarray:
        return 3**0.5 * self.random.uniform(-1, 1, size)


def play_through(play: Player, view: View, trials: Sequence[Trial]) -> Generator[tuple[int, Trajectory], None, None]:
    """The wrapper's `Player`, from that of its plant."""
    longer = [
        trial._replace(steps=trial.steps + view.warm_up, policy=_WithMemory(view, trial.policy, trial.seed))
        for trial in trials
    ]
    with closing(play(longer)) as finished:
        for index, played in finished:
            yield index, _as_shown(played, view)


def _as_shown(played: Trajectory, view: View) -> Trajectory:
    """The plant's episode as the learner saw it: after the warm-up, and with the cost of the sums."""
    policy, warm_up = played.policy, view.warm_up
    assert isinstance(policy, _WithMemory)
    for x in played.states[policy.time :]:  # the last, unless it was shown, and more if it ended at rest
        policy.see(x)
        policy.time += 1
    steps = max(len(played.costs) - warm_up, 0)
    warming = played.costs[:warm_up].sum()  # where only a total is told, it stays in: no input changes it
    states = np.array(policy.shown or [np.zeros(view.n)])
    return played._replace(
        states=states,
        inputs=played.inputs[warm_up:],
        costs=played.costs[warm_up:] + policy.costs_of_sums[:steps],
        total=played.total + sum(policy.costs_of_sums) - (0 if np.isnan(warming) else warming),
        warm_up=len(played.costs) - steps,
        policy=policy.policy,
        unseen=played.states[-len(states) :],
    )


def ask_watch(seed: np.ndarray, gain: np.ndarray, offsets: np.ndarray, steps: np.ndarray) -> Question:
    """See `Augmented._watch`."""

    def answer(played: Trajectory) -> Observed:
        assert played.unseen is not None
        parts = np.hstack([played.states, played.unseen])[:-1], played.inputs
        states, inputs = (np.pad(rows, ((0, len(offsets) - len(rows)), (0, 0))) for rows in parts)
        return Observed._make((states, inputs, len(played.costs), played.ended_early))

    return Trial(int(seed), int(steps), Schedule([gain] * int(steps), offsets)), answer
