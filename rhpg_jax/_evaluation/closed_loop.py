"""A controller with a memory, closed around the true model of an `LQR`. In float64 on the host."""

from typing import Any, NamedTuple

import jax
import numpy as np

from rhpg_jax._controllers.controller import Controller
from rhpg_jax._core import checks
from rhpg_jax._lti.host import in_float64, optimum, stationary_cost
from rhpg_jax._lti.model import Model
from rhpg_jax._problems.lqr import require_lqr
from rhpg_jax._problems.wrappers.augmented import Augmented


class Truth(NamedTuple):
    """The plant with any sums s appended to its state x."""

    model: Model
    initial: np.ndarray  # the covariance of (x, s) at the start
    process: np.ndarray  # that of the noise added at each step
    C: np.ndarray  # (outputs, n) on x alone
    measurement: np.ndarray  # (outputs, outputs) the covariance of the noise in y


def truth_of(problem: Any) -> Truth:
    from scipy.linalg import block_diag

    if not isinstance(problem, Augmented):
        n, scale = require_lqr(problem).n, problem._process_noise
        G = np.zeros((n, 1)) if scale is None else scale if scale.ndim == 2 else scale * np.eye(n)
        return Truth(
            in_float64(problem._model), problem._initial_states.covariance(), G @ G.T, np.eye(n), 0 * np.eye(n)
        )
    (A, B, Q, R, S), initial, process, C, _ = truth_of(problem._plant)
    sensor, n, k = problem._sensor, len(A), len(problem._weight)
    C = np.eye(n)
    if sensor is not None:
        C = sensor.matrix if sensor.function is None else jax.jacfwd(sensor.function)(np.zeros(n))
    C = np.asarray(C, float)
    deviations = np.zeros(len(C)) if sensor is None or sensor.noise is None else sensor.noise
    A = np.block([[A, np.zeros((n, k))], [problem._wiring.tracked @ C, np.eye(k)]])
    model = Model(A, np.pad(B, ((0, k), (0, 0))), block_diag(Q, problem._weight), R, np.pad(S, ((0, k), (0, 0))))
    return Truth(model, np.pad(initial, (0, k)), np.pad(process, (0, k)), C, np.diag(deviations**2))


def judge_loop(problem: Augmented, K: Any) -> tuple[Any, ...]:
    """The fields of an `Evaluation`, then `cost` and `lqr_cost`; each over the leading axes of K."""
    truth, wiring = truth_of(problem), problem._wiring
    gains = checks.real_array("K", K.K if isinstance(K, Controller) else K).astype(float)
    gains = np.atleast_2d(gains)
    window, rest = divmod(gains.shape[-1] - len(problem._weight) + problem.m, wiring.outputs + problem.m)
    if rest or window < 1 or window != (problem.window or window) or gains.shape[-2] != problem.m:
        wanted = f"{(problem.m, problem.n)}" if problem.window else f"{problem.m} rows, and columns for a whole window"
        raise ValueError(f"K has shape {gains.shape}, but it must have {wanted}.")
    K_star, P_star = optimum(truth.model)
    controllers = [
        Controller(gain, np.zeros(problem.m), wiring._with(window=window))
        for gain in gains.reshape(-1, *gains.shape[-2:])
    ]
    fields = np.transpose([_judge(truth, controller, K_star, P_star) for controller in controllers])
    return tuple(field.reshape(gains.shape[:-2])[()] for field in fields)


class Loop(NamedTuple):
    """Of the state (x, memory) and the noise v in y: next = A state + B v, and (x, s, u) = C state + D v."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray


def close_loop(truth: Truth, controller: Controller) -> Loop:
    (outputs, n), (F, G, H, J) = truth.C.shape, controller.state_space()
    A, B, G, J = truth.model.A[:n, :n], truth.model.B[:n], G[:, :outputs], J[:, :outputs]
    size, sums = n + len(F), len(truth.model.A) - n
    seen = np.vstack([np.eye(n, size), np.eye(sums, size, size - sums), np.hstack([J @ truth.C, H])])
    A = np.block([[A + B @ J @ truth.C, B @ H], [G @ truth.C, F]])
    return Loop(A, np.vstack([B @ J, G]), seen, np.pad(J, ((n + sums, 0), (0, 0))))


def full_windows(truth: Truth, controller: Controller) -> np.ndarray:
    """The loop's state once the window is full, as a matrix on (x0, s, the inputs since x0)."""
    wiring, n = controller._wiring, truth.C.shape[1]
    total, m = truth.model.B.shape
    causes = np.eye(total + (wiring.window - 1) * m)
    x = causes[:, :n]
    memory: np.ndarray = np.zeros((len(causes), wiring.memory_size))
    for time in range(wiring.window - 1):
        u = causes[:, total + time * m :][:, :m]
        memory = np.asarray(wiring.remember(memory, x @ truth.C.T, u))
        x = x @ truth.model.A[:n, :n].T + u @ truth.model.B[:n].T
    return np.hstack([x, memory[:, : wiring.history_size - wiring.outputs], causes[:, n:total]]).T


def _judge(truth: Truth, controller: Controller, K_star: np.ndarray, P_star: np.ndarray) -> tuple[Any, ...]:
    loop, model, total = close_loop(truth, controller), truth.model, len(P_star)
    windows, radius = full_windows(truth, controller), np.abs(np.linalg.eigvals(loop.A)).max()
    state, regret = loop.C[:total] @ windows, np.hstack([K_star, np.eye(len(K_star))])  # (x, s, u) -> u - u*
    error, size = np.linalg.norm(regret @ loop.C @ windows), np.linalg.norm(K_star @ state)
    noisy = truth.process.any() or truth.measurement.any()
    lqr_cost = np.trace(P_star @ (truth.process if noisy else state[:, :total] @ truth.initial @ state[:, :total].T))
    gap = cost = np.inf
    if radius < 1:
        moments = stationary_cost(loop.A.T, windows[:, :total] @ truth.initial @ windows[:, :total].T)
        curvature = model.R + model.B.T @ P_star @ model.B
        gap = max(np.trace(curvature @ regret @ loop.C @ moments @ loop.C.T @ regret.T), 0)
        cost = lqr_cost + gap
    if radius < 1 and noisy:
        n = truth.C.shape[1]
        shaken = np.pad(truth.process[:n, :n], (0, len(loop.A) - n)) + loop.B @ truth.measurement @ loop.B.T
        moments = loop.C @ stationary_cost(loop.A.T, shaken) @ loop.C.T + loop.D @ truth.measurement @ loop.D.T
        cost = np.trace(np.block([[model.Q, model.S], [model.S.T, model.R]]) @ moments)
    return error, error / size if size else np.nan, gap, radius, cost, lqr_cost
