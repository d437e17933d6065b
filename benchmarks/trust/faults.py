"""Random plants as they are really measured. Each has one fault of a random size, and half have white noise too."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from jax.tree_util import Partial

import rhpg_jax as rhpg

FAULTS = ("none", "sensor noise", "coloured disturbance", "lag", "delay", "quantisation", "dry friction", "offset")
MAX_STEPS = 200
_N, _LONGEST_DELAY = 2, 3


class FaultyPlant(NamedTuple):
    """Two states and one input. Every fault is a number that may be zero, so that all plants share their programs."""

    A: np.ndarray
    B: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    white_noise: float = 0.0
    sensor_noise: float = 0.0
    gust: float = 0.0  # the standard deviation of a disturbance that lasts
    gust_pole: float = 0.0
    lag_pole: float = 0.0
    delay: int = 0
    quantum: float = 0.0  # of the sensors
    friction: float = 0.0  # an input against the direction of the second state
    rest: np.ndarray = np.zeros(_N)  # where the cost wants the state
    load: float = 0.0  # the input that holds it there

    @property
    def is_noisy(self) -> bool:
        return bool(self.white_noise or self.sensor_noise or self.gust)

    def simulator(self) -> rhpg.Simulator:
        own = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), self)
        step, cost, start, observe = (Partial(function, own) for function in (_step, _cost, _start, _observe))
        return rhpg.Simulator(step, cost, start, to_state=observe, inputs=1, max_steps=MAX_STEPS, noisy=self.is_noisy)

    def linear_part(self) -> tuple[np.ndarray, np.ndarray]:
        """A and B with the actuator's states behind the plant's own."""
        A, B = self.A, self.B
        if self.lag_pole:
            follow = np.vstack([B, 1])
            A, B = np.hstack([np.pad(A, ((0, 1), (0, 0))), self.lag_pole * follow]), (1 - self.lag_pole) * follow
        for _ in range(self.delay):
            A, B = np.pad(np.hstack([A, B]), ((0, 1), (0, 0))), np.eye(len(A) + 1)[:, -1:]
        return A, B


class _State(NamedTuple):
    x: Array  # about its resting point
    gust: Array
    force: Array
    waiting: Array  # the inputs of the last few steps
    misreading: Array


def random_plant(fault: str, seed: int) -> FaultyPlant:
    """Stable or not, and quick or sampled fast. Sizes are relative to initial states of 1."""
    rng = np.random.default_rng([seed, FAULTS.index(fault)])

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    A, B = rng.normal(size=(_N, _N)), rng.normal(size=(_N, 1))
    A *= rng.uniform(0.3, 1.5) / np.abs(np.linalg.eigvals(A)).max()
    if rng.random() < 0.5:
        period = between(0.03, 0.3)
        A, B = scipy.linalg.expm(A * period), B * period
    Q, R = np.diag([between(0.1, 10), between(0.1, 10)]), np.array([[between(0.1, 10)]])
    plant = FaultyPlant(A, B, Q, R, white_noise=between(0.003, 0.1) * (seed % 2))
    return {
        "none": plant,
        "sensor noise": plant._replace(sensor_noise=between(0.01, 0.3)),
        "coloured disturbance": plant._replace(gust=between(0.01, 0.3), gust_pole=rng.uniform(0.5, 0.95)),
        "lag": plant._replace(lag_pole=rng.uniform(0.1, 0.8)),
        "delay": plant._replace(delay=int(rng.integers(1, _LONGEST_DELAY + 1))),
        "quantisation": plant._replace(quantum=between(0.003, 0.3)),
        "dry friction": plant._replace(friction=between(0.003, 0.3)),
        "offset": plant._replace(rest=between(1, 100) * rng.normal(size=_N), load=between(0.1, 10) * rng.normal()),
    }[fault]


def _start(plant: FaultyPlant, key: Array) -> _State:
    x, misreading = jax.random.normal(key, (2, _N))
    return _State(x, jnp.zeros(_N), jnp.zeros(1), jnp.zeros(_LONGEST_DELAY), plant.sensor_noise * misreading)


def _step(plant: FaultyPlant, state: _State, u: Array, key: Array | None = None) -> _State:
    white, gusty, misreading = jnp.zeros((3, _N)) if key is None else jax.random.normal(key, (3, _N))
    line = jnp.concatenate([u - plant.load, state.waiting])
    arriving = jnp.where(np.arange(_LONGEST_DELAY + 1.0) == plant.delay, line, 0).sum()
    force = plant.lag_pole * state.force + (1 - plant.lag_pole) * arriving
    rubbing = plant.friction * jnp.sign(state.x[1] * plant.B[1])
    x = plant.A @ state.x + plant.B @ (force - rubbing) + state.gust + plant.white_noise * white
    gust = plant.gust_pole * state.gust + plant.gust * jnp.sqrt(1 - plant.gust_pole**2) * gusty
    return _State(x, gust, force, line[:-1], plant.sensor_noise * misreading)


def _observe(plant: FaultyPlant, state: _State) -> Array:
    y = plant.rest + state.x + state.misreading
    return jnp.where(plant.quantum > 0, plant.quantum * jnp.round(y / plant.quantum), y)


def _cost(plant: FaultyPlant, y: Array, u: Array) -> Array:
    error, effort = y - plant.rest, u - plant.load
    return error @ plant.Q @ error + effort @ plant.R @ effort
