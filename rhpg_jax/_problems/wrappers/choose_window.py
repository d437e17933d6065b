"""The short episodes that come before learning from outputs. They size the warm-up, the window and its subspace."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._core.pytree import Pytree, frozen, is_traced
from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._problems import tuning
from rhpg_jax._problems.stepwise import Stepwise
from rhpg_jax._problems.wrappers import windows
from rhpg_jax._problems.wrappers.sensor import Sensor
from rhpg_jax._protocols.oracle import Recording
from rhpg_jax._status import Status

_LONGEST = 16  # the window that is looked for, unless a plant has more states
_PRICING_STEPS, _PRICING_EPISODES, _PRICING_ROUNDS = 3, 8, 6


@frozen
class Survey(Pytree):
    window: int
    basis: Any  # see `windows.history_basis`
    input_scale: Any  # (m,) the standard deviation of each input during the warm-up
    hides_a_mode: bool
    fault: Any  # a status for which no run need start
    suspicion: Any  # a status for a run that fails
    episodes: Any
    steps: Any
    _static = ("window", "hides_a_mode")

    def __init__(self, window: int, basis: Any, input_scale: Any, **findings: Any) -> None:
        counts = {name: np.int32(findings.get(name, 0)) for name in ("fault", "suspicion", "episodes", "steps")}
        hides_a_mode = findings.get("hides_a_mode", False)
        self._set(window=window, basis=basis, input_scale=input_scale, hides_a_mode=hides_a_mode, **counts)


def survey(plant: Stepwise, sensor: Sensor, window: int | None) -> Survey:
    """Always the same episodes, so that every run and every key has the same window."""
    if is_traced((plant, sensor)):
        return _assume(plant, sensor, window)
    with jax.core.eval_context():
        return _Surveyor(plant, sensor).look(window)


class _Surveyor:
    def __init__(self, plant: Stepwise, sensor: Sensor) -> None:
        self.plant, self.sensor, self.player = plant, sensor, plant._playable(traced=False)
        self.random = np.random.default_rng(0)
        self.episodes = self.steps = 0

    def play(self, numbers: Any, inputs: np.ndarray) -> Recording:
        """The episodes with these numbers, under inputs (episodes, steps, m)."""
        arguments = np.asarray(numbers, np.int32), inputs.astype(self.plant.dtype)
        played, interruption = self.player._serve(lambda: _record(self.player, *arguments), lambda _: None)
        if interruption is not None:
            raise interruption
        played = jax.device_get(played)
        self.episodes, self.steps = self.episodes + len(inputs), self.steps + int(played.steps.sum())
        return played

    def input_scale(self) -> np.ndarray:
        """(m,) inputs that cost about as much as x0 does, which is about the size that a good gain gives them."""
        m, calm = self.plant.m, _PRICING_EPISODES
        scale, steps = np.full(m, _first_scale(self.plant)), min(_PRICING_STEPS, self.plant.max_steps)
        numbers = [*range(calm), *[0] * 2 * m]
        for _ in range(_PRICING_ROUNDS):
            inputs = np.zeros((len(numbers), steps, m))
            inputs[calm:, 0] = np.vstack([np.diag(scale), -np.diag(scale)])
            played = self.play(numbers, inputs)
            totals = np.where(played.ended_early, np.inf, played.total).astype(float)
            finished = totals[:calm][np.isfinite(totals[:calm])]
            if not (np.isfinite(totals[0]) and finished.std() > 0):
                break
            prices = np.abs(totals[calm:].reshape(2, m).mean(axis=0) - totals[0])
            change = np.clip(np.sqrt(finished.std() / (prices + 1e-6 * finished.std())), 1e-3, 1e3)
            applied = np.abs(played.inputs[calm:, 0]).reshape(2, m, m).min(axis=0).diagonal()
            clipped = (applied < 0.999 * scale) & (applied > 0)
            change = np.where(clipped, 0.3 * applied / scale, np.where(np.isfinite(prices), change, 0.1))
            scale = scale * change
            if (np.abs(np.log(change)) < np.log(3)).all() or clipped.any():
                break
        return scale

    def wander(self, length: int, scale: np.ndarray, noisy: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """States, outputs and inputs of the episodes that last; `length` steps, or as many as half of them last."""
        count = (16 if noisy else 2) * (length + 1) * (self.sensor.size + self.plant.m) + 2 * self.plant.n + 16
        inputs = 3**0.5 * scale * self.random.uniform(-1, 1, (count, length + 1, self.plant.m))
        played = self.play(self.episodes + np.arange(count), inputs)
        states = np.asarray(played.states[:, :-1], float)  # a plant in plain Python does not tell its last
        outputs = _measure(self.sensor, states, self.plant._on_host, self.random)
        lasted = np.minimum(played.steps, np.cumprod(np.isfinite(outputs).all(axis=2), axis=1).sum(axis=1))
        shown = int(np.quantile(lasted, 0.25))
        kept = lasted >= shown
        return states[kept, :shown], outputs[kept, :shown], np.asarray(played.inputs[kept, : max(shown - 1, 0)], float)

    def look(self, window: int | None) -> Survey:
        plant, scale = self.plant, self.input_scale()
        noisy, eps = plant._description.noisy or self.sensor.noise is not None, float(jnp.finfo(plant.dtype).eps)
        longest = min(max(_LONGEST, plant.n, window or 0), plant.max_steps - 1)
        length = longest if noisy else min(max(plant.n + 1, window or 0), longest)
        while True:
            states, outputs, inputs = self.wander(length, scale, noisy)
            if outputs.shape[1] < max(window or 0, 2):
                size = (window or 1) * (self.sensor.size + plant.m) - plant.m
                fault = Status.ENDED_EARLY if plant._on_host else Status.NON_FINITE_COST
                return Survey(window or 1, np.eye(size), scale, fault=fault, episodes=self.episodes, steps=self.steps)
            needs = windows.find_needs(outputs, inputs, plant.n, noisy, eps)
            # With fewer outputs than states, the plant has told its whole state, and n steps show all of it.
            if needs.clear or self.sensor.size < plant.n or length == longest or outputs.shape[1] <= length:
                break
            length = min(2 * length, longest)

        window = window or needs.window
        rank = max(int(needs.ranks[window - 1]) + (window - 1) * plant.m, 1)
        radius = windows.hidden_radius(states, outputs, inputs)
        fault = suspicion = Status.OK
        if radius is not None and (radius >= 1 - tuning.HIDDEN_MARGIN or not needs.noisy):
            suspicion = Status.HIDDEN_MODE
        elif window < needs.window and not needs.noisy:
            suspicion = Status.WINDOW_TOO_SHORT
        if radius is not None and radius >= 1 - tuning.SURVEY_ROUNDINGS * eps and needs.clear and not needs.noisy:
            fault = Status.HIDDEN_MODE
        elif window < needs.least:
            fault = suspicion = Status.WINDOW_TOO_SHORT
        return Survey(
            window,
            windows.history_basis(outputs, inputs, window, rank),
            scale,
            hides_a_mode=radius is not None,
            fault=fault,
            suspicion=suspicion,
            episodes=self.episodes,
            steps=self.steps,
        )


def _assume(plant: Stepwise, sensor: Sensor, window: int | None) -> Survey:
    """Traced numbers can fix no shape, so the window is taken to show as much of the state as it could."""
    if window is None:
        raise ValueError("The plant is traced, so its window cannot be found from data: give OutputFeedback a window.")
    noisy, scale = plant._description.noisy or sensor.noise is not None, np.full(plant.m, _first_scale(plant))
    rank = (window * sensor.size if noisy else min(window * sensor.size, plant.n)) + (window - 1) * plant.m
    count = 4 * window * (sensor.size + plant.m) + 16
    inputs = (3**0.5 * scale * np.random.default_rng(0).uniform(-1, 1, (count, window, plant.m))).astype(plant.dtype)
    states = _record(plant, np.arange(count, dtype=np.int32), inputs).states
    basis = windows.history_basis(_measure_all(sensor, states), jnp.asarray(inputs), window, rank)
    fault = Status.WINDOW_TOO_SHORT if window * sensor.size < plant.n else Status.OK
    return Survey(window, basis, scale, fault=fault, episodes=count, steps=count * window)


def _first_scale(plant: Stepwise) -> float:
    return 1.0 if plant._description.linear else 0.01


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
