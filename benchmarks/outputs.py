"""Learning from outputs alone: random plants without noise, and the cost beside LQG's with it.

python -m benchmarks.outputs random
python -m benchmarks.outputs noise [--mat DIR]
python -m benchmarks.outputs default
"""

import argparse
import collections
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
import scipy.linalg

import rhpg_jax as rhpg

SHAPES = [(2, 1, 1), (3, 2, 1), (4, 1, 1), (4, 2, 2), (5, 1, 2), (5, 2, 1), (6, 1, 1), (6, 2, 3)]  # n, m, outputs
NOISE = 0.1  # in every state and every output


def random_plants(count: int) -> None:
    """Gaussian A, B and C, with A scaled to a radius between 0.5 and 1.5, and unit weights."""
    print("| states, inputs, outputs | statuses | within 1e-6 | worst error of an OK run |\n|---|---|---|---|")
    for n, m, outputs in SHAPES:
        statuses, errors = collections.Counter[str](), []
        for seed in range(count):
            rng = np.random.default_rng([seed, n, m, outputs])
            A = rng.normal(size=(n, n))
            A *= rng.uniform(0.5, 1.5) / np.abs(np.linalg.eigvals(A)).max()
            problem = rhpg.OutputFeedback(rhpg.LQR(A, rng.normal(size=(n, m)), 1, 1), rng.normal(size=(outputs, n)))
            result = rhpg.solve(problem, rhpg.LeastSquares(), jax.random.key(seed))
            statuses[rhpg.Status(int(result.status)).name] += 1
            errors += [rhpg.evaluate(problem, result.K).relative_error] if result.ok else []
        good, worst = sum(error <= 1e-6 for error in errors), max(errors, default=np.nan)
        print(f"| {n}, {m}, {outputs} | {dict(statuses)} | {good} of {count} | {worst:.1e} |", flush=True)


def lqg_cost(plant: rhpg.LQR, C: np.ndarray) -> float:
    """The mean cost a step of the Kalman filter that, like a window, has seen the newest output."""
    A, B, W, V = plant.A, plant.B, NOISE**2 * np.eye(plant.n), NOISE**2 * np.eye(len(C))
    P = scipy.linalg.solve_discrete_are(A, B, plant.Q, plant.R)
    prior = scipy.linalg.solve_discrete_are(A.T, C.T, W, V)
    posterior = prior - prior @ C.T @ np.linalg.solve(C @ prior @ C.T + V, C @ prior)
    return np.trace(P @ W) + np.trace((plant.Q + A.T @ P @ A - P) @ posterior)


def with_noise(
    name: str,
    plant: rhpg.LQR,
    C: np.ndarray,
    windows: Sequence[int | None],
    method: rhpg.LeastSquares | rhpg.Identify,
    seed: int,
) -> None:
    best, label = lqg_cost(plant, C), f"{name} | {type(method).__name__}"
    for window in windows:
        problem = rhpg.OutputFeedback(plant, C, window, measurement_noise=NOISE)
        result = rhpg.solve(problem, method, jax.random.key(seed))
        cost, status = rhpg.evaluate(problem, result.K).cost, rhpg.Status(int(result.status)).name
        print(
            f"| {label} | {result.controller.window} | {status} | {cost:.4g} | {best:.4g} | {cost / best - 1:.1%} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["random", "noise", "default"])
    parser.add_argument("--count", type=int, default=25, help="random plants of each shape")
    parser.add_argument("--budget", type=int, default=200_000, help="queries of LeastSquares, steps of Identify")
    parser.add_argument("--seed", type=int, default=0, help="of the runs under noise")
    parser.add_argument("--mat", type=Path, help="a folder with controlgym's he1.mat")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.study == "random":
        random_plants(arguments.count)
        return
    from_costs = rhpg.LeastSquares(queries=arguments.budget, tolerance=0.2)
    from_outputs = rhpg.Identify(steps=arguments.budget, tolerance=0.2)
    print("| plant | method | window | status | cost a step | LQG's | excess |\n|---|---|---|---|---|---|---|")
    if arguments.study == "default":
        cart = rhpg.LQR([[1.0, 0.1], [0.0, 1.0]], [0.005, 0.1], 1, 1, process_noise=NOISE)
        with_noise("cart", cart, np.array([[1.0, 0]]), [None], from_outputs, arguments.seed)
        return
    plant = rhpg.LQR([[1, 1], [0, 1]], [0, 1], 1, 1, process_noise=NOISE)
    for method in (from_costs, from_outputs):
        with_noise("double integrator", plant, np.array([[1.0, 0]]), [2, 3, 4, 6], method, arguments.seed)
    if arguments.mat:
        plant = rhpg.load_plant(arguments.mat / "he1.mat", B="B2", Q=1, R=1, discretize=0.1, process_noise=NOISE)
        C = np.array([[0, 1.0, 0, 0]])
        with_noise("he1", plant, C, [4, 8, 12, 16], from_costs, arguments.seed)  # 24 needs a larger budget
        with_noise("he1", plant, C, [4, 8, 12, 16, 24], from_outputs, arguments.seed)


if __name__ == "__main__":
    main()
