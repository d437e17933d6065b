"""The work that the solver and its peers are timed on: Algorithm 1 as printed, in float32."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

import rhpg_jax as rhpg


class Workload(NamedTuple):
    """Uniform x0, Gaussian exploration of size `sigma`, and steps of rate / (i + theta)."""

    name: str
    A: np.ndarray
    B: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    terminal: np.ndarray
    horizon: int  # 1 is answered in closed form; more, by stepwise rollouts
    steps: int
    sigma: float
    rate: float
    theta: float
    runs: int = 300

    @property
    def stepwise(self) -> bool:
        return self.horizon > 1

    @property
    def closed_form(self) -> np.ndarray:
        """H (n + m, n + m) such that a one-step query costs z'Hz, with z = (x0, u0)."""
        n, dynamics = len(self.A), np.hstack([self.A, self.B])
        H = dynamics.T @ self.terminal @ dynamics
        H[:n, :n] += self.Q
        H[n:, n:] += self.R
        return H


def workload(name: str, problem: rhpg.LQR, horizon: int, steps: int) -> Workload:
    """Settings from the model, as only speed is measured: the textbook rate, and a first step that is safe."""
    gains, costs = map(np.asarray, rhpg.theory.riccati_recursion(problem, horizon))
    A, B, Q, R, terminal = (
        np.asarray(M, np.float32) for M in (problem.A, problem.B, problem.Q, problem.R, problem.terminal)
    )
    curvatures = np.linalg.eigvalsh(R + B.T @ costs[1:] @ B)
    sigma = np.sqrt(np.trace(costs[0]) / curvatures[0].sum())
    rate = 1 / curvatures.min()
    first_cost = np.trace(Q + A.T @ terminal @ A) + sigma**2 * curvatures[-1].sum()
    theta = 10 * rate * gains[0].size * first_cost / sigma**2
    return Workload(name, A, B, Q, R, terminal, horizon, steps, float(sigma), float(rate), float(theta))


def prepare_solve(work: Workload, **options: Any) -> Callable[[], jax.Array]:
    """A call of the public `solve`, which returns the gains."""
    problem = rhpg.LQR(work.A, work.B, work.Q, work.R, terminal=work.terminal, rollout=work.stepwise)
    method = rhpg.OnePoint(work.steps, work.sigma, optax.sgd(lambda i: work.rate / (i + work.theta)))
    return lambda: rhpg.solve(problem, method, jax.random.key(0), horizon=work.horizon, runs=work.runs, **options).K


def all_workloads() -> list[Workload]:
    scalar, two_state = rhpg.load_plant("scalar"), rhpg.load_plant("two-state")
    rng = np.random.default_rng(0)
    twenty = rhpg.LQR(rng.normal(size=(20, 20)) / 20**0.5, rng.normal(size=(20, 4)) / 20**0.5, 1, 1)
    return [
        workload("scalar", scalar, 1, 100_000),
        workload("two-state", two_state, 1, 50_000),
        workload("two-state, stepwise", two_state, 5, 8_000),
        workload("20-state", twenty, 1, 10_000),
    ]
