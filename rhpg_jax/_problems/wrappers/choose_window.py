"""The short episodes that come before learning from outputs. They size the warm-up, the window and its subspace."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._core.pytree import Pytree, frozen, is_traced
from rhpg_jax._core.types import AnyArray
from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._problems import tuning
from rhpg_jax._problems.stepwise import Stepwise
from rhpg_jax._problems.wrappers import windows
from rhpg_jax._problems.wrappers.sensor import Sensor
from rhpg_jax._protocols.oracle import Recording
from rhpg_jax._status import Status
from rhpg_jax._tracing import hooks


@frozen
class WindowChoice(Pytree):
    """The window, and all else that the short episodes have shown."""

    window: int
    basis: AnyArray  # see `windows.history_basis`
    input_scale: np.ndarray  # (m,) the standard deviation of each input during the warm-up
    hides_a_mode: bool
    fault: np.int32  # a status for which no run need start
    suspicion: np.int32  # a status for a run that fails
    episodes: np.int32
    steps: np.int32
    cost_given_up: np.float32  # by a window that was chosen under noise
    _static = ("window", "hides_a_mode")

    def __init__(
        self,
        window: int,
        basis: AnyArray,
        input_scale: np.ndarray,
        *,
        episodes: int,
        steps: int,
        fault: Status,
        suspicion: Status = Status.OK,
        hides_a_mode: bool = False,
        cost_given_up: float = 0.0,
    ) -> None:
        self._set(cost_given_up=np.float32(cost_given_up))
        self._set(window=window, basis=basis, input_scale=input_scale, hides_a_mode=hides_a_mode)
        self._set(
            fault=np.int32(fault), suspicion=np.int32(suspicion), episodes=np.int32(episodes), steps=np.int32(steps)
        )


def choose_window(plant: Stepwise, sensor: Sensor, window: int | None) -> WindowChoice:
    """Find a `window` or check the given one. The episodes are always the same, so every run has the same window."""
    if is_traced((plant, sensor)):
        return _assume_observable(plant, sensor, window)
    with hooks.outside_any_trace():
        return _choose_from_data(_Experiment(plant, sensor), window)


class _Episodes(NamedTuple):
    """Of T steps under random inputs."""

    states: np.ndarray  # (episodes, T + 1, n)
    outputs: np.ndarray  # (episodes, T + 1, outputs)
    inputs: np.ndarray  # (episodes, T, m)


class _Experiment:
    """Plays episodes without feedback, and counts them."""

    def __init__(self, plant: Stepwise, sensor: Sensor) -> None:
        self.plant, self.sensor, self.player = plant, sensor, plant._playable(traced=False)
        self.noisy = plant._description.noisy or sensor.noise is not None
        self.random = np.random.default_rng(0)
        self.episodes = self.steps = 0

    def play(self, numbers: np.ndarray, inputs: np.ndarray) -> Recording:
        """The episodes with these numbers, under inputs (episodes, steps, m)."""
        arguments = numbers.astype(np.int32), inputs.astype(self.plant.dtype)
        played, interruption = self.player._serve(lambda: _record(self.player, *arguments), lambda _: None)
        if interruption is not None:
            raise interruption
        played = jax.device_get(played)
        self.episodes, self.steps = self.episodes + len(inputs), self.steps + int(played.steps.sum())
        return played

    def play_random_inputs(self, length: int, scale: np.ndarray) -> _Episodes:
        """The episodes that last: for `length` steps, or for as many as most of them do."""
        plant = self.plant
        unknowns = (length + 1) * (self.sensor.size + plant.m)
        per_unknown = tuning.NOISY_EPISODES_PER_UNKNOWN if self.noisy else tuning.EPISODES_PER_UNKNOWN
        count = per_unknown * unknowns + tuning.EPISODES_PER_UNKNOWN * plant.n + tuning.SPARE_EPISODES
        inputs = 3**0.5 * scale * self.random.uniform(-1, 1, (count, length + 1, plant.m))
        played = self.play(self.episodes + np.arange(count), inputs)
        states = np.asarray(played.states[:, :-1], float)  # a plant in plain Python does not tell its last
        outputs = _measure(self.sensor, states, plant._on_host, self.random)
        lasted = np.minimum(played.steps, np.cumprod(np.isfinite(outputs).all(axis=2), axis=1).sum(axis=1))
        shown = int(np.quantile(lasted, tuning.DROPPED_EPISODES))
        kept = lasted >= shown
        applied = np.asarray(played.inputs[kept, : max(shown - 1, 0)], float)
        return _Episodes(states[kept, :shown], outputs[kept, :shown], applied)


def _choose_from_data(experiment: _Experiment, window: int | None) -> WindowChoice:
    plant, scale = experiment.plant, _measure_input_scale(experiment)
    (states, outputs, inputs), found = _play_until_clear(experiment, window, scale)
    episodes, steps = experiment.episodes, experiment.steps
    if found is None:
        size = (window or 1) * (experiment.sensor.size + plant.m) - plant.m
        fault = Status.ENDED_EARLY if plant._on_host else Status.NON_FINITE_COST
        return WindowChoice(window or 1, np.eye(size), scale, episodes=episodes, steps=steps, fault=fault)
    cost_given_up = found.cost_given_up if window is None else 0.0
    window = window or found.window
    rank = max(int(found.ranks[window - 1]) + (window - 1) * plant.m, 1)
    radius = windows.hidden_radius(states, outputs, inputs)
    return WindowChoice(
        window,
        windows.history_basis(outputs, inputs, window, rank),
        scale,
        episodes=episodes,
        steps=steps,
        fault=_certain_fault(window, found, radius, float(jnp.finfo(plant.dtype).eps)),
        suspicion=_suspected_fault(window, found, radius),
        hides_a_mode=radius is not None,
        cost_given_up=cost_given_up,
    )


def _measure_input_scale(experiment: _Experiment) -> np.ndarray:
    """(m,) inputs that cost about as much as x0 does, which is about the size that a good gain gives them."""
    plant, free = experiment.plant, tuning.SCALE_EPISODES
    m, scale = plant.m, np.full(plant.m, _first_scale(plant))
    # Episodes without input show how the cost varies with x0. The first is then played again with each input +- scale.
    numbers = np.pad(np.arange(free), (0, 2 * m))
    for _ in range(tuning.SCALE_ROUNDS):
        inputs = np.zeros((len(numbers), min(tuning.SCALE_STEPS, plant.max_steps), m))
        inputs[free:, 0] = np.vstack([np.diag(scale), -np.diag(scale)])
        played = experiment.play(numbers, inputs)
        totals = np.where(played.ended_early, np.inf, played.total).astype(float)
        if not np.isfinite(totals[0]) or not (spread := totals[:free][np.isfinite(totals[:free])].std()) > 0:
            break
        input_costs = np.abs(totals[free:].reshape(2, m).mean(axis=0) - totals[0])
        most = tuning.SCALE_CHANGE
        change = np.clip(np.sqrt(spread / (input_costs + spread / most**2)), 1 / most, most)
        change = np.where(np.isfinite(input_costs), change, tuning.SCALE_AFTER_FAILURE)
        applied = np.abs(played.inputs[free:, 0]).reshape(2, m, m).min(axis=0).diagonal()
        clipped = ~np.isclose(applied, scale, rtol=1e-3, atol=0) & (applied > 0)
        change = np.where(clipped, tuning.SCALE_OF_RANGE * applied / scale, change)
        scale = scale * change
        if (np.abs(np.log(change)) < np.log(tuning.SCALE_SETTLED)).all() or clipped.any():
            break
    return scale


def _play_until_clear(
    experiment: _Experiment, window: int | None, scale: np.ndarray
) -> tuple[_Episodes, windows.Window | None]:
    """Double the episodes' length until they show the window. There is none if they end before they can."""
    plant, eps = experiment.plant, float(jnp.finfo(experiment.plant.dtype).eps)
    longest = max(tuning.LONGEST_WINDOW, plant.n, window or 0)
    if experiment.noisy and window is None:
        longest += int(tuning.LOOK_AHEAD * longest)
    longest = min(longest, plant.max_steps - 1)
    length = longest if experiment.noisy else min(max(plant.n + 1, window or 0), longest)
    while True:
        played = experiment.play_random_inputs(length, scale)
        shown = played.outputs.shape[1]
        if shown < max(window or 0, 2):
            return played, None
        found = windows.find_window(played.outputs, played.inputs, plant.n, experiment.noisy, eps)
        # With fewer outputs than states, the plant has told its whole state, and n steps show all of it.
        if found.clear or experiment.sensor.size < plant.n or length == longest or shown <= length:
            return played, found
        length = min(2 * length, longest)


def _certain_fault(window: int, found: windows.Window, hidden_radius: float | None, eps: float) -> Status:
    is_unstable = hidden_radius is not None and hidden_radius >= 1 - tuning.INNOVATION_ROUNDINGS * eps
    if is_unstable and found.clear and not found.noisy:
        return Status.HIDDEN_MODE
    return Status.WINDOW_TOO_SHORT if window < found.least else Status.OK


def _suspected_fault(window: int, found: windows.Window, hidden_radius: float | None) -> Status:
    if window < found.least:
        return Status.WINDOW_TOO_SHORT
    if hidden_radius is not None and (hidden_radius >= 1 - tuning.HIDDEN_MARGIN or not found.noisy):
        return Status.HIDDEN_MODE
    return Status.WINDOW_TOO_SHORT if window < found.window and not found.noisy else Status.OK


def _assume_observable(plant: Stepwise, sensor: Sensor, window: int | None) -> WindowChoice:
    """Traced numbers can fix no shape, so the window is taken to show as much of the state as it could."""
    if window is None:
        raise ValueError("The plant is traced, so its window cannot be found from data: give OutputFeedback a window.")
    noisy, scale = plant._description.noisy or sensor.noise is not None, np.full(plant.m, _first_scale(plant))
    rank = (window * sensor.size if noisy else min(window * sensor.size, plant.n)) + (window - 1) * plant.m
    count = 2 * tuning.EPISODES_PER_UNKNOWN * window * (sensor.size + plant.m) + tuning.SPARE_EPISODES
    inputs = (3**0.5 * scale * np.random.default_rng(0).uniform(-1, 1, (count, window, plant.m))).astype(plant.dtype)
    states = _record(plant, np.arange(count, dtype=np.int32), inputs).states
    basis = windows.history_basis(_measure_all(sensor, states), jnp.asarray(inputs), window, rank)
    fault = Status.WINDOW_TOO_SHORT if window * sensor.size < plant.n else Status.OK
    return WindowChoice(window, basis, scale, episodes=count, steps=count * window, fault=fault)


def _first_scale(plant: Stepwise) -> float:
    return 1.0 if plant._description.linear else tuning.SMALL_INPUT


def _stream(number: int) -> RandomStream:
    return RandomStream.start(jnp.uint32(number), jnp.uint32(0))


@jax.jit
def _record(plant: Stepwise, numbers: Array, inputs: Array) -> Recording:
    no_gain = jnp.zeros((plant.m, plant.n), plant.dtype)
    return jax.vmap(lambda number, u: plant._record(plant._draw(_stream(0).at(number)), no_gain, u))(numbers, inputs)


@jax.jit
def _measure_all(sensor: Sensor, states: Array) -> Array:
    rows = states.reshape(-1, states.shape[-1])
    outputs = jax.vmap(lambda x, row: sensor.measure(x, _stream(1).at(row)))(rows, jnp.arange(len(rows)))
    return outputs.reshape(*states.shape[:-1], -1)


def _measure(sensor: Sensor, states: np.ndarray, on_host: bool, random: np.random.Generator) -> np.ndarray:
    if on_host or sensor.function is None:
        with np.errstate(all="ignore"):
            return np.apply_along_axis(sensor.measure_on_host, -1, states, random)
    return np.asarray(_measure_all(sensor, states), float)
