"""NumPy, with a Python loop over steps. With one run it is the loop that most people write first."""

from collections.abc import Callable

import numpy as np

from benchmarks.workloads import Workload


def prepare(work: Workload, batched: bool = True) -> Callable[[], np.ndarray]:
    n, m = work.B.shape
    H, runs = work.closed_form, (work.runs,) if batched else ()

    def quadratic(matrix: np.ndarray, v: np.ndarray) -> np.ndarray:
        return np.einsum("ri,ri->r", v @ matrix, v) if batched else v @ matrix @ v

    def control(gain: np.ndarray, x: np.ndarray) -> np.ndarray:
        return -np.einsum("rij,rj->ri", gain, x) if batched else -gain @ x

    def cost(x: np.ndarray, u: np.ndarray, frozen: list[np.ndarray]) -> np.ndarray:
        if not work.stepwise:
            return quadratic(H, np.concatenate([x, u], axis=-1))
        total = quadratic(work.Q, x) + quadratic(work.R, u)
        for gain in frozen:
            x = x @ work.A.T + u @ work.B.T
            u = control(gain, x)
            total += quadratic(work.Q, x) + quadratic(work.R, u)
        return total + quadratic(work.terminal, x @ work.A.T + u @ work.B.T)

    def learn() -> np.ndarray:
        rng = np.random.default_rng(0)
        frozen: list[np.ndarray] = []
        for _ in range(work.horizon):
            gain = np.zeros((*runs, m, n), np.float32)
            for i in range(work.steps):
                x = (rng.random((*runs, n), np.float32) - 0.5) * 12**0.5
                eta = rng.standard_normal((*runs, m), np.float32)
                size = cost(x, control(gain, x) + work.sigma * eta, frozen) * (
                    work.rate / (i + work.theta) / work.sigma
                )
                gain += (size[..., None] * eta)[..., None] * x[..., None, :]
            frozen.insert(0, gain)
        return frozen[0].reshape(-1, m, n)

    return learn
