"""One controller closed around the true model, without its constant terms and limits. In float64 on the host."""

from typing import NamedTuple

import numpy as np

from rhpg_jax._controllers.controller import Controller
from rhpg_jax._controllers.loop import input_sensitivity
from rhpg_jax._evaluation.truth import Truth
from rhpg_jax._lti.host import stationary_cost
from rhpg_jax._lti.margins import System, h_infinity_norm
from rhpg_jax._lti.weights import joint_weight


class LoopFigures(NamedTuple):
    """See `LoopEvaluation`."""

    gain_error: float
    relative_error: float
    cost_gap: float
    spectral_radius: float
    cost: float
    lqr_cost: float


def close_loop(truth: Truth, controller: Controller) -> System:
    """The loop whose state is (x, memory), from the noise in y to (x, s, u)."""
    matrices, outputs = controller.state_space(), len(truth.C)
    loop, direct = input_sensitivity(matrices, truth.plant), matrices.D[:, :outputs]
    size, n, sums = len(loop.A), truth.n, truth.sums
    from_noise = np.vstack([truth.plant.B @ direct, matrices.B[:, :outputs]])
    weighed = np.vstack([np.eye(n, size), np.eye(sums, size, size - sums), loop.C])
    return System(loop.A, from_noise, weighed, np.pad(direct, ((n + sums, 0), (0, 0))))


def full_windows(truth: Truth, controller: Controller) -> np.ndarray:
    """The loop's state once any window is full, as a matrix on (x0, s, the inputs since x0)."""
    wiring, plant, (total, m) = controller._wiring, truth.plant, truth.model.B.shape
    causes = np.eye(total + (wiring.window - 1) * m)
    x = causes[:, : truth.n]
    window: np.ndarray = np.zeros((len(causes), wiring.observer.size))
    for time in range(wiring.window - 1):
        u = causes[:, total + time * m :][:, :m]
        window = np.asarray(wiring.observer.advance(window, x @ plant.C.T, u))
        x = x @ plant.A.T + u @ plant.B.T
    sums = causes[:, truth.n : total] if truth.sums else np.zeros((len(causes), wiring.sums))
    return np.hstack([x, window, sums]).T


def judge_loop(truth: Truth, controller: Controller, K_star: np.ndarray, P_star: np.ndarray) -> LoopFigures:
    """Compare it with LQR on the whole state, whose gain and cost matrix are given."""
    loop, start, total = close_loop(truth, controller), full_windows(truth, controller), len(P_star)
    state = loop.C[:total] @ start  # (x, s)
    input_error = np.hstack([K_star, np.eye(len(K_star))]) @ loop.C  # u - u*, on the loop's state
    # Only a full window fixes the state, and so makes the controller a gain on it.
    is_gain = controller.window is not None and controller._wiring.sums == truth.sums
    error, size = np.linalg.norm(input_error @ start) if is_gain else np.nan, np.linalg.norm(K_star @ state)

    radius, noisy = loop.spectral_radius(), truth.process.any() or truth.measurement.any()
    initial = start[:, :total] @ truth.initial @ start[:, :total].T
    lqr_cost = np.trace(P_star @ (truth.process if noisy else loop.C[:total] @ initial @ loop.C[:total].T))
    gap = cost = np.inf
    if radius < 1:
        errors = input_error @ stationary_cost(loop.A.T, initial) @ input_error.T
        gap = max(np.trace(truth.model.curvature(P_star) @ errors), 0)
        cost = _mean_cost(truth, loop) if noisy else lqr_cost + gap
    return LoopFigures(float(error), float(error / size) if size else np.nan, gap, radius, cost, lqr_cost)


def _mean_cost(truth: Truth, loop: System) -> float:
    """Of one step of a stable loop under the noise."""
    process = np.pad(truth.process[: truth.n, : truth.n], (0, len(loop.A) - truth.n))
    covariance = stationary_cost(loop.A.T, process + loop.B @ truth.measurement @ loop.B.T)
    weighed = loop.C @ covariance @ loop.C.T + loop.D @ truth.measurement @ loop.D.T
    return float(np.trace(joint_weight(*truth.model[2:]) @ weighed))


def worst_case_gain(truth: Truth, controller: Controller) -> float:
    """The H-infinity norm from w to a signal whose square is the cost of a step."""
    loop = close_loop(truth, controller)
    values, vectors = np.linalg.eigh(joint_weight(*truth.model[2:]))
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    G = np.pad(truth.G, ((0, len(loop.A) - truth.n), (0, 0)))
    return h_infinity_norm(System(loop.A, G, root @ loop.C, np.zeros((len(root), G.shape[1]))))
