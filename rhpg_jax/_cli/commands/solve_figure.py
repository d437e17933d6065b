"""The figure of `rhpg-jax solve --plot`."""

from typing import TYPE_CHECKING

import numpy as np

from rhpg_jax._evaluation.closed_loop import close_loop, full_windows, truth_of
from rhpg_jax._evaluation.evaluate import evaluate
from rhpg_jax._plotting import describe, panels
from rhpg_jax._problems.lqr import LQR
from rhpg_jax._problems.wrappers.augmented import Augmented
from rhpg_jax._protocols.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_run(name: str, problem: LQR | Augmented, result: Result) -> "Figure":
    """The learning curve, and the closed loop's response from x0 = (1, ..., 1), once any window is full."""
    assert result.history is not None
    figure, (learning, response) = panels(2)
    errors = evaluate(problem, result.history.K).gain_error
    learning.semilogy(result.history.queries, np.maximum(errors, 1e-17), marker=".")
    learning.locator_params(axis="x", nbins=5)
    describe(learning, f"{name}: learning curve", "cost queries", "distance from the optimal gain")

    truth, controller = truth_of(problem), result.controller
    n, loop = len(truth.model.A), close_loop(truth, controller).A
    radius = max(float(np.abs(np.linalg.eigvals(loop)).max()), 1e-9)
    steps = int(max(5 / -np.log(radius), 10, len(loop))) if radius < 1 else 20
    stride = steps // 500 + 1
    with np.errstate(all="ignore"):
        jump = np.linalg.matrix_power(loop, stride)
        states = [full_windows(truth, controller)[:, :n].sum(axis=1)]
        for _ in range(steps // stride):
            states.append(jump @ states[-1])
    labels = [f"x{index + 1}" if n <= 8 else None for index in range(n)]
    for trajectory, label in zip(np.transpose(states)[:n], labels, strict=True):
        response.plot(stride * np.arange(len(states)), trajectory, label=label)
    describe(response, f"closed loop, radius {radius:.4g}", "step", "state")
    return figure
