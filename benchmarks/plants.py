"""Run least squares or identification, in float64 and with its defaults, on every JSON plant in a folder."""

import argparse
import resource
import time
from pathlib import Path

import jax
import numpy as np

import rhpg_jax as rhpg
from rhpg_jax._cli.tables import table
from rhpg_jax._protocols.method import Method

METHODS: dict[str, Method] = {"least-squares": rhpg.LeastSquares(), "identify": rhpg.Identify()}


def measure(path: Path, method: str) -> tuple[str, ...]:
    problem = rhpg.load_plant(path)
    start = time.perf_counter()
    result = jax.block_until_ready(rhpg.solve(problem, METHODS[method], jax.random.key(0)))
    seconds = time.perf_counter() - start
    judged = rhpg.evaluate(problem, result.K)
    error = judged.gain_error if np.isnan(judged.relative_error) else judged.relative_error
    d = (problem.n + problem.m) * (problem.n + problem.m + 1) / 2
    jax.clear_caches()  # every plant pays for its own compilation
    figures = f"{error:.0e}", f"{result.queries:,}", f"{result.queries / d:.1f}", f"{result.simulated_steps:.0e}"
    return path.stem, str(problem.n), str(problem.m), rhpg.Status(int(result.status)).name, *figures, f"{seconds:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--method", choices=METHODS, default="least-squares")
    arguments = parser.parse_args()
    paths = sorted(arguments.folder.glob("*.json"))
    if not paths:
        parser.error("the folder holds no .json file")
    jax.config.update("jax_enable_x64", True)
    heading = "plant", "n", "m", "status", "error", "queries", "queries / d", "simulated steps", "seconds"
    print(table([heading, *(measure(path, arguments.method) for path in paths)]))
    print("\nErrors are relative to the Riccati gain, or absolute where it is zero. Times include compilation.")
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


if __name__ == "__main__":
    main()
