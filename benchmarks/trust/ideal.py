"""Least squares on plants whose state is measured exactly, but with awkward units, noise levels and rollout lengths."""

import collections
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from jax.tree_util import Partial

import rhpg_jax as rhpg
from rhpg_jax._cli.tables import table

QUERIES, NOISY_TOLERANCE, TOLERANCE = 10_000, 0.05, 0.01


class Setup(NamedTuple):
    """What takes a compilation of its own."""

    n: int
    m: int
    max_steps: int | None  # of a simulator; None for an LQR
    noisy: bool


class Outcome(NamedTuple):
    status: rhpg.Status
    error: float  # relative, in tolerances
    radius: float

    @property
    def is_wrong(self) -> bool:
        return self.status == rhpg.Status.OK and not (self.error <= 3 and self.radius < 1)


def random_plant(rng: np.random.Generator, n: int, m: int) -> tuple[np.ndarray, ...]:
    """A, B, Q, R: quick, sampled fast, or with a slow mode that the cost hardly sees."""
    A, B, kind = rng.normal(size=(n, n)), rng.normal(size=(n, m)), rng.integers(3)
    A *= rng.uniform(0.3, 2) / np.abs(np.linalg.eigvals(A)).max()
    Q, R = np.diag(10 ** rng.uniform(-1, 1, n)), np.diag(10 ** rng.uniform(-2, 1, m))
    if kind == 1:
        period = 10 ** rng.uniform(-3, -0.5)
        A, B = scipy.linalg.expm(A * period), B * period
    if kind == 2:
        A[0], A[:, 0], B[0] = 0, 0, B[0] * 10 ** rng.uniform(-2, 0)
        A[0, 0], Q[0, 0] = 1 + rng.choice([-1, 1]) * 10 ** rng.uniform(-4, -1), 10 ** rng.uniform(-5, -1)
    return A, B, Q, R


def _step(A: Array, B: Array, drift: Array, shake: Array, x: Array, u: Array, key: Array | None = None) -> Array:
    return A @ x + B @ u + drift + (0 if key is None else shake * jax.random.normal(key, x.shape, x.dtype))


def _cost(Q: Array, R: Array, bonus: Array, x: Array, u: Array) -> Array:
    return x @ Q @ x + u @ R @ u - bonus


def _start(centre: Array, scale: Array, key: Array) -> Array:
    return centre + scale * jax.random.normal(key, scale.shape, scale.dtype)


def attempt(setup: Setup, seed: int) -> Outcome:
    n, m, rng = setup.n, setup.m, np.random.default_rng(seed)
    A, B, Q, R = random_plant(rng, n, m)
    P = scipy.linalg.solve_discrete_are(A, B, Q, R)
    K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    x, u, money = (10 ** (rng.integers(2) * rng.uniform(-1.5, 1.5, size)) for size in (n, m, 1))
    A, B, K = A * x[:, None] / x, B * x[:, None] / u, K * u[:, None] / x
    Q, R, shake = money * Q / np.outer(x, x), money * R / np.outer(u, u), x * 10 ** rng.uniform(-4, -0.5)
    if setup.max_steps is None:
        problem: rhpg.LQR | rhpg.Simulator = rhpg.LQR(A, B, Q, R, covariance=np.diag(x**2), process_noise=shake)
    else:
        drift, centre = B @ (0.1 * u * rng.normal(size=m)) * rng.integers(2), x * rng.normal(size=n) * rng.integers(2)
        parts = (_step, A, B, drift, shake), (_cost, Q, R, money[0] * rng.integers(2)), (_start, centre, x)
        step, cost, start = (Partial(function, *map(jnp.asarray, arrays)) for function, *arrays in parts)
        problem = rhpg.Simulator(step, cost, start, inputs=m, max_steps=setup.max_steps, noisy=setup.noisy)
    method = rhpg.LeastSquares(queries=QUERIES if setup.noisy else None)
    result = rhpg.solve(problem, method, jax.random.key(seed), progress=False)
    learnt = np.asarray(result.K, float)
    error = np.linalg.norm(learnt - K) / np.linalg.norm(K) / (NOISY_TOLERANCE if setup.noisy else TOLERANCE)
    return Outcome(rhpg.Status(int(result.status)), float(error), np.abs(np.linalg.eigvals(A - B @ learnt)).max())


def row(setup: Setup, seeds: range) -> tuple[str, ...]:
    outcomes = {seed: attempt(setup, seed) for seed in seeds}
    counts = collections.Counter(outcome.status.name for outcome in outcomes.values())
    wrong = ", ".join(str(seed) for seed, outcome in outcomes.items() if outcome.is_wrong)
    statuses = ", ".join(f"{count} {status}" for status, count in counts.most_common())
    return *(str(entry) for entry in setup), wrong or "none", statuses


def main(plants: int) -> None:
    """With that many plants for each row."""
    setups = [Setup(2, 1, 30, False), Setup(2, 1, 30, True), Setup(3, 2, 200, False), Setup(3, 2, 200, True)]
    setups.append(Setup(2, 1, None, True))
    rows = []
    for index, setup in enumerate(setups):
        rows.append(row(setup, range(index * plants, (index + 1) * plants)))
        print(*rows[-1], file=sys.stderr)
    print(table([(*Setup._fields, "seeds wrong with OK", "statuses"), *rows]))
