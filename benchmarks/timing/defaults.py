"""Queries a second with default settings on the two-state plant, with the fused kernel and without."""

import functools

import jax

import rhpg_jax as rhpg
from rhpg_jax._cli.commands.benchmark import timed
from rhpg_jax._cli.devices import one_cpu_device_per_core
from rhpg_jax._cli.tables import table
from rhpg_jax._protocols.method import Method

CASES: dict[str, tuple[float | None, Method]] = {
    "OnePoint(20_000)": (None, rhpg.OnePoint(20_000)),
    "TwoPoint(10_000)": (None, rhpg.TwoPoint(10_000)),
    "LeastSquares(queries=5000), process noise": (0.1, rhpg.LeastSquares(queries=5000)),
}


def rate(name: str, kernel: bool) -> str:
    noise, method = CASES[name]
    problem = rhpg.load_plant("two-state", process_noise=noise)
    call = functools.partial(rhpg.solve, problem, method, jax.random.key(0), horizon=5, runs=300, kernel=kernel)
    return f"{call().queries.sum() / min(timed(call) for _ in range(5)) / 1e6:.3g}"


def main() -> None:
    one_cpu_device_per_core()
    rows = [(name, rate(name, True), rate(name, False)) for name in CASES]
    print(table([("million queries/s; 300 runs, horizon 5", "kernel", "plain XLA"), *rows]))


if __name__ == "__main__":
    main()
