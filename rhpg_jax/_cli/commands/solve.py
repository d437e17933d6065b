"""Learn a gain for one plant, and judge it against the Riccati optimum."""

import argparse
import dataclasses
import sys
from typing import Any

import jax
import numpy as np

from rhpg_jax._cli.commands.solve_figure import plot_run
from rhpg_jax._cli.plants import (
    read_plant,
    reading_report,
    reading_rows,
)
from rhpg_jax._cli.tables import number, table
from rhpg_jax._core import checks
from rhpg_jax._core.atomic import check_writable
from rhpg_jax._core.progress import is_watched
from rhpg_jax._evaluation.evaluate import evaluate
from rhpg_jax._files.formats import FORMAT, check_array_suffix, strict_json
from rhpg_jax._files.plants import Plant
from rhpg_jax._files.results import save_result
from rhpg_jax._lti.host import optimum, sufficient_horizon
from rhpg_jax._methods.identify.algorithm import Identify
from rhpg_jax._methods.least_squares.algorithm import LeastSquares
from rhpg_jax._methods.policy_gradient.algorithm import PolicyGradient
from rhpg_jax._methods.policy_gradient.discount_annealing import DiscountAnnealing
from rhpg_jax._methods.rhpg.one_point import OnePoint
from rhpg_jax._methods.rhpg.two_point import TwoPoint
from rhpg_jax._plotting import save_figure
from rhpg_jax._problems.lqr import LQR
from rhpg_jax._problems.wrappers.output_feedback import OutputFeedback
from rhpg_jax._protocols.method import Method
from rhpg_jax._solver.solve import solve
from rhpg_jax._status import Status

_DEFAULT_STEPS = {"one-point": 300_000, "two-point": 30_000}
_HELD = {"policy-gradient": PolicyGradient, "discount-annealing": DiscountAnnealing}
_LONG_WORK = 3e7  # queries times (n + m)^2: a second or so of gradient steps, and more of least squares
_HORIZON_ERROR = 0.002  # of |K*|


def run(arguments: argparse.Namespace) -> int:
    if jax.default_backend() != "tpu":
        jax.config.update("jax_enable_x64", True)
    plant, learnt = _read(arguments)
    name, problem = plant.name, plant.problem
    method, seed = _method(arguments), int(checks.whole_number("seed", arguments.seed))
    plan = method._plan(problem._description, 1 if arguments.method in _DEFAULT_STEPS else arguments.horizon)
    _check_outputs(arguments)
    K_star, horizon = optimum(problem._model)[0], arguments.horizon
    if horizon is None and arguments.method in _DEFAULT_STEPS:
        horizon = sufficient_horizon(problem._model, problem.terminal, _HORIZON_ERROR * np.linalg.norm(K_star) + 1e-9)
    history = None if arguments.plot is None else 50 if arguments.method in (*_DEFAULT_STEPS, "identify") else 1
    # A program that reports its progress cannot be cached, so a short one keeps quiet.
    work = (method._expected_queries(plan, horizon) or 0) * (problem.n + problem.m) ** 2
    options = {"kernel": arguments.kernel, "progress": is_watched() and work > _LONG_WORK}
    result = solve(learnt, method, jax.random.key(seed), horizon=horizon, history=history, **options)

    report = {
        "format": FORMAT,
        "plant": name,
        **reading_report(plant),
        "method": arguments.method,
        "seed": seed,
        "convention": "u = -Kx",
        "K": np.asarray(result.K),
        "K_error": None if result.K_error is None else np.asarray(result.K_error),
        "kernel": bool(result.kernel),
        "ok": bool(result.ok),
        "status": Status(int(result.status)).name.lower(),
        "message": result.message,
        "queries": result.queries,
        "simulated_steps": float(result.simulated_steps),
        "stages": int((result.repeats > 0).sum()),
        "horizon": int(result.horizon),
        "K_optimal": K_star,
        **dataclasses.asdict(evaluate(learnt, result.K)),
    }
    if learnt is not problem:
        controller = result.controller
        matrices = controller.state_space()._asdict()
        report |= {
            "convention": _on_history(controller.window or 1),
            "window": controller.window,
            "controller": matrices,
        }
    print(strict_json(report) if arguments.json else _describe(report, plant))
    if arguments.out:
        notes = {key: report[key] for key in ("plant", "method", "seed")}
        save_result(result, arguments.out, notes=notes, overwrite=arguments.overwrite)
    if arguments.plot:
        save_figure(plot_run(name, learnt, result), arguments.plot, overwrite=arguments.overwrite)
    if not report["ok"]:
        print(f"rhpg-jax: do not use this gain. {result.message}", file=sys.stderr)
    return 0 if report["ok"] else 1


def _read(arguments: argparse.Namespace) -> tuple[Plant, LQR | OutputFeedback]:
    """The plant, and the problem that the learner is given."""
    if arguments.outputs is None:
        if arguments.window is not None:
            raise ValueError("--window needs --outputs.")
        plant = read_plant(arguments.plant, arguments)
        return plant, plant.problem
    # Left to be found, C is the one beside A, which may be inside a system object.
    plant = read_plant(arguments.plant, arguments, C=None if arguments.outputs == "C" else arguments.outputs)
    if "C" not in plant.extras:
        raise ValueError(f"{plant.name} has no C beside its A. Give --outputs another variable, or a JSON matrix.")
    C = plant.extras["C"] * np.eye(plant.problem.n) if isinstance(arguments.outputs, float) else plant.extras["C"]
    return plant, OutputFeedback(plant.problem, C, arguments.window)


def _on_history(window: int) -> str:
    def past(name: str, first: int) -> list[str]:
        terms = [f"{name}[t-{lag}]" if lag else f"{name}[t]" for lag in range(first, window)]
        return terms if len(terms) < 4 else [terms[0], "...", terms[-1]]

    return f"u = -Kz with z = ({', '.join(past('y', 0) + past('u', 1))})"


def _method(arguments: argparse.Namespace) -> Method:
    if arguments.baseline and arguments.method != "one-point":
        raise ValueError("--baseline needs --method one-point.")
    if arguments.method == "least-squares":
        if arguments.steps is not None:
            raise ValueError("--steps needs another --method, such as one-point: least squares takes no steps.")
        return LeastSquares(tolerance=arguments.tolerance)
    if arguments.method == "identify":
        return Identify(arguments.steps, tolerance=arguments.tolerance)
    if arguments.method in _HELD:
        if arguments.tolerance is not None:
            raise ValueError(f"--tolerance needs a method that estimates its error, and {arguments.method} does not.")
        return _HELD[arguments.method]() if arguments.steps is None else _HELD[arguments.method](arguments.steps)
    steps = _DEFAULT_STEPS[arguments.method] if arguments.steps is None else arguments.steps
    if arguments.method == "one-point":
        return OnePoint(steps, baseline=arguments.baseline, tolerance=arguments.tolerance)
    return TwoPoint(steps, tolerance=arguments.tolerance)


def _check_outputs(arguments: argparse.Namespace) -> None:
    if arguments.out:
        check_array_suffix(arguments.out)
    if arguments.plot and arguments.plot.suffix not in (".png", ".pdf", ".svg"):
        raise ValueError(f"{arguments.plot} must end in .png, .pdf or .svg.")
    for path in filter(None, (arguments.out, arguments.plot)):
        check_writable(path, arguments.overwrite)


def _describe(report: dict[str, Any], plant: Plant) -> str:
    relative = "" if np.isnan(report["relative_error"]) else f" ({report['relative_error']:.2g} of its norm)"
    gain = np.array2string(report["K"], precision=7, suppress_small=False, threshold=sys.maxsize, max_line_width=100)
    stages = f", {report['stages']} stages that cover {report['horizon']:,} steps"
    error = None if report["K_error"] is None else np.linalg.norm(report["K_error"])
    rows = [
        ("plant", f"{report['plant']} (n = {plant.problem.n}, m = {plant.problem.m})"),
        *reading_rows(plant),
        ("method", report["method"] + ("" if report["method"] in ("identify", *_HELD) else stages)),
        ("status", report["status"]),
        ("standard error, without the model", number(error, ".2g")),
        ("ran as", "a fused kernel" if report["kernel"] else "plain XLA"),
        ("queries", f"{report['queries']:,}"),
        ("simulated steps", f"{report['simulated_steps']:,.0f}"),
        ("closed-loop radius", number(report["spectral_radius"], ".9g")),
        ("distance from the Riccati optimum", f"{report['gain_error']:.2g}{relative}"),
    ]
    if "window" in report:
        rows.append(("cost", f"{number(report['cost'], '.7g')}, and {report['lqr_cost']:.7g} with the whole state"))
    return f"K, for {report['convention']}:\n{gain}\n\n{table(rows)}"
