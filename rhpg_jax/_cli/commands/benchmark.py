"""Time the solver on this machine's backend, from one run to many, with the fused kernel and without."""

import argparse
import functools
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import optax

from rhpg_jax._cli.devices import one_cpu_device_per_core
from rhpg_jax._cli.tables import table
from rhpg_jax._core import checks
from rhpg_jax._core.atomic import check_writable, write_atomically
from rhpg_jax._files.formats import FORMAT, strict_json, versions
from rhpg_jax._files.plants import load_plant
from rhpg_jax._methods.rhpg.one_point import OnePoint
from rhpg_jax._plotting import describe, panels, save_figure
from rhpg_jax._protocols.result import Result
from rhpg_jax._solver.layout import choose_layout
from rhpg_jax._solver.solve import solve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RUNS = (1, 10, 100, 300, 1000, 10_000, 100_000)
_LOOP_SETTINGS = [(block, unroll) for block in (16, 128) for unroll in (1, 4, 16)]
_SETTINGS_RUNS = 300


class Row(NamedTuple):
    """One timed setting."""

    path: str
    runs: int
    block: int
    unroll: int
    steps: int
    compile_seconds: float
    run_seconds: float
    queries_per_second: float
    loop_iterations_per_query: float  # of XLA's loops


def timed(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def run(arguments: argparse.Namespace) -> int:
    one_cpu_device_per_core()
    most = checks.static_count("--max-runs", arguments.max_runs)
    checks.positive("--seconds", arguments.seconds)
    data, figure = arguments.out / "benchmark.json", arguments.out / "benchmark.png"
    for path in (data, figure):
        check_writable(path, arguments.overwrite)
    device = f"{jax.device_count()} x {jax.devices()[0].device_kind}"
    print(f"Device: {device}", file=sys.stderr)

    sweep, plain = ([_measure(arguments, runs, kernel) for runs in _RUNS if runs <= most] for kernel in (None, False))
    settings = [_measure(arguments, min(most, _SETTINGS_RUNS), False, *setting) for setting in _LOOP_SETTINGS]
    report: dict[str, object] = {
        "format": FORMAT,
        "device": device,
        "backend": jax.default_backend(),
        "plant": arguments.plant,
        "versions": versions(),
    }
    for name, rows in {"sweep": sweep, "plain_sweep": plain, "settings": settings}.items():
        report[name] = [row._asdict() for row in rows]
    write_atomically(data, strict_json(report, indent=1).encode(), overwrite=arguments.overwrite)
    save_figure(_plot(device, sweep, plain, settings), figure, overwrite=arguments.overwrite)
    text = f"{_describe(sweep + plain)}\n\n{_describe(settings)}\n\nFigure and data: {arguments.out}"
    print(strict_json(report) if arguments.json else text)
    return 0


def _measure(
    arguments: argparse.Namespace, runs: int, kernel: bool | None, block: int | None = None, unroll: int | None = None
) -> Row:
    """Algorithm 1 as printed, for one stage. The steps grow until a call takes long enough."""
    problem, key = load_plant(arguments.plant), jax.random.key(checks.whole_number("seed", arguments.seed))
    optimizer = optax.sgd(lambda step: 0.03 / (step + 2000.0))  # a new one, so that no row reuses a compilation

    def learn(steps: int) -> Result:
        method = OnePoint(steps, 2.0, optimizer)
        return solve(problem, method, key, horizon=1, runs=runs, block=block, unroll=unroll, kernel=kernel)

    steps, compile_seconds = 128, 0.0
    while True:
        # Twice, since the first call may compile: more steps can make it worth XLA's while to optimise.
        first, second = (timed(functools.partial(learn, steps)) for _ in range(2))
        took, compile_seconds = min(first, second), max(compile_seconds, first - second)
        if took >= arguments.seconds / 2:
            break
        steps = int(steps * min(arguments.seconds / took, 30))
    layout = choose_layout(
        OnePoint(steps, 2.0, optimizer)._plan(problem._description, 1), runs, 1, block=block, unroll=unroll
    )
    fused = bool(learn(steps).kernel.all())
    return Row(
        path="kernel" if fused else "plain XLA",
        runs=runs,
        block=layout.block,
        unroll=layout.unroll,
        steps=steps,
        compile_seconds=compile_seconds,
        run_seconds=took,
        queries_per_second=runs * steps / took,
        loop_iterations_per_query=layout.pieces / ((steps if fused else layout.unroll) * runs),
    )


def _describe(rows: list[Row]) -> str:
    styles = {
        "path": "s",
        "runs": ",",
        "block": "d",
        "unroll": "d",
        "compile_seconds": ".1f",
        "run_seconds": ".2f",
        "queries_per_second": ",.0f",
        "loop_iterations_per_query": ".2g",
    }
    heading = [name.replace("_", " ") for name in styles]
    return table([heading, *([format(getattr(row, name), style) for name, style in styles.items()] for row in rows)])


def _plot(device: str, sweep: list[Row], plain: list[Row], settings: list[Row]) -> "Figure":
    figure, (by_runs, by_setting) = panels(2)
    unit = "million queries a second"
    rates = [row.queries_per_second / 1e6 for row in sweep + plain]
    for rows, style, own in [(sweep, "o-", rates[: len(sweep)]), (plain, "s-", rates[len(sweep) :])]:
        by_runs.loglog([row.runs for row in rows], own, style, label=rows[0].path)
    by_runs.set_ylim(min(rates) / 2, max(rates) * 2)  # wide enough for two ticks
    by_runs.xaxis.set_major_formatter("{x:,g}")
    by_runs.yaxis.set_major_formatter("{x:,g}")
    by_runs.yaxis.get_major_locator().set_params(subs=(1, 2, 5))
    by_runs.minorticks_off()
    describe(by_runs, device, "runs", unit)
    labels = [f"{row.block} / {row.unroll}" for row in settings]
    by_setting.bar(labels, [row.queries_per_second / 1e6 for row in settings], color="C1")
    describe(by_setting, f"plain XLA, {settings[0].runs} runs", "block / unroll", unit)
    return figure
