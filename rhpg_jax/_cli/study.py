"""Run the paper's sample-complexity study, or a variation of it. Resumes if it was interrupted."""

import argparse
import hashlib
import json
import sys
from pathlib import Path
from typing import Any

import jax

from rhpg_jax._cli.arguments import PLANT_HELP, add_output_options, add_plant_options, read_plant
from rhpg_jax._cli.devices import add_cluster_options, set_up_devices
from rhpg_jax._cli.tables import number, table
from rhpg_jax._files.plants import PAPER_PLANTS, file_stem
from rhpg_jax._files.results import versions
from rhpg_jax._files.storage import check_writable, strict_json, write_atomically
from rhpg_jax._plotting import save_figure
from rhpg_jax.studies import _paper, plot_complexity
from rhpg_jax.studies._cluster import on_lead
from rhpg_jax.studies._complexity import Study
from rhpg_jax.studies._plan import METHODS, RULES
from rhpg_jax.studies._progress import progress_bar


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--plant", metavar="NAME|FILE", help=f"{PLANT_HELP} (default: both of the paper's)")
    parser.add_argument(
        "--rule",
        choices=RULES,
        default="first-hit",
        help="first-hit (default): the model stops each stage near its optimum; budget: the queries with which "
        "90%% of runs end within eps, with nothing stopped",
    )
    parser.add_argument(
        "--method",
        choices=METHODS,
        nargs="+",
        action="extend",
        help="(default: the paper's; all under budget)",
    )
    errors = parser.add_mutually_exclusive_group()
    errors.add_argument("--eps", type=float, nargs="+", action="extend", help="the gain errors to reach")
    errors.add_argument("--full-range", action="store_true", help="the paper's eps under budget too; takes hours")
    parser.add_argument("--runs", type=int, default=300, help="for each eps (default: 300)")
    parser.add_argument("--horizon", type=int, nargs="+", help="one, or one for each eps (default: by a rule)")
    parser.add_argument("--max-steps", type=int, help="a stage's cap, or its largest budget (default: by a rule)")
    parser.add_argument(
        "--tolerance-exponent",
        type=float,
        default=0.5,
        metavar="P",
        help="earlier stages stop at eps^P (default: 0.5)",
    )
    parser.add_argument("--runs-per-call", type=int, metavar="N", help="save after every N runs")
    parser.add_argument("--out", type=Path, metavar="DIR", help="(default: a folder in results/ for these settings)")
    add_output_options(parser, writes_files=True)
    add_plant_options(parser)
    add_cluster_options(parser)


def run(arguments: argparse.Namespace) -> int:
    set_up_devices(arguments)
    studies = _plan(arguments)
    settings = strict_json({"format": 1, "series": [study.settings for study in studies]})
    default_name = f"study-{arguments.rule}-{hashlib.sha256(settings.encode()).hexdigest()[:8]}"
    folder = arguments.out or Path("results", default_name)
    checkpoints = {folder / f"{file_stem(s.settings['plant'])}-{s.settings['method']}.npz": s for s in studies}
    on_lead(lambda: _claim(folder, settings, checkpoints, arguments.overwrite))

    is_lead, series = jax.process_index() == 0, []
    with progress_bar(sum(study.runs for study in studies), "study", is_lead) as bar:
        for checkpoint, study in checkpoints.items():
            bar.set_description_str(study.label)
            series.append(study.run(checkpoint, arguments.runs_per_call, bar))

    summaries = [curve.summary() for curve in series]
    if is_lead:
        for summary, study in zip(summaries, studies, strict=True):
            published = _paper.SLOPES.get((str(_paper.recognize(study.problem)), summary["method"]))
            summary["paper_slope"] = published if arguments.rule == "first-hit" else None
        report = {"format": 1, "series": summaries, "versions": versions()}
        write_atomically(folder / "study.json", strict_json(report, indent=1).encode(), overwrite=True)
        save_figure(plot_complexity(series), folder / "study.png", overwrite=True)
        if arguments.json:
            print(strict_json(report | {"out": str(folder)}))
        else:
            print(f"{_describe(summaries)}\n\nFigure: {folder / 'study.png'}\nData:   {folder}")
    failures = [message for summary in summaries if (message := _failure(summary))]
    if is_lead and failures:
        print("\n".join(failures), file=sys.stderr)
    return 1 if failures else 0


def _plan(arguments: argparse.Namespace) -> list[Study]:
    studies = []
    for source in [arguments.plant] if arguments.plant else PAPER_PLANTS:
        name, problem = read_plant(source, arguments)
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
                arguments.rule,
                eps,
                arguments.runs,
                arguments.seed,
                arguments.horizon,
                arguments.max_steps,
                arguments.tolerance_exponent,
                name,
            )
            for method in dict.fromkeys(arguments.method or default_methods)
        ]
    return studies


def _claim(folder: Path, settings: str, checkpoints: dict[Path, Study], overwrite: bool) -> None:
    """Before any work: the folder is writable, and whatever it holds is this study's own."""
    record = folder / "settings.json"
    outputs = [folder / "study.json", folder / "study.png", *checkpoints]
    check_writable(record, overwrite=True)
    if overwrite:
        for path in [*outputs, record]:
            path.unlink(missing_ok=True)
    if not record.exists():
        for path in outputs[:2]:
            check_writable(path, overwrite=False)
    else:
        advice = "Nothing was changed. Choose another --out, or pass --overwrite to start again."
        try:
            recorded = json.loads(record.read_bytes())
        except ValueError:
            raise ValueError(f"{record} is damaged. {advice}") from None
        if recorded != json.loads(settings):
            raise ValueError(f"{folder} holds a study with other settings; {record.name} lists them. {advice}")
    saved = sum(len(study.saved_runs(path).get("status", ())) for path, study in checkpoints.items())
    write_atomically(record, settings.encode(), overwrite=True)
    if saved and sys.stderr.isatty():
        print(f"Resuming from {saved} runs saved in {folder}.", file=sys.stderr)


def _failure(summary: dict[str, Any]) -> str | None:
    """Why a series has no usable figure for some eps, if so."""
    lost = [capped + diverged for capped, diverged in zip(summary["capped"], summary["diverged"], strict=True)]
    rows = zip(summary["eps"], summary["mean"], lost, strict=True)
    missed = [f"{eps:.3g}" for eps, mean, count in rows if number(mean) == "-" or count > summary["runs"] / 2]
    if not missed:
        return None
    return (
        f"rhpg-jax: {summary['method']} on {summary['plant']} did not reach eps = {', '.join(missed)}. "
        "Raise --max-steps or --horizon."
    )


def _describe(summaries: list[dict[str, Any]]) -> str:
    details = [("plant", "method", "eps", "horizon", "queries", "capped", "diverged", "within eps")]
    slopes = [("plant", "method", "slope", "95% interval", "paper", "capped", "diverged", "within eps")]
    for summary in summaries:
        names = summary["plant"], summary["method"]
        columns = (summary[key] for key in ("eps", "horizons", "mean", "capped", "diverged", "within_eps"))
        details += [
            (
                *names,
                f"{eps:.3g}",
                str(horizon),
                number(mean, ",.0f"),
                str(capped),
                str(diverged),
                f"{share:.0%}",
            )
            for eps, horizon, mean, capped, diverged, share in zip(*columns, strict=True)
        ]
        interval = " to ".join(number(end, ".2f") for end in summary["slope_interval"])
        fit = number(summary["slope"], ".2f"), interval, number(summary["paper_slope"], ".2f")
        share = sum(summary["within_eps"]) / len(summary["eps"])
        slopes.append((*names, *fit, str(sum(summary["capped"])), str(sum(summary["diverged"])), f"{share:.0%}"))
    first = summaries[0]
    heading = f"Rule: {first['rule']}. {first['runs']} runs for each eps, seed {first['seed']}."
    return f"{heading}\n\n{table(details)}\n\n{table(slopes)}"
