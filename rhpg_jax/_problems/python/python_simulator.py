"""A plant that runs in plain Python."""

import functools
from collections.abc import Callable, Generator, Sequence

import numpy as np

from rhpg_jax._core import checks
from rhpg_jax._core.pytree import frozen
from rhpg_jax._core.types import Numbers
from rhpg_jax._problems import tuning
from rhpg_jax._problems.host.trials import Player, Trajectory, Trial
from rhpg_jax._problems.stepwise import Hosted

Episode = Callable[[Callable[[np.ndarray], np.ndarray], int, int], Numbers]


@frozen
class PythonSimulator(Hosted):
    """Any plant that Python can run, to be held at an equilibrium. One query is one call of `episode`.

    Episodes run on the thread that calls `solve`, which must be outside `jit` and `vmap`. Runs take turns. Ctrl-C, or
    an exception in `episode`, reaches the caller as it is. `best_so_far` then holds the result up to there, and the
    same call goes on without playing the finished episodes again.

    Args:
        episode: `episode(policy, steps, seed)` draws x0 from the integer `seed`, applies `u = policy(x)`
            once a step for `steps` steps, and returns the total cost. Or it returns the cost of each step, and
            may append the terminal cost. An episode with fewer steps counts as failed, unless it had come to rest.
        states: n, the length of x.
        inputs: m, the length of u.
        max_steps: the longest episode.
        noisy: whether disturbances keep the plant from coming fully to rest.

    >>> import jax, numpy as np, rhpg_jax as rhpg
    >>> def episode(policy, steps, seed):
    ...     x, cost = np.random.default_rng(seed).normal(size=1), 0.0
    ...     for _ in range(steps):
    ...         u = policy(x)
    ...         x, cost = 2 * x + u, cost + x @ x + u @ u
    ...     return cost
    >>> problem = rhpg.PythonSimulator(episode, states=1, inputs=1, max_steps=50)
    >>> print(f"{rhpg.solve(problem, rhpg.LeastSquares(), jax.random.key(0)).K[0, 0]:.3f}")
    1.618
    """

    def __init__(
        self, episode: Episode, *, states: int, inputs: int, max_steps: int = 1000, noisy: bool = False
    ) -> None:
        n, m = checks.static_count("states", states), checks.static_count("inputs", inputs)
        play = functools.partial(_play_each, checks.function("episode", episode), n)
        super().__init__(play, n, m, checks.static_count("max_steps", max_steps), noisy)

    @classmethod
    def _playing(cls, play: Player, n: int, m: int, max_steps: int, noisy: bool) -> "PythonSimulator":
        problem = object.__new__(cls)
        Hosted.__init__(problem, play, n, m, checks.static_count("max_steps", max_steps), noisy)
        return problem


def _play_each(episode: Episode, n: int, trials: Sequence[Trial]) -> Generator[tuple[int, Trajectory], None, None]:
    for index, trial in enumerate(trials):
        yield index, _play(episode, n, trial)


def _play(episode: Episode, n: int, trial: Trial) -> Trajectory:
    states: list[np.ndarray] = []
    inputs: list[np.ndarray] = []

    def policy(state: np.ndarray) -> np.ndarray:
        x = np.array(state, float, ndmin=1)
        if x.shape != (n,):
            raise ValueError(f"policy got a state of shape {x.shape}, but states={n}.")
        if len(states) == trial.steps:
            raise ValueError(f"episode called policy more than steps={trial.steps} times.")
        states.append(x)
        inputs.append(trial.policy(x))
        return inputs[-1].copy()

    returned = episode(policy, trial.steps, trial.seed)
    steps = len(states)
    if not steps:
        raise ValueError("episode returned without calling policy, so its x0 is unknown.")
    if returned is None or np.size(returned) not in (1, steps, steps + 1):
        raise ValueError(
            f"episode must return the total cost as one number, or one cost for each of its {steps} steps, but it "
            f"returned {returned!r:.60}."
        )
    told = np.ravel(np.asarray(returned, float))
    costs = told[:steps] if told.size > 1 else np.full(steps, np.nan)
    total = float(told.sum())
    missing = trial.steps - steps
    if missing and (np.abs(states[-1]) <= tuning.AT_REST * np.abs(states).max(axis=0)).all():  # nothing more to come
        states, inputs = states + states[-1:] * missing, inputs + inputs[-1:] * missing
        costs, missing = np.pad(costs, (0, missing)), 0
    ended_early = missing > 0 and not np.isnan(total)
    states.append(np.full(n, np.nan))
    return Trajectory(np.array(states), np.array(inputs), costs, total, ended_early, steps, policy=trial.policy)
