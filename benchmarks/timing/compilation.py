"""How much longer the first call of `solve` takes than the second: tracing, lowering and compiling."""

import argparse
import itertools

import jax
import numpy as np
import optax

import rhpg_jax as rhpg
from benchmarks.timing.processes import in_new_process
from rhpg_jax._cli.commands.benchmark import timed
from rhpg_jax._cli.devices import one_cpu_device_per_core
from rhpg_jax._cli.tables import table
from rhpg_jax._protocols.method import Method

PLANTS = ["two-state", "6 states, 3 inputs"]
CASES = [("as printed", 5), ("one-point", 5), ("two-point", 5), ("least squares", None)]


def measure(plant: str, kind: str, horizon: int | None) -> float:
    one_cpu_device_per_core()
    jax.config.update("jax_enable_compilation_cache", False)
    problem = rhpg.LQR(np.eye(6, k=-3), np.eye(6, 3), 1, 1) if plant == PLANTS[-1] else rhpg.load_plant(plant)
    methods: dict[str, Method] = {
        "as printed": rhpg.OnePoint(1, 2.0, optax.sgd(lambda i: 0.03 / (i + 2000.0))),
        "one-point": rhpg.OnePoint(1),
        "two-point": rhpg.TwoPoint(1),
        "least squares": rhpg.LeastSquares(),
    }
    method, key = methods[kind], jax.random.key(0)
    first, second = (timed(lambda: rhpg.solve(problem, method, key, horizon=horizon, runs=300)) for _ in range(2))
    return first - second


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="new processes for each entry")
    rounds = parser.parse_args().rounds
    # Taking turns spreads a busy neighbour's effect over all entries.
    turns = itertools.product(range(rounds), CASES, PLANTS)
    seconds = np.reshape([in_new_process(measure, plant, *case) for _, case, plant in turns], (rounds, len(CASES), -1))
    rows = [
        (kind, str(horizon or "open"), *(f"{np.median(each):.1f} ({min(each):.1f} to {max(each):.1f})" for each in row))
        for (kind, horizon), row in zip(CASES, seconds.transpose(1, 2, 0), strict=True)
    ]
    print(table([("seconds: median (range)", "horizon", *PLANTS), *rows]))


if __name__ == "__main__":
    main()
