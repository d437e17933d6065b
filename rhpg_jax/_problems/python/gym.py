"""Gymnasium environments as problems."""

import copy
import functools
from collections.abc import Callable

import numpy as np

from rhpg_jax._core import checks
from rhpg_jax._problems.host.input_centre import choose_centre
from rhpg_jax._problems.host.trials import Player
from rhpg_jax._problems.python import environments
from rhpg_jax._problems.python.environments import Env, Observation, Space
from rhpg_jax._problems.python.python_simulator import PythonSimulator
from rhpg_jax._problems.python.workers import Workers


def from_gymnasium(
    env: Env,
    *,
    cost: Callable[[np.ndarray, np.ndarray], float] | None = None,
    to_state: Callable[..., Observation] | None = None,
    reset_options: dict[str, object] | None = None,
    reset: Callable[[Env, int], Observation] | None = None,
    terminal: Callable[[np.ndarray], float] | None = None,
    max_steps: int | None = None,
    noisy: bool = False,
    workers: int | None = None,
) -> PythonSimulator:
    """A problem from a Gymnasium environment with a `Box` action space.

    Each query is one episode, begun by a seeded reset. Actions are clipped to the action space. If zero is not
    well inside it, learning starts from its middle; the result is in the environment's own actions. An episode that
    terminates before its time has failed, and its cost is never fitted.

    Args:
        env: an environment, which is left open; a `VectorEnv`; or a function that makes an environment.
        cost: `cost(x, u)` gives the cost of one step. Minus the reward by default.
        to_state: `to_state(observation)` or `to_state(observation, info)` gives the state x (n,). By default all the
            observation's numbers, in the order of its space.
        reset_options: passed to `env.reset`, for example to start near the point to be held.
        reset: `reset(env, seed)` starts an episode in place of `env.reset`, and returns its first observation.
        terminal: `terminal(x)` gives the cost of the last state. By default that of one more step without input, or
            zero if `solve` is given a `horizon`.
        max_steps: the longest episode; by default the environment's time limit, or 1000.
        noisy: whether disturbances keep the plant from coming fully to rest.
        workers: the number of processes that play episodes side by side. `env` must then be a function.
    """
    for name, function in {"cost": cost, "to_state": to_state, "reset": reset, "terminal": terminal}.items():
        if function is not None:
            checks.function(name, function)
    factory = env if isinstance(env, type) or (callable(env) and not hasattr(env, "action_space")) else None
    if workers is not None and factory is None:
        raise ValueError("With workers, env must be a function that makes one: lambda: gymnasium.make(...).")
    workers = 1 if workers is None else checks.static_count("workers", workers)
    env = env if factory is None else factory()
    if not hasattr(env, "action_space"):
        raise TypeError(f"env must be a Gymnasium environment or a function that makes one, but it is {env!r:.60}.")
    is_vector = hasattr(env, "single_action_space")
    if is_vector and workers > 1:
        raise ValueError("With workers, env must make a single environment, but it makes a VectorEnv.")
    if reset is not None and (is_vector or reset_options is not None):
        raise ValueError("reset replaces env.reset of a single environment: not with reset_options or a VectorEnv.")

    actions = env.single_action_space if is_vector else env.action_space
    observations = env.single_observation_space if is_vector else env.observation_space
    if not (hasattr(actions, "low") and np.issubdtype(actions.dtype, np.floating)):
        raise ValueError(
            f"env must have a continuous (Box) action space, but it has {actions}. A linear gain cannot choose among "
            "discrete actions: use a continuous version of the environment."
        )
    time_limit = environments.find_time_limit(env)
    if max_steps is None:
        max_steps = time_limit or 1000
    elif time_limit and checks.static_count("max_steps", max_steps) > time_limit:
        raise ValueError(f"max_steps is {max_steps}, but env is truncated after {time_limit} steps.")
    to_state = to_state or functools.partial(environments.flatten, space=observations)
    reads_info = environments.needs_two_arguments(to_state)
    centre = choose_centre(np.ravel(actions.low), np.ravel(actions.high))
    task = environments.Task(actions, to_state, reads_info, cost, terminal, reset, reset_options, time_limit, centre)
    states = _count_states(task, env, observations, is_vector)

    play: Player
    if factory is not None and workers > 1:
        env.close()
        play = Workers(factory, functools.partial(environments.play_one, task), workers)
    else:
        play = functools.partial(environments.play_in_lockstep if is_vector else environments.play_in_turn, task, env)
    problem = PythonSimulator._playing(play, states, actions.low.size, max_steps, noisy)
    assert problem._host is not None
    problem._host.time_limit, problem._host.steps_for_terminal_cost = time_limit, cost is None and terminal is None
    return problem._with(_input_centre=tuple(centre.tolist())) if centre.any() else problem


def _count_states(task: environments.Task, env: Env, observations: Space, is_vector: bool) -> int:
    """Only a reset shows what is in `info`."""
    if not task.reads_info:
        return task.state(copy.deepcopy(observations).sample(), None).size
    first = task.start(env, 0)
    return task.state(*(environments.pick(first, 0) if is_vector else first)).size
