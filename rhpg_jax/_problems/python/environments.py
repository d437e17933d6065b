"""Episodes of a Gymnasium environment, alone or side by side in a vector. Gymnasium itself is never imported."""

import contextlib
import copy
import dataclasses
import inspect
import math
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from rhpg_jax._core.types import Numbers
from rhpg_jax._problems.host.trials import Trajectory, Trial

# Environments, their spaces and their observations are duck-typed: Gymnasium is optional, and others imitate it.
Env: TypeAlias = Any
Space: TypeAlias = Any
Observation: TypeAlias = Any
Info: TypeAlias = Any

# Where wrappers and environments keep their time limit. One under another name shows when it cuts episodes off.
_TIME_LIMITS = ("_max_episode_steps", "max_episode_steps")


@dataclasses.dataclass(frozen=True)
class Task:
    """What the user asks of an environment; see `from_gymnasium`."""

    actions: Space  # the action space of one environment
    to_state: Callable[..., Observation]
    reads_info: bool
    cost: Callable[[np.ndarray, np.ndarray], Numbers] | None
    terminal: Callable[[np.ndarray], Numbers] | None
    reset: Callable[[Env, int], Observation] | None
    reset_options: dict[str, object] | None
    time_limit: int | None
    centre: np.ndarray  # (m,) a policy gives u - centre

    def state(self, observation: Observation, info: Info) -> np.ndarray:
        """A copy, since an environment may reuse its array."""
        return flatten(self.to_state(observation, info) if self.reads_info else self.to_state(observation))

    def start(self, env: Env, seed: int | list[int]) -> tuple[Observation, Info]:
        """The first observation, and its info."""
        if self.reset is None:
            options = {} if self.reset_options is None else {"options": self.reset_options}
            return env.reset(seed=seed, **options)
        assert isinstance(seed, int)
        first = self.reset(env, seed)
        if first is None:
            raise ValueError("reset(env, seed) must return the first observation, but it returned None.")
        has_info = isinstance(first, tuple) and len(first) == 2 and isinstance(first[1], dict)
        return first if has_info else (first, {})


def flatten(observation: Observation, space: Space = None) -> np.ndarray:
    """(n,) the numbers of an array, or of nested tuples and dictionaries, whose keys go in the order of `space`."""
    if isinstance(observation, np.ndarray):
        return observation.astype(float).ravel()
    if isinstance(observation, Mapping):
        parts = getattr(space, "spaces", None) or dict.fromkeys(observation)
        return np.concatenate([flatten(observation[key], part) for key, part in parts.items()])
    if isinstance(observation, tuple):
        return np.concatenate(list(map(flatten, observation, getattr(space, "spaces", [None] * len(observation)))))
    return np.array(observation, float).ravel()


def needs_two_arguments(function: Callable[..., object]) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return True
    except ValueError:  # a builtin without a signature
        pass
    return False


def find_time_limit(env: Env) -> int | None:
    """The shortest one in any layer of wrappers, or in any environment of a vector."""
    found = [getattr(getattr(env, "spec", None), "max_episode_steps", None)]
    found += [getattr(env, name, None) for name in _TIME_LIMITS]
    if hasattr(env, "step_count"):  # as in controlgym; elsewhere `n_steps` may be the counter itself
        found.append(getattr(env, "n_steps", None))
    inside = [env.env] if hasattr(env, "env") else getattr(env, "envs", [])
    found += map(find_time_limit, inside)
    if not inside and hasattr(env, "env_fns"):  # a vector of processes
        for name in _TIME_LIMITS:
            found += env.call("get_wrapper_attr", name) if all(env.call("has_wrapper_attr", name)) else []
        found += [getattr(spec, "max_episode_steps", None) for spec in env.call("spec")]
    return min((int(limit) for limit in found if isinstance(limit, int | np.integer) and limit > 0), default=None)


class _Episode:
    """Follows one trial: gives each `action`, and takes in what came of it, until there is none."""

    def __init__(self, task: Task, trial: Trial, observation: Observation, info: Info) -> None:
        self.task, self.trial = task, trial
        self.states = [task.state(observation, info)]
        self.inputs: list[np.ndarray] = []
        self.costs: list[float] = []
        self.final_cost = 0.0
        self.simulated_steps = self.clipped_steps = 0
        self.ended_early = self.cut_off = self.stepping_for_terminal_cost = False
        self.low, self.high = (np.ravel(bound).astype(float) for bound in (task.actions.low, task.actions.high))
        self.action: np.ndarray | None = None
        self._choose()

    def absorb(self, observation: Observation, reward: Numbers, terminated: bool, truncated: bool, info: Info) -> None:
        self.simulated_steps += 1
        if self.stepping_for_terminal_cost:
            self.final_cost, self.action = -_number("The reward", reward), None
            return
        task, x, u = self.task, self.states[-1], self.inputs[-1]
        self.costs.append(-_number("The reward", reward) if task.cost is None else _number("cost", task.cost(x, u)))
        self.states.append(task.state(observation, info))
        steps = len(self.costs)
        out_of_time = steps == task.time_limit  # some environments report that as `terminated`
        if not out_of_time and (terminated or (truncated and steps < self.trial.steps)):
            self.ended_early, self.cut_off, self.action = True, not terminated, None
        elif steps == self.trial.steps or out_of_time:
            self._finish(can_step=not (truncated or out_of_time))
        else:
            self._choose()

    def _choose(self) -> None:
        wanted = self.task.centre + self.trial.policy(self.states[-1])
        if self.trial.policy.satisfied:
            self._finish(can_step=True)
        elif not all(map(math.isfinite, wanted.tolist())):  # no environment is given NaN
            self.final_cost, self.action = math.nan, None
        else:
            self.inputs.append(self._apply(wanted))
            self.clipped_steps += self.inputs[-1].tolist() != wanted.tolist()

    def _apply(self, u: np.ndarray) -> np.ndarray:
        space, clipped = self.task.actions, np.minimum(np.maximum(u, self.low), self.high)
        self.action = clipped.astype(space.dtype).reshape(space.shape)
        return clipped

    def _finish(self, can_step: bool) -> None:
        """Unless the user chose a terminal cost or a horizon, the last state costs what a step at the centre does."""
        task, x, rest = self.task, self.states[-1], self.task.centre
        self.action = None
        if task.terminal is not None:
            self.final_cost = _number("terminal", task.terminal(x))
        elif self.trial.open_horizon and task.cost is not None:
            self.final_cost = _number("cost", task.cost(x, rest))
        elif self.trial.open_horizon and can_step:
            self.stepping_for_terminal_cost = True
            self._apply(rest)

    def trajectory(self) -> Trajectory:
        inputs = np.reshape(self.inputs, (len(self.costs), len(self.low))) - self.task.centre
        costs = np.array(self.costs)
        total = sum(self.costs) + self.final_cost
        played = Trajectory(np.array(self.states), inputs, costs, total, self.ended_early, self.simulated_steps)
        return played._replace(clipped_steps=self.clipped_steps, cut_off=self.cut_off, policy=self.trial.policy)


def _number(name: str, value: Numbers | None) -> float:
    if isinstance(value, float):
        return float(value)
    if value is None or np.size(value) != 1:
        raise ValueError(f"{name} must be one number, but it is {value!r:.60}.")
    return float(np.asarray(value).item())


def play_one(task: Task, env: Env, trial: Trial) -> Trajectory:
    episode = _Episode(task, trial, *task.start(env, trial.seed))
    while episode.action is not None:
        episode.absorb(*env.step(episode.action))
    return episode.trajectory()


def play_in_turn(task: Task, env: Env, trials: Sequence[Trial]) -> Generator[tuple[int, Trajectory], None, None]:
    for index, trial in enumerate(trials):
        yield index, play_one(task, env, trial)


def play_in_lockstep(task: Task, envs: Env, trials: Sequence[Trial]) -> Generator[tuple[int, Trajectory], None, None]:
    """A vector steps all its environments at once, so those without an episode idle along, and their steps count."""
    width, space = envs.num_envs, task.actions
    mode = _autoreset_mode(envs)
    idle = task.centre.reshape(space.shape).astype(space.dtype)
    for first in range(0, len(trials), width):
        group = trials[first : first + width]
        observations, infos = task.start(envs, [group[lane % len(group)].seed for lane in range(width)])
        episodes = [_Episode(task, trial, pick(observations, i), pick(infos, i)) for i, trial in enumerate(group)]
        steps = 0
        while busy := {lane: episode.action for lane, episode in enumerate(episodes) if episode.action is not None}:
            actions = np.stack([busy.get(lane, idle) for lane in range(width)])
            with _copying_observations(envs) if mode == "SameStep" else contextlib.nullcontext():
                observations, rewards, terminated, truncated, infos = envs.step(actions)
            steps, over = steps + width, np.logical_or(terminated, truncated)
            for lane in busy:
                observation, info = pick(observations, lane), pick(infos, lane) if task.reads_info else None
                if mode == "SameStep" and over[lane]:  # these already belong to the next episode
                    observation, info = _final_observation(infos, lane, observation), pick(infos["final_info"], lane)
                episodes[lane].absorb(observation, rewards[lane], terminated[lane], truncated[lane], info)
            if mode == "Disabled" and over.any():
                envs.reset(options={"reset_mask": over})
        episodes[0].simulated_steps += steps - sum(episode.simulated_steps for episode in episodes)
        yield from enumerate((episode.trajectory() for episode in episodes), first)


def _autoreset_mode(envs: Env) -> str:
    """Ask the vector itself: up to Gymnasium 1.3, all vectors over one class of environment share their metadata."""
    layer = envs
    while not hasattr(layer, "autoreset_mode") and hasattr(layer, "env"):
        layer = layer.env
    mode = getattr(layer, "autoreset_mode", None) or envs.metadata.get("autoreset_mode", "NextStep")
    return getattr(mode, "value", mode)


class _Copying:
    """An environment whose steps give copies, which its next reset cannot overwrite."""

    def __init__(self, env: Env) -> None:
        self.env, self.reset = env, env.reset

    def step(self, action: np.ndarray) -> tuple[Observation, Numbers, bool, bool, Info]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        if terminated or truncated:
            observation, info = copy.deepcopy(observation), _with_copied_arrays(info)
        return observation, reward, terminated, truncated, info


def _with_copied_arrays(info: Info) -> Info:
    """Its other values may be anything, and need not allow a copy."""
    if isinstance(info, dict):
        return {key: _with_copied_arrays(value) for key, value in info.items()}
    return info.copy() if isinstance(info, np.ndarray) else info


@contextlib.contextmanager
def _copying_observations(envs: Env) -> Iterator[None]:
    """A vector that resets within a step keeps the last observation without a copy. One in this process is mended."""
    inside = getattr(getattr(envs, "unwrapped", envs), "envs", [])
    originals = list(inside)
    inside[:] = map(_Copying, originals)
    try:
        yield
    finally:
        inside[:] = originals


def _final_observation(infos: Info, lane: int, first_of_next: Observation) -> Observation:
    final = infos["final_obs"][lane]
    if isinstance(final, np.ndarray) and final.any() and np.array_equal(final, first_of_next):
        raise ValueError(
            "The environment reuses its observation's array, so its vector's reset overwrote the last one. Return a "
            "copy from step, or make the vector with autoreset_mode=AutoresetMode.NEXT_STEP."
        )
    return final


def pick(batched: Observation, lane: int) -> Observation:
    if isinstance(batched, Mapping):
        return {key: pick(value, lane) for key, value in batched.items()}
    return tuple(pick(part, lane) for part in batched) if isinstance(batched, tuple) else batched[lane]
