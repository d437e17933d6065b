"""Time and peak memory at ten times the runs and ten times the steps."""

import resource

import jax
import optax

import rhpg_jax as rhpg
from benchmarks.timing.processes import in_new_process
from rhpg_jax._cli.commands.benchmark import timed
from rhpg_jax._cli.devices import one_cpu_device_per_core
from rhpg_jax._cli.tables import table

CASES = [
    ("as printed", 300, 100_000, 5),
    ("as printed", 3000, 100_000, 5),
    ("as printed", 300, 1_000_000, 5),
    ("as printed", 300, 1000, 500),
    ("default settings", 300, 100_000, 5),
    ("least squares", 300, 1, 5),
]


def measure(kind: str, runs: int, steps: int, horizon: int) -> tuple[str, ...]:
    one_cpu_device_per_core()
    settings = (2.0, optax.sgd(lambda i: 0.03 / (i + 2000.0))) if kind == "as printed" else ()
    problem, key = rhpg.load_plant("scalar"), jax.random.key(0)

    def seconds(steps: int) -> float:
        method = rhpg.LeastSquares() if kind == "least squares" else rhpg.OnePoint(steps, *settings)
        return timed(lambda: rhpg.solve(problem, method, key, horizon=horizon, runs=runs))

    took = min(seconds(steps) for _ in range(3))  # the first call compiles
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    return kind, f"{runs:,}", f"{steps:,}", str(horizon), f"{took:.2f}", f"{peak:.0f}"


def main() -> None:
    rows = [in_new_process(measure, *case) for case in CASES]
    print(table([("method", "runs", "steps", "horizon", "run (s)", "peak memory (MB)"), *rows]))


if __name__ == "__main__":
    main()
