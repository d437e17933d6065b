"""Plot error against queries for all methods on the paper's plants, with and without noise."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import rhpg_jax as rhpg
from rhpg_jax._cli.devices import one_cpu_device_per_core
from rhpg_jax._plotting import METHOD_STYLES, describe, panels, save_figure

RUNS, HORIZON = 64, 8
PROCESS_NOISE, COST_NOISE = 0.1, 1.0
STEPS = [100, 300, 1000, 3000, 10_000, 30_000]


def curve(problem: rhpg.LQR, methods: list[Any], horizon: int | None) -> np.ndarray:
    """Rows of (mean queries, root mean squared error). A least-squares run also reports on its error bar."""
    rows, K_star = [], rhpg.dare(problem.A, problem.B, problem.Q, problem.R).K
    for method in methods:
        result = rhpg.solve(problem, method, jax.random.key(0), horizon=horizon, runs=RUNS)
        rows.append((result.queries.mean(), np.sqrt(np.mean(rhpg.evaluate(problem, result.K).gain_error ** 2))))
        if result.K_error is not None and method.queries is not None:
            covered = np.abs(result.K - K_star) < 1.96 * result.K_error
            print(f"  budget {method.queries}: {result.ok.mean():.0%} ok, {covered.mean():.0%} inside the 95% bar")
    return np.array(rows)


def identification(problem: rhpg.LQR, noise: float, transitions: int) -> tuple[int, float]:
    """Fit A and B to visible one-step transitions, and solve with the true weights: far more information."""
    rng, dynamics = np.random.default_rng(0), np.hstack([problem.A, problem.B])
    inputs = rng.normal(size=(RUNS, transitions, problem.n + problem.m))
    outputs = inputs @ dynamics.T + noise * rng.normal(size=(RUNS, transitions, problem.n))
    A, B = np.split((np.linalg.pinv(inputs) @ outputs).mT, [problem.n], axis=2)
    gains = jax.vmap(rhpg.dare, (0, 0, None, None))(A, B, problem.Q, problem.R).K
    return transitions, np.sqrt(np.mean(rhpg.evaluate(problem, gains).gain_error ** 2))


def draw_panel(axis: Any, name: str, noisy: bool) -> None:
    title = f"{name}, {'with' if noisy else 'without'} noise"
    print(title)
    problem = rhpg.load_plant(name, process_noise=PROCESS_NOISE * noisy, cost_noise=COST_NOISE * noisy)
    gradient_methods: dict[str, Callable[[int], Any]] = {
        "one-point": rhpg.OnePoint,
        "one-point-baseline": lambda steps: rhpg.OnePoint(steps, baseline=True),
        "two-point-tuned": rhpg.TwoPoint,
    }
    curves = {label: curve(problem, list(map(make, STEPS)), HORIZON) for label, make in gradient_methods.items()}
    budgets = [2000, 8000, 30_000, 100_000] if noisy else [None]
    curves["least-squares"] = curve(
        problem, [rhpg.LeastSquares(queries=b) for b in budgets], HORIZON if noisy else None
    )
    counts = [30, 300, 3000, 30_000] if noisy else [problem.n + problem.m]
    curves["identification (sees states)"] = np.array(
        [identification(problem, PROCESS_NOISE * noisy, c) for c in counts]
    )
    for label, points in curves.items():
        print(f"  {label}: " + ", ".join(f"{error:.1e} at {queries:,.0f}" for queries, error in points))
        axis.loglog(*points.T, label=label, **METHOD_STYLES.get(label, {"color": "0.3", "marker": "*", "ls": ":"}))
    describe(axis, title, "queries (identification: transitions)", "root mean squared gain error")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/methods.png"), help="replaced if it exists")
    arguments = parser.parse_args()
    one_cpu_device_per_core()
    jax.config.update("jax_enable_x64", True)
    figure, axes = panels(2, 2)
    cases = [(name, noisy) for noisy in (False, True) for name in ("scalar", "two-state")]
    for axis, case in zip(axes, cases, strict=True):
        draw_panel(axis, *case)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    for axis in axes:
        axis.get_legend().remove()
    save_figure(figure, arguments.out, overwrite=True)


if __name__ == "__main__":
    main()
