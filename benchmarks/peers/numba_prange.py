"""Numba: `prange` over runs on all cores, with fast math and every size known at compile time."""

from collections.abc import Callable

import numba
import numpy as np

from benchmarks.workloads import Workload


def prepare(work: Workload) -> Callable[[], np.ndarray]:
    (n, m), horizon, steps, runs, stepwise = work.B.shape, work.horizon, work.steps, work.runs, work.stepwise
    sigma, rate, theta = map(np.float32, (work.sigma, work.rate / work.sigma, work.theta))
    inline = numba.njit(fastmath=True, inline="always")

    @inline
    def quadratic(matrix: np.ndarray, v: np.ndarray, start: int, size: int) -> np.float32:
        total = np.float32(0)
        for row in range(size):
            product = np.float32(0)
            for column in range(size):
                product += matrix[row, column] * v[start + column]
            total += product * v[start + row]
        return total

    @inline
    def control(gains: np.ndarray, h: int, z: np.ndarray) -> None:
        for row in range(m):
            u = np.float32(0)
            for column in range(n):
                u -= gains[h, row, column] * z[column]
            z[n + row] = u

    @numba.njit(parallel=True, fastmath=True)
    def learn(H: np.ndarray, dynamics: np.ndarray, Q: np.ndarray, R: np.ndarray, terminal: np.ndarray) -> np.ndarray:
        learnt = np.empty((runs, m, n), np.float32)
        for run in numba.prange(runs):
            np.random.seed(run)
            gains, z = np.zeros((horizon, m, n), np.float32), np.empty(n + m, np.float32)
            x0, x1, eta = np.empty(n, np.float32), np.empty(n, np.float32), np.empty(m, np.float32)
            for h in range(horizon - 1, -1, -1):
                for i in range(steps):
                    for k in range(n):
                        z[k] = x0[k] = (np.random.random() - 0.5) * 12**0.5
                    control(gains, h, z)
                    for k in range(m):
                        eta[k] = np.random.standard_normal()
                        z[n + k] += sigma * eta[k]
                    if stepwise:
                        cost = np.float32(0)
                        for t in range(h, horizon):
                            if t > h:
                                control(gains, t, z)
                            cost += quadratic(Q, z, 0, n) + quadratic(R, z, n, m)
                            for row in range(n):
                                total = np.float32(0)
                                for column in range(n + m):
                                    total += dynamics[row, column] * z[column]
                                x1[row] = total
                            for k in range(n):
                                z[k] = x1[k]
                        cost += quadratic(terminal, z, 0, n)
                    else:
                        cost = quadratic(H, z, 0, n + m)
                    size = cost * rate / (np.float32(i) + theta)
                    for row in range(m):
                        for column in range(n):
                            gains[h, row, column] += size * eta[row] * x0[column]
            learnt[run] = gains[0]
        return learnt

    return lambda: learn(work.closed_form, np.hstack([work.A, work.B]), work.Q, work.R, work.terminal)
