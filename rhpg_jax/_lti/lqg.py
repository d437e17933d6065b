"""LQG design from a model in innovation form: the Kalman gain and the regulator. In float64, and without JAX."""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from rhpg_jax._lti.model import Model
from rhpg_jax._lti.newton import solve_by_newton


class InnovationModel(NamedTuple):
    """x' = Ax + Bu + drift + Le and y = Cx + Du + offset + e.

    x is the state as the past predicts it, and the innovation e is the white part of y that the past does not.
    """

    A: np.ndarray  # (n, n)
    B: np.ndarray  # (n, m)
    C: np.ndarray  # (p, n)
    D: np.ndarray  # (p, m)
    L: np.ndarray  # (n, p)
    drift: np.ndarray  # (n,)
    offset: np.ndarray  # (p,)

    @classmethod
    def around(
        cls, A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, L: np.ndarray, u0: np.ndarray, y0: np.ndarray
    ) -> "InnovationModel":
        """From a model of u - u0 and y - y0."""
        return cls(A, B, C, D, L, -B @ u0, y0 - D @ u0)


class Integral(NamedTuple):
    """Sums s' = s + tracked y - setpoint, which cost s' weight s a step."""

    tracked: np.ndarray  # (k, p)
    weight: np.ndarray  # (k, k)
    setpoint: np.ndarray  # (k,)


class Regulator(NamedTuple):
    """u = feedforward - K (x, s) - innovation_gain e."""

    K: np.ndarray  # (m, n + k)
    innovation_gain: np.ndarray  # (m, p) zero if the model has a D, since e is then known only after u
    feedforward: np.ndarray  # (m,)
    integral: Integral  # k is 0 without integral action


def kalman_gain(
    A: np.ndarray, C: np.ndarray, W: np.ndarray, V: np.ndarray, N: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The predictor's gain L (n, p), for which A - LC is stable, and the innovations' covariance (p, p).

    The plant is x' = Ax + w and y = Cx + v, where w and v have the covariances W and V, and E[wv'] = N.
    """
    dual = Model(A.T, C.T, W, V, np.zeros(C.T.shape) if N is None else N)
    P = solve_by_newton(dual)
    if P is None:
        raise ValueError(
            "The model has no stable Kalman filter: no output shows an unstable mode, or no noise moves a mode on "
            "the unit circle."
        )
    return dual.greedy_gain(P).T, dual.curvature(P)


def output_weight(
    model: InnovationModel,
    Q: np.ndarray,
    R: np.ndarray,
    S: np.ndarray | None = None,
    y0: npt.ArrayLike = 0.0,
    u0: npt.ArrayLike = 0.0,
) -> np.ndarray:
    """The weight on (x, y, u, 1) of the cost (y - y0)'Q(y - y0) + (u - u0)'R(u - u0) + 2 (y - y0)'S(u - u0)."""
    n, (p, m) = len(model.A), model.D.shape
    S = np.zeros((p, m)) if S is None else S
    target = np.concatenate([np.broadcast_to(y0, p), np.broadcast_to(u0, m)])
    deviation = np.column_stack([np.zeros((p + m, n)), np.eye(p + m), -target])
    return deviation.T @ np.block([[Q, S], [S.T, R]]) @ deviation


def design_regulator(model: InnovationModel, weight: np.ndarray, integral: Integral | None = None) -> Regulator:
    """The law with the least mean cost a step. Stable modes that the input does not reach are no obstacle.

    Args:
        weight: (n + p + m + 1) square; a step costs z' weight z, with z = (x, y, u, 1).

    Raises:
        ValueError: if the Riccati equation has no stabilising solution.
    """
    p, m = model.D.shape
    integral = integral or Integral(np.zeros((0, p)), np.zeros((0, 0)), np.zeros(0))
    step, cost = _step_and_cost(model, weight, integral)
    size = len(step)
    state, inputs, innovation = slice(size), slice(size, size + m), slice(size + m, -1)
    problem = Model(step[:, state], step[:, inputs], cost[state, state], cost[inputs, inputs], cost[state, inputs])
    P = solve_by_newton(problem)
    if P is None:
        raise ValueError(_no_regulator_message(len(integral.weight)))
    K = problem.greedy_gain(P)

    # The cost-to-go is x'Px + 2 slope'x, so a step and what follows it are quadratic in (x, s, u, e, 1).
    total = cost + step.T @ P @ step
    closed_loop = problem.closed_loop(K)
    slope = np.linalg.solve(np.eye(size) - closed_loop.T, total[state, -1] - K.T @ total[inputs, -1])
    feedforward = -np.linalg.solve(total[inputs, inputs], total[inputs, -1] + problem.B.T @ slope)
    innovation_gain = np.linalg.solve(total[inputs, inputs], total[inputs, innovation])
    return Regulator(K, np.zeros((m, p)) if model.D.any() else innovation_gain, feedforward, integral)


def _step_and_cost(model: InnovationModel, weight: np.ndarray, integral: Integral) -> tuple[np.ndarray, np.ndarray]:
    """The next (x, s) as a matrix on (x, s, u, e, 1), and the weight of a step on the same."""
    n, k, (p, m) = len(model.A), len(integral.weight), model.D.shape
    x, s, u, e, one = np.split(np.eye(n + k + m + p + 1), np.cumsum([n, k, m, p]))
    y = model.C @ x + model.D @ u + model.offset[:, None] * one + e
    next_x = model.A @ x + model.B @ u + model.drift[:, None] * one + model.L @ e
    next_s = s + integral.tracked @ y - integral.setpoint[:, None] * one
    weighed = np.vstack([x, y, u, one])
    cost = weighed.T @ weight @ weighed + s.T @ integral.weight @ s
    return np.vstack([next_x, next_s]), (cost + cost.T) / 2


def _no_regulator_message(sums: int) -> str:
    causes = "the input does not reach an unstable mode, or the cost does not see a mode on the unit circle"
    if sums:
        causes += ", or no constant input holds the tracked outputs at a setpoint, as integral action needs"
    return f"No controller both stabilises the model and minimises this cost: {causes}."
