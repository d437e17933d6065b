"""Compare all methods on one plant over a range of budgets, in one figure. Resumes if it was interrupted."""

import argparse
import math
import sys
from concurrent.futures import ThreadPoolExecutor

import jax

from rhpg_jax._cli.commands.study_folder import claim_folder
from rhpg_jax._cli.devices import one_cpu_device_per_core
from rhpg_jax._cli.plants import (
    read_plant,
    reading_report,
    reading_rows,
)
from rhpg_jax._cli.tables import table
from rhpg_jax._core.progress import is_watched
from rhpg_jax._files.names import file_stem
from rhpg_jax._problems.lqr import LQR
from rhpg_jax._tracing.devices import usable_cores
from rhpg_jax.studies import plot_comparison
from rhpg_jax.studies._comparison import BUDGETS, Entry, plan_entries, progress_of
from rhpg_jax.studies._series import Settings


def run(arguments: argparse.Namespace) -> int:
    one_cpu_device_per_core()
    if jax.default_backend() != "tpu":
        jax.config.update("jax_enable_x64", True)
    plant = read_plant(arguments.plant, arguments)
    entries: list[Entry] = []
    left_out = []
    settings = arguments.budgets or BUDGETS, arguments.runs, arguments.seed, arguments.horizon, plant.name
    for noise in dict.fromkeys(arguments.noise or [0.0]):
        problem = LQR(*plant.problem._model, plant.problem.terminal, process_noise=noise)
        planned, reasons = plan_entries(problem, arguments.method, *settings)
        entries += planned
        left_out += [{"method": method, "noise": noise, "reason": reason} for method, reason in reasons.items()]
    folder = claim_folder(arguments.out, "compare", file_stem(plant.name), entries, arguments.overwrite)
    if not arguments.json:
        print(table([("plant", plant.name), *reading_rows(plant)]), end="\n\n", flush=True)
    for missing in left_out:
        print(f"rhpg-jax: {missing['method']} is left out. {missing['reason']}", file=sys.stderr)

    # Most of the time goes into compiling each method, which one thread cannot do on all cores.
    with progress_of(entries, shown=is_watched()) as bar, ThreadPoolExecutor(min(usable_cores(), 4)) as threads:
        curves = list(threads.map(lambda entry: entry.run(bar.update), entries))
    summaries = [curve.summary() for curve in curves]
    report = {"plants": [{"plant": plant.name, **reading_report(plant)}], "curves": summaries, "left_out": left_out}
    folder.finish(report, plot_comparison(curves), None if arguments.json else _describe(summaries))
    return 0


def _describe(summaries: list[Settings]) -> str:
    heading = "method", "episodes", "simulated steps", "median error", "quartiles", "stabilise", "failed"
    tables: dict[str, list[tuple[str, ...]]] = {}
    floors = {}
    for summary in summaries:
        tables.setdefault(summary["plant"], [heading]).extend(_row(summary, i) for i in range(len(summary["failed"])))
        if floor := summary.get("cramer_rao"):
            floors[summary["plant"]] = _describe_floor(floor)
    runs = f"{summaries[0]['runs']} runs a row, seed {summaries[0]['seed']}"
    parts = [
        f"{plant}: {runs}. Errors are relative to |K*|.\n\n{table(rows)}{floors.get(plant, '')}"
        for plant, rows in tables.items()
    ]
    return "\n\n".join([*parts, "* sees states   + needs a stabilising start, and was given one from the model"])


def _row(summary: Settings, budget: int) -> tuple[str, ...]:
    def error(name: str) -> str:
        return f"{summary[name][budget]:.1e}" if math.isfinite(summary[name][budget]) else "failed"

    return (
        summary["method"] + " *" * (summary["sees"] == "states") + " +" * summary["needs_stable_start"],
        f"{summary['episodes'][budget]:,.0f}",
        f"{summary['simulated_steps'][budget]:,.0f}",
        error("median_error"),
        f"{error('lower_quartile')} to {error('upper_quartile')}",
        f"{summary['share_stabilized'][budget]:.0%}",
        str(summary["failed"][budget]),
    )


def _describe_floor(floor: Settings) -> str:
    sigma = ", ".join(f"{scale:.3g}" for scale in floor["sigma"])
    return (
        f"\n\nCramer-Rao floor on the median error: {floor['error']:.3g} / sqrt(simulated steps), for a learner that "
        f"sees states\nin episodes of {floor['rollout']} steps under K*, with random inputs of scale {sigma}."
    )
