"""Fit a model to logs of a plant, design its LQG controller, check it, and write it as C."""

import argparse
import warnings

import numpy as np

from rhpg_jax._cli import delivery
from rhpg_jax._cli.commands.fit_figure import plot_design
from rhpg_jax._cli.commands.fit_report import Design, Weights
from rhpg_jax._cli.printing import tell, warn
from rhpg_jax._core import checks
from rhpg_jax._core.atomic import check_writable
from rhpg_jax._core.types import Numbers
from rhpg_jax._design.lqg import lqg
from rhpg_jax._files.formats import check_array_suffix, strict_json
from rhpg_jax._files.logs.load import make_request, read_log
from rhpg_jax._files.results import save_result
from rhpg_jax._identification.fit import fit
from rhpg_jax._identification.fitted_model import FittedModel
from rhpg_jax._identification.log import Log
from rhpg_jax._plotting import save_figure
from rhpg_jax._protocols.result import Result


def run(arguments: argparse.Namespace) -> int:
    _check_arguments(arguments)
    logs, doubts = _read_logs(arguments)
    limits = delivery.input_limits(arguments, len(logs[0].inputs))
    model = fit(logs, arguments.order, feedthrough=arguments.feedthrough)
    if arguments.out_model:  # at once, so that a mistake in the weights does not lose it
        save_result(model, arguments.out_model, overwrite=arguments.overwrite)
    weights = Weights(_weight(arguments.Q), _weight(arguments.R), arguments.integral and _weight(arguments.integral))
    result = delivery.with_limits(_with_setpoint(_design(model, weights), arguments.setpoint), limits)

    design = Design(dict(zip(map(str, arguments.files), logs, strict=True)), model, weights, limits, result)
    print(strict_json(design.report(doubts)) if arguments.json else design.describe(doubts))
    for doubt in design.warnings:
        warn(doubt)
    delivery.write_controller(result, arguments, {"files": list(design.logs), **weights._asdict()})
    if arguments.plot:
        save_figure(plot_design(design, arguments.setpoint), arguments.plot, overwrite=arguments.overwrite)
    if not result.ok:
        tell(f"do not use this controller. {design.message}")
    return 0 if result.ok else 1


def _check_arguments(arguments: argparse.Namespace) -> None:
    files = [path.resolve() for path in arguments.files]
    if len(set(files)) < len(files):
        raise ValueError("A file is given twice, which would test the model on the data that it was fitted to.")
    written = [path.resolve() for path in (*set(arguments.out), arguments.out_model, arguments.plot) if path]
    for path in written:
        if path in files or written.count(path) > 1:
            raise ValueError(f"{path.name} is named twice: each log and each file that is written needs its own name.")
    if arguments.setpoint is not None and arguments.integral is None:
        raise ValueError("--setpoint needs --integral: without it, the controller holds the log's operating point.")
    delivery.check_files(arguments)
    if arguments.out_model:
        check_array_suffix(arguments.out_model)
        check_writable(arguments.out_model, arguments.overwrite)


def _read_logs(arguments: argparse.Namespace) -> tuple[list[Log], list[str]]:
    """The logs, and their warnings. Those are told at once, since they may explain an error that follows."""
    request = make_request(arguments.inputs, arguments.outputs, arguments.time, arguments.dt, arguments.decimal)
    logs, doubts = [], []
    for path in arguments.files:
        log, own_doubts = read_log(path, request)
        logs.append(log)
        for doubt in own_doubts:
            doubts.append(f"{path}: {doubt}")
            warn(doubts[-1])
    return logs, doubts


def _weight(values: list[Numbers]) -> Numbers:
    """One number or matrix, or a number for each signal."""
    return values[0] if len(values) == 1 else checks.real_array("A weight", values)


def _design(model: FittedModel, weights: Weights) -> Result:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The disk margin")  # the report has it
        return lqg(model, weights.Q, weights.R, integral=weights.integral)


def _with_setpoint(result: Result, setpoint: list[float] | None) -> Result:
    controller = result.controller
    sums = controller._wiring.sums
    if setpoint is None or not (sums or result.ok):  # a model that is not OK may have no controller to speak of
        return result
    if len(setpoint) != sums:
        raise ValueError(
            f"--setpoint needs one number for each output with integral action, of which there are {sums}."
        )
    wiring = controller._wiring._with(setpoint=np.asarray(checks.real_array("--setpoint", setpoint)))
    return result._with(_controller=controller._with(_wiring=wiring))
