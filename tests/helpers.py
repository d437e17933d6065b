"""Independent answers, and the plants that several test files share."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import scipy.linalg
from hypothesis import strategies

import rhpg_jax as rhpg

ROOT = Path(__file__).parents[1]
KEY = jax.random.key(0)
DI = [[1, 1], [0, 1]], [[0], [1]]
seeds = strategies.integers(0, 2**32 - 1)


def scipy_optimum(A, B, Q, R, S=None):
    S = np.zeros(np.shape(B)) if S is None else S
    P = scipy.linalg.solve_discrete_are(A, B, Q, R, s=S)
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + S.T), P


def matrices(problem):
    return problem.A, problem.B, problem.Q, problem.R, problem.S


def optimal_gain(problem):
    return scipy_optimum(*matrices(problem))[0]


def errors(gains, target):
    return np.linalg.norm(np.asarray(gains) - target, axis=(-2, -1))


def relative_errors(gains, target):
    return errors(gains, target) / np.linalg.norm(target)


def rms_error(result, problem):
    return np.sqrt(np.mean(errors(result.K, optimal_gain(problem)) ** 2))


def radius(A, B, K):
    return np.abs(np.linalg.eigvals(A - B @ np.asarray(K))).max(axis=-1)


def random_definite(rng, size):
    factor = rng.normal(size=(size, size))
    return factor @ factor.T + 0.1 * np.eye(size)


def random_plant(seed, n=3, m=2, cross=True):
    """A, B, Q, R, S, with an open-loop radius between 0.3 and 2."""
    rng = np.random.default_rng(seed)
    A, weight = rng.normal(size=(n, n)), random_definite(rng, n + m)
    A *= rng.uniform(0.3, 2) / np.abs(np.linalg.eigvals(A)).max()
    return A, rng.normal(size=(n, m)), weight[:n, :n], weight[n:, n:], weight[:n, n:] * cross


def scaled_paper_plant(name, scale):
    plant = rhpg.load_plant(name)
    return rhpg.LQR(plant.A, plant.B, plant.Q * scale, plant.R * scale, terminal=plant.terminal * scale)


def start_command(*arguments, **environment):
    """`rhpg-jax` as a real process."""
    return subprocess.Popen(
        [sys.executable, "-m", "rhpg_jax", *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
