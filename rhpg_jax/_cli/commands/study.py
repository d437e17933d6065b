"""Run the paper's sample-complexity study, or a variation of it. Resumes if it was interrupted."""

import argparse
import sys
from concurrent.futures import ThreadPoolExecutor

import jax

from rhpg_jax._cli.commands.study_folder import claim_folder
from rhpg_jax._cli.commands.study_report import describe, failure
from rhpg_jax._cli.devices import set_up_devices
from rhpg_jax._cli.plants import (
    read_plant,
    reading_report,
    reading_rows,
)
from rhpg_jax._cli.tables import table
from rhpg_jax._core.progress import is_watched, progress_bar
from rhpg_jax._files.plants import PAPER_PLANTS, Plant
from rhpg_jax.studies import _paper, plot_complexity
from rhpg_jax.studies._complexity import Study
from rhpg_jax.studies._plan import METHODS

_COMPILERS = 3  # threads; most of a short study is compilation, and much of that keeps only one core busy


def run(arguments: argparse.Namespace) -> int:
    set_up_devices(arguments)
    plants = [read_plant(source, arguments) for source in ([arguments.plant] if arguments.plant else PAPER_PLANTS)]
    studies = _plan(plants, arguments)
    folder = claim_folder(arguments.out, "study", arguments.rule, studies, arguments.overwrite)
    is_lead, series = jax.process_index() == 0, []
    if is_lead and not arguments.json:
        for plant in plants:
            print(table([("plant", plant.name), *reading_rows(plant)]), end="\n\n", flush=True)
    runs, done = sum(study.runs for study in studies), sum(study.done for study in studies)
    with (
        progress_bar(runs, "runs", "study", done=done, shown=is_watched()) as bar,
        ThreadPoolExecutor(_COMPILERS) as ahead,
    ):
        compilations = [ahead.submit(study.compile, arguments.runs_per_call) for study in studies]
        for study, compilation in zip(studies, compilations, strict=True):
            bar.set_description_str(study.label)
            compilation.result()
            series.append(study.run(arguments.runs_per_call, bar))

    summaries = [curve.summary() for curve in series]
    if is_lead:
        for summary, study in zip(summaries, studies, strict=True):
            published = _paper.SLOPES.get((str(_paper.recognize(study.problem)), summary["method"]))
            summary["paper_slope"] = published if arguments.rule == "first-hit" else None
        readings = [{"plant": plant.name, **reading_report(plant)} for plant in plants]
        report = {"plants": readings, "series": summaries}
        folder.finish(report, plot_complexity(series), None if arguments.json else describe(summaries))
    failures = [message for summary in summaries if (message := failure(summary))]
    if is_lead and failures:
        print("\n".join(failures), file=sys.stderr)
    return 1 if failures else 0


def _plan(plants: list[Plant], arguments: argparse.Namespace) -> list[Study]:
    studies = []
    for name, problem in ((plant.name, plant.problem) for plant in plants):
        paper_name, eps = _paper.recognize(problem), arguments.eps
        if arguments.full_range:
            if paper_name is None:
                raise ValueError("--full-range is for the paper's plants; give --eps for another.")
            eps = _paper.EPS[paper_name]
        in_paper = [method for plant, method in _paper.SLOPES if plant == paper_name]
        default_methods = METHODS if arguments.rule == "budget" else in_paper or ["one-point"]
        studies += [
            Study(
                problem,
                method,
                rule=arguments.rule,
                eps=eps,
                runs=arguments.runs,
                seed=arguments.seed,
                horizon=arguments.horizon,
                step_cap=arguments.step_cap,
                tolerance_exponent=arguments.tolerance_exponent,
                plant_name=name,
                kernel=arguments.kernel,
            )
            for method in dict.fromkeys(arguments.method or default_methods)
        ]
    return studies
