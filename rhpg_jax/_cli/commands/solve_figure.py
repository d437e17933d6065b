"""The figure of `rhpg-jax solve --plot`."""

from typing import TYPE_CHECKING

import numpy as np

from rhpg_jax._evaluation.closed_loop import close_loop, full_windows
from rhpg_jax._evaluation.evaluate import evaluate
from rhpg_jax._evaluation.truth import truth_of
from rhpg_jax._plotting import describe, panels
from rhpg_jax._problems.lqr import LQR
from rhpg_jax._problems.wrappers.augmented import Augmented
from rhpg_jax._problems.wrappers.worst_case import WorstCase
from rhpg_jax._protocols.result import History, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TIME_CONSTANTS = 5  # of the slowest mode, by when a response has died down to 1%
_MOST_POINTS = 500
_MOST_LABELS = 8


def plot_run(name: str, problem: LQR | Augmented | WorstCase, result: Result) -> "Figure":
    """The learning curve, if the run kept one, and the closed loop's response."""
    figure, axes = panels(1 if result.history is None else 2)
    if result.history is not None:
        _learning_curve(axes[0], name, problem, result.history)
    _response(axes[-1], problem, result)
    return figure


def _learning_curve(axis: "Axes", name: str, problem: LQR | Augmented | WorstCase, history: History) -> None:
    errors = evaluate(problem, history.K).gain_error
    axis.semilogy(history.queries, np.maximum(errors, 1e-17), marker=".")
    axis.locator_params(axis="x", nbins=5)
    describe(axis, f"{name}: learning curve", "cost queries", "distance from the optimal gain")


def _response(axis: "Axes", problem: LQR | Augmented | WorstCase, result: Result) -> None:
    """From x0 = (1, ..., 1), once any window is full, and without limits."""
    truth, controller = truth_of(problem), result.controller
    n, loop = len(truth.model.A), close_loop(truth, controller).A
    radius = max(float(np.abs(np.linalg.eigvals(loop)).max()), 1e-9)
    steps = int(max(_TIME_CONSTANTS / -np.log(radius), 10, len(loop))) if radius < 1 else 20
    stride = steps // _MOST_POINTS + 1
    with np.errstate(all="ignore"):
        jump = np.linalg.matrix_power(loop, stride)
        states = [full_windows(truth, controller)[:, :n].sum(axis=1)]
        for _ in range(steps // stride):
            states.append(jump @ states[-1])
    labels = [f"x{index + 1}" if n <= _MOST_LABELS else None for index in range(n)]
    for trajectory, label in zip(np.transpose(states)[:n], labels, strict=True):
        axis.plot(stride * np.arange(len(states)), trajectory, label=label)
    without_limits = "" if controller._limits is None else " without its limits"
    describe(axis, f"closed loop{without_limits}, radius {radius:.4g}", "step", "state")
