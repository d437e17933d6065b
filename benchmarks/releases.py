"""Time this tree beside another release, in turn on one machine: the wait for an answer, and queries a second.

The other release is a folder that holds its `rhpg_jax`, such as one from `git worktree add`. One round takes about
three minutes on two cores, and each further one two more.
This module imports `rhpg_jax` late, so that each of its workers can import a release of its own.
"""

import argparse
import compileall
import contextlib
import functools
import importlib.util
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

THIS_TREE = Path(__file__).parents[1]
_IDENTIFY = """
import gymnasium, jax, rhpg_jax as rhpg
problem = rhpg.from_gymnasium(gymnasium.make("InvertedPendulum-v5"), cost=lambda x, u: x @ x + u @ u)
rhpg.solve(problem, rhpg.Identify(), jax.random.key(0))
"""
_ONE_POINT, _LEAST_SQUARES = "OnePoint(20_000)", "LeastSquares(queries=5000)"  # with default settings; C has neither
_CALLS_IN_A_ROUND = 3  # of a workload, which is short


class Command(NamedTuple):
    arguments: tuple[str, ...]  # of Python
    keeps_cache: bool = False  # of the command before it
    exit_status: int = 0


COMMANDS = {
    "solve two-state, nothing cached": Command(("-m", "rhpg_jax", "solve", "two-state")),
    "solve two-state, repeated": Command(("-m", "rhpg_jax", "solve", "two-state"), keeps_cache=True),
    "study, nothing cached": Command(("-m", "rhpg_jax", "study", "--overwrite")),
    "--help": Command(("-m", "rhpg_jax", "--help")),
    "a mistake in the arguments": Command(("-m", "rhpg_jax", "solve", "--method", "none"), exit_status=2),
    "first Identify on InvertedPendulum-v5": Command(("-c", _IDENTIFY)),
}

Clock = Callable[[], float]
Table = dict[str, list[float]]  # by row: this tree, the other release, and C if it has the workload


def cpu_seconds() -> float:
    """Of this process and its finished children. On a busy machine it is steadier than the wall clock."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def time_commands(releases: list[Path], rounds: int, clock: Clock) -> Table:
    """The best seconds of each, as a new process."""
    has_mujoco = importlib.util.find_spec("mujoco") is not None
    commands = {name: command for name, command in COMMANDS.items() if has_mujoco or "Pendulum" not in name}
    best = {name: [float("inf")] * len(releases) for name in commands}
    with tempfile.TemporaryDirectory() as scratch:
        for _ in range(rounds):
            for name, command in commands.items():
                for k, release in enumerate(releases):
                    best[name][k] = min(best[name][k], _time_command(command, release, Path(scratch, str(k)), clock))
                _show_progress(name, best[name], "seconds")
    return best


def _time_command(command: Command, release: Path, folder: Path, clock: Clock) -> float:
    folder.mkdir(exist_ok=True)
    if not command.keeps_cache:
        shutil.rmtree(folder / "cache/rhpg-jax", ignore_errors=True)
    environment = os.environ | {"PYTHONPATH": str(release), "XDG_CACHE_HOME": str(folder / "cache")}
    start = clock()
    done = subprocess.run([sys.executable, *command.arguments], cwd=folder, env=environment, capture_output=True)
    if done.returncode != command.exit_status:
        raise SystemExit(f"{command.arguments} failed in {release}:\n{done.stderr.decode()}")
    return clock() - start


def measure_rates(releases: list[Path], rounds: int, clock: Clock) -> Table:
    """The best queries a second on each workload. Each release has a process, and they take turns."""
    from benchmarks.workloads import all_workloads

    spawn, rates = multiprocessing.get_context("spawn"), {}
    with contextlib.ExitStack() as stack:
        workers = [stack.enter_context(ProcessPoolExecutor(1, spawn, _import_release, (one,))) for one in releases]
        for name in [*(work.name for work in all_workloads()), _ONE_POINT, _LEAST_SQUARES]:
            contenders = [(worker, False) for worker in workers]
            if name not in (_ONE_POINT, _LEAST_SQUARES) and shutil.which("cc"):
                contenders.append((workers[0], True))
            for compiling in [worker.submit(_rate, name, in_c, clock) for worker, in_c in contenders]:
                compiling.result()
            turns = [
                [worker.submit(_rate, name, in_c, clock).result() for worker, in_c in contenders]
                for _ in range(rounds * _CALLS_IN_A_ROUND)
            ]
            rates[name] = list(map(max, zip(*turns, strict=True)))
            _show_progress(name, rates[name], "queries a second")
    return rates


def _show_progress(name: str, best: list[float], unit: str) -> None:
    print(f"{name}: {', '.join(f'{figure:.3g}' for figure in best)} {unit}", file=sys.stderr, flush=True)


def _import_release(release: Path) -> None:
    sys.path.insert(0, str(release))
    import jax

    import rhpg_jax

    del sys.path[0]  # the benchmarks are still this tree's
    assert Path(rhpg_jax.__file__).is_relative_to(release)
    jax.config.update(
        "jax_num_cpu_devices", len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    )


def _rate(name: str, in_c: bool, clock: Clock) -> float:
    call, start = _prepare(name, in_c), clock()
    queries = call()
    return queries / (clock() - start)


@functools.cache
def _prepare(name: str, in_c: bool) -> Callable[[], float]:
    """A function that does the work, and returns the number of queries."""
    import jax

    import rhpg_jax as rhpg
    from benchmarks.peers import vectorized_c
    from benchmarks.workloads import all_workloads, prepare_solve

    if name in (_ONE_POINT, _LEAST_SQUARES):
        problem = rhpg.load_plant("two-state", process_noise=None if name == _ONE_POINT else 0.1)
        method = rhpg.OnePoint(20_000) if name == _ONE_POINT else rhpg.LeastSquares(queries=5000)
        return lambda: float(rhpg.solve(problem, method, jax.random.key(0), horizon=5, runs=300).queries.sum())
    (work,) = (work for work in all_workloads() if work.name == name)
    learn = vectorized_c.prepare(work) if in_c else prepare_solve(work)
    return lambda: len(jax.block_until_ready(learn())) * work.horizon * work.steps


def report(seconds: Table, rates: Table, other: str) -> str:
    from rhpg_jax._cli.tables import table

    waits = [(name, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}") for name, (ours, theirs) in seconds.items()]
    speeds = []
    for name, (ours, theirs, *in_c) in rates.items():
        beside_c = (f"{in_c[0] / 1e6:.3g}", f"{ours / in_c[0]:.2f}") if in_c else ("", "")
        speeds.append((name, f"{ours / 1e6:.3g}", f"{theirs / 1e6:.3g}", f"{ours / theirs:.2f}", *beside_c))
    heading = ("this tree", other, "ratio")
    tables = [("seconds", *heading), *waits], [("million queries a second", *heading, "C", "this tree / C"), *speeds]
    return "\n\n".join(table(rows) for rows in tables if len(rows) > 1)


def draw(seconds: Table, rates: Table, other: str, unit: str, path: Path) -> None:
    from rhpg_jax._plotting import describe, panels, save_figure

    figure, axes = panels(bool(seconds) + bool(rates))
    if seconds:
        waits, ratios = axes[0], [ours / theirs for ours, theirs in seconds.values()]
        waits.bar_label(waits.barh(list(seconds), ratios, 0.6), fmt="%.2f", padding=3)
        describe(waits, "Time to an answer", f"share of {other}'s {unit}", "")
    if rates:
        speeds = axes[-1]
        for column, shift, name in [(1, -0.19, other), (2, 0.19, "C")]:
            rows = {k + shift: row[0] / row[column] for k, row in enumerate(rates.values()) if len(row) > column}
            bars = speeds.barh(list(rows), list(rows.values()), 0.36, label=f"beside {name}")
            speeds.bar_label(bars, fmt="%.2f", padding=3)
        speeds.set_yticks(range(len(rates)), list(rates))
        speeds.set_ylim(-0.6, len(rates) + 0.3)  # room for the legend
        describe(speeds, "Queries a second", "ratio (more is better)", "", loc="lower right")
    for panel in axes:
        panel.axvline(1, color="grey", linestyle=":")
        panel.invert_yaxis()
        panel.set_xlim(0, 1.15 * max(1, panel.get_xlim()[1]))
    save_figure(figure, path, overwrite=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path, help="the folder of the other release")
    parser.add_argument("--name", help="of that release (default: its folder's)")
    parser.add_argument("--rounds", type=int, default=3, help="of which the best counts")
    parser.add_argument("--only", choices=["commands", "workloads"])
    parser.add_argument("--cpu", action="store_true", help="count CPU seconds, for a busy machine")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the ratios")
    arguments = parser.parse_args()
    if not (arguments.release / "rhpg_jax/__init__.py").is_file():
        parser.error(f"{arguments.release} holds no rhpg_jax")
    for name in [name for name in os.environ if name.startswith(("JAX_", "XLA_"))]:
        del os.environ[name]  # as users have it

    releases, other = [THIS_TREE, arguments.release.resolve()], arguments.name or arguments.release.resolve().name
    for release in releases:
        compileall.compile_dir(release / "rhpg_jax", quiet=1)  # as an installation does
    clock = cpu_seconds if arguments.cpu else time.perf_counter
    seconds = {} if arguments.only == "workloads" else time_commands(releases, arguments.rounds, clock)
    rates = {} if arguments.only == "commands" else measure_rates(releases, arguments.rounds, clock)
    print(report(seconds, rates, other))
    if arguments.plot:
        draw(seconds, rates, other, "CPU time" if arguments.cpu else "time", arguments.plot)


if __name__ == "__main__":
    main()
