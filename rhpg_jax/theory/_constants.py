"""The constants of the outer-loop theorems, and the assumptions behind them. All in float64 on the host."""

import math
from typing import NamedTuple

import numpy as np

from rhpg_jax._lti.host import finite_horizon_optimum, float64_on_cpu, in_float64, optimum
from rhpg_jax._lti.weights import is_definite
from rhpg_jax._problems.lqr import LQR
from rhpg_jax.theory._operators import induced_norm


def norm(matrix: np.ndarray) -> np.ndarray:
    """The spectral norm over the last two axes."""
    return np.linalg.norm(matrix, 2, axis=(-2, -1))


def smallest(matrix: np.ndarray) -> np.float64:
    return np.maximum(np.linalg.eigvalsh(matrix)[0], 0.0)


class Propagation(NamedTuple):
    """The constants that depend on the horizon N. Arrays are indexed by the stage h."""

    phi: float
    C1: float
    C2: float
    optimal_gains: np.ndarray  # (N, m, n)
    optimal_costs: np.ndarray  # (N + 1, n, n)


class Constants:
    """The constants that depend on the plant alone. They are NaN if P* or R is singular."""

    def __init__(self, problem: LQR) -> None:
        self.model = model = in_float64(problem._model)
        self.terminal = np.asarray(problem.terminal, np.float64)
        self.K, self.P = optimum(model)
        closed_loop = model.A - model.B @ self.K
        self.condition = self.contraction = self.terminal_gap = np.float64(np.nan)
        if is_definite(self.P):
            self.condition = np.linalg.cond(self.P)
            with float64_on_cpu():
                self.contraction = np.float64(induced_norm(closed_loop, self.P))
                self.terminal_gap = np.float64(induced_norm(self.terminal - self.P, self.P))
        self.P_max = norm(self.P) + self.condition * self.terminal_gap
        self.a = smallest(model.Q) / 2 if is_definite(model.Q) else np.float64(0)
        self.input_floor = smallest(model.R) if is_definite(model.R) else np.float64(np.nan)
        self.C3 = 2 * (norm(model.R) + (self.P_max + self.a) * norm(model.B) ** 2)
        self._gain_sensitivity = norm(closed_loop) * norm(model.B) / self.input_floor

    def horizon(self, eps: float) -> float:
        """N before rounding; NaN if the closed loop does not contract in the P*-norm, or R is singular."""
        if not self.contraction < 1 - 1e-12 or math.isnan(self.input_floor):
            return math.nan
        reach = 2 * self.terminal_gap * self.condition * self._gain_sensitivity / eps
        return 1.0 if reach == 0 or self.contraction == 0 else math.log(reach) / (-2 * math.log(self.contraction)) + 1

    def for_horizon(self, horizon: int) -> Propagation:
        gains, costs = finite_horizon_optimum(self.model, self.terminal, horizon)
        return self.along(gains, costs)

    def along(self, gains: np.ndarray, costs: np.ndarray) -> Propagation:
        A, B = self.model.A, self.model.B
        phi = norm(A - B @ gains).max() if len(gains) else np.nan
        C2 = 2 * phi * norm(A) * (1 + (self.P_max + self.a) * norm(B) ** 2 / self.input_floor)
        return Propagation(phi, phi * norm(B) / self.input_floor, C2, gains, costs)

    def tolerance_limit(self, horizon: int) -> float:
        """The largest stage error that the main theorem admits at any eps."""
        return np.sqrt(self.a / self.C3 / horizon * np.minimum(1, self.a / (2 * math.e * self.P_max)))

    def amplification(self, propagation: Propagation) -> np.ndarray:
        """(N,) eps / tolerance^2 at each stage h >= 1 in the main theorem: linear in N."""
        horizon, C1 = len(propagation.optimal_gains), propagation.C1
        return np.full(horizon, C1 * self.C3 * np.maximum(8 * math.e * horizon * self.P_max / self.a, 4))

    def prior_amplification(self, propagation: Propagation) -> np.ndarray:
        """The same in the prior result: exponential in h."""
        stages = np.arange(len(propagation.optimal_gains))
        return 4 * propagation.C1 * self.C3 * propagation.C2 ** np.maximum(stages - 2.0, 0)

    def failed_assumptions(self) -> list[str]:
        """Of the outer-loop theorems."""
        failures = []
        if not is_definite(self.model.Q):
            failures.append("Q is only semidefinite, so a = 0 and no stage tolerance is positive.")
        if not is_definite(self.model.R):
            failures.append("R is singular, and the bounds divide by its smallest eigenvalue.")
        if np.linalg.eigvalsh(self.terminal - self.P)[0] < -1e-9 * norm(self.P):
            failures.append(f"Q_N is not above P*; terminal={1.001 * norm(self.P):.6g} (--terminal) would be.")
        if self.model.S.any():
            failures.append("The cost has a cross term S, which the analysis does not cover.")
        return failures
