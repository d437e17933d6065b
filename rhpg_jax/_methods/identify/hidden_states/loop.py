"""What a fitted model expects of a controller: its mean cost, and how far the outputs go."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from rhpg_jax._controllers.controller import Controller
from rhpg_jax._lti.host import stationary_cost
from rhpg_jax._lti.lqg import InnovationModel
from rhpg_jax._protocols.oracle import Compensator


class Loop(NamedTuple):
    """Each signal as a matrix on (state, 1, e, d). The state is (x, memory), and d is the random input."""

    next_state: np.ndarray
    weighed: np.ndarray  # (x, y, u, 1), on which the cost is a quadratic
    outputs: np.ndarray
    memory: np.ndarray

    @property
    def size(self) -> int:
        return len(self.next_state)


def as_compensator(controller: Controller) -> Compensator:
    """The controller's law, with its filter fed the input that was applied."""
    wiring, K = controller._wiring, np.asarray(controller.K)
    k, p, m = wiring.memory_size, wiring.outputs, len(K)
    output = np.column_stack([-K[:, p:], -K[:, :p], controller.feedforward])
    memory, y, _, u = np.split(np.eye(k + p + 1 + m), np.cumsum([k, p, 1]), axis=1)
    update = np.array(wiring.remember(memory, y, u)).T
    constant = update[:, k + p].copy()
    update -= constant[:, None]
    update[:, k + p] = constant
    return Compensator._make((output, update))


def close_loop(model: InnovationModel, law: Compensator) -> Loop:
    (n, m), p, k = model.B.shape, len(model.C), len(law.update)
    x, memory, one, e, d = np.split(np.eye(n + k + 1 + p + m), np.cumsum([n, k, 1, p]))
    y = model.C @ x + model.offset[:, None] * one + e
    known = np.vstack([memory, y, one])
    u = np.asarray(law.output, float) @ known + d
    next_x = model.A @ x + model.B @ u + model.drift[:, None] * one + model.L @ e
    next_memory = np.asarray(law.update, float) @ np.vstack([known, u])
    return Loop(np.vstack([next_x, next_memory]), np.vstack([x, y, u, one]), y, memory)


def is_stable(loop: Loop) -> bool:
    return bool(np.abs(np.linalg.eigvals(loop.next_state[:, : loop.size])).max() < 1)


def mean_cost(
    loop: Loop, weight: np.ndarray, sum_weight: np.ndarray, innovations: np.ndarray, sigma: np.ndarray
) -> float:
    """What innovations of this covariance, and random inputs of this size, cost a step. Infinite if unstable."""
    if not is_stable(loop):
        return np.inf
    size, sums = loop.size, loop.memory[len(loop.memory) - len(sum_weight) :]
    step_weight = loop.weighed.T @ weight @ loop.weighed + sums.T @ sum_weight @ sums
    cost_to_go = stationary_cost(loop.next_state[:, :size], step_weight[:size, :size])
    entry = loop.next_state[:, size + 1 :]
    price = step_weight[size + 1 :, size + 1 :] + entry.T @ cost_to_go @ entry
    return float(np.sum(price * scipy.linalg.block_diag(innovations, np.diag(sigma**2))))


def largest_outputs(
    loop: Loop, starts: np.ndarray, innovations: np.ndarray, sigma: np.ndarray, centre: np.ndarray, steps: int
) -> np.ndarray:
    """(p,) the peak over an episode of the root mean square of y - centre, from initial states (episodes, n)."""
    size, noise = loop.size, scipy.linalg.block_diag(innovations, np.diag(sigma**2))
    first = np.column_stack([starts, np.zeros((len(starts), len(loop.memory))), np.ones(len(starts))])
    one = np.eye(1, loop.next_state.shape[1], size)
    step, deviation = np.vstack([loop.next_state, one]), loop.outputs - centre[:, None] * one
    moment, peak = scipy.linalg.block_diag(first.T @ first / len(first), noise), np.zeros(len(centre))
    for _ in range(steps):
        peak = np.maximum(peak, ((deviation @ moment) * deviation).sum(axis=1))
        moment[: size + 1, : size + 1] = step @ moment @ step.T
    return np.sqrt(peak)
