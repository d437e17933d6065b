"""Time the public `solve` beside its peers on the same work, and check that all reach the same gain."""

import argparse
import functools
import importlib.util
import subprocess
import time
from collections.abc import Callable

import jax
import numpy as np

from benchmarks.peers import numpy_loops, plain_jax, vectorized_c
from benchmarks.timing.processes import CAN_PIN, process_on_one_core
from benchmarks.workloads import Workload, all_workloads, prepare_solve
from rhpg_jax._cli.commands.benchmark import timed
from rhpg_jax._cli.devices import one_cpu_device_per_core
from rhpg_jax._cli.tables import table
from rhpg_jax._core.types import AnyArray

_SLOW = 2.0  # seconds; slower calls are timed only once or twice
_prepared: dict[str, Callable[[], AnyArray]] = {}  # by workload, so that a pinned process compiles once


def contenders() -> dict[str, Callable[[Workload], Callable[[], AnyArray]]]:
    found: dict[str, Callable[[Workload], Callable[[], AnyArray]]] = {
        "rhpg_jax": prepare_solve,
        "rhpg_jax, one device": functools.partial(prepare_solve, devices=jax.devices()[:1]),
        "rhpg_jax, kernel=False": functools.partial(prepare_solve, kernel=False),
        "NumPy, one run at a time": functools.partial(numpy_loops.prepare, batched=False),
        "NumPy, batched": numpy_loops.prepare,
        "plain JAX": plain_jax.prepare,
        "C": vectorized_c.prepare,
    }
    if importlib.util.find_spec("numba"):
        from benchmarks.peers import numba_prange

        found["Numba"] = numba_prange.prepare
    else:
        print('Numba is left out: install it with pip install ".[bench]".')
    return found


def disagreement(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The largest gap between the mean gains, in standard errors. Each uses its own random numbers."""
    standard_error = ours.std(axis=0) * np.sqrt(1 / len(ours) + 1 / len(theirs))
    return float(np.max(np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) / standard_error))


def time_in_this_process(work: Workload) -> float:
    if work.name not in _prepared:
        _prepared[work.name] = prepare_solve(work)
    return timed(_prepared[work.name])


def speedup(spread: Callable[[], AnyArray], time_other: Callable[[], float], rounds: int) -> str:
    """Over calls made in turn, as a ratio of two best times is at the mercy of a busy neighbour."""
    time_other()
    low, median, high = np.percentile([time_other() / timed(spread) for _ in range(rounds)], [25, 50, 75])
    return f"{median:.2f} (quartiles {low:.2f} and {high:.2f})"


def print_scaling(work: Workload, spread: Callable[[], AnyArray], rounds: int) -> None:
    if CAN_PIN:
        with process_on_one_core() as pinned:
            ratio = speedup(spread, lambda: pinned.submit(time_in_this_process, work).result(), rounds)
        print("All devices / one on one core:", ratio)
    print(flush=True)


def compare(work: Workload, rounds: int) -> bool:
    calls, gains, first, best = {}, {}, {}, {}
    for name, prepare in contenders().items():
        start = time.perf_counter()
        try:
            calls[name] = prepare(work)
        except (FileNotFoundError, subprocess.CalledProcessError):
            print(f"{name} is left out: it needs a compiler with OpenMP.")
            continue
        gains[name] = np.asarray(calls[name]())
        first[name] = time.perf_counter() - start
        best[name] = first[name] if name.startswith("NumPy") else timed(calls[name])
    # Taking turns spreads a busy neighbour's effect over all contenders.
    for _ in range(rounds):
        best = {name: took if took > _SLOW else min(took, timed(calls[name])) for name, took in best.items()}

    rates = {name: len(gains[name]) * work.horizon * work.steps / took for name, took in best.items()}
    gaps = {name: disagreement(gains["rhpg_jax"], gains[name]) for name in gains}
    rows = [
        (
            name,
            f"{rate / 1e6:.3g}",
            f"{rates['rhpg_jax'] / rate:.3g}",
            f"{first[name] - best[name]:.1f}",
            f"{gaps[name]:.1f}",
        )
        for name, rate in rates.items()
    ]
    heading = (work.name, "million queries/s", "rhpg_jax / this", "compile (s)", "gain gap (standard errors)")
    print(table([heading, *rows]))
    print_scaling(work, calls["rhpg_jax"], rounds)
    return all(gap < 5 for gap in gaps.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=20, help="timed calls, of which the best counts")
    parser.add_argument("--only", help="one workload's name")
    arguments = parser.parse_args()
    one_cpu_device_per_core()
    print(f"JAX {jax.__version__} on {jax.device_count()} x {jax.devices()[0].device_kind}; 300 runs, float32\n")
    agreed = [compare(work, arguments.rounds) for work in all_workloads() if arguments.only in (None, work.name)]
    if not all(agreed):
        raise SystemExit("The contenders did not all reach the same gain.")


if __name__ == "__main__":
    main()
