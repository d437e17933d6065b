"""The figure of `rhpg-jax solve --plot`."""

from typing import TYPE_CHECKING

import numpy as np

from rhpg_jax._model.host import spectral_radius
from rhpg_jax._plotting import describe, panels
from rhpg_jax._problems.lqr import LQR
from rhpg_jax._solver.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_run(name: str, problem: LQR, result: Result, K_star: np.ndarray) -> "Figure":
    """The learning curve, and the closed loop's response from x0 = (1, ..., 1)."""
    assert result.history is not None
    figure, (learning, response) = panels(2)
    errors = np.linalg.norm(np.asarray(result.history.K) - K_star, axis=(1, 2))
    learning.semilogy(result.history.queries, np.maximum(errors, 1e-17), marker=".")
    learning.locator_params(axis="x", nbins=5)
    describe(learning, f"{name}: learning curve", "cost queries", "distance from the optimal gain")

    gain = np.asarray(result.K)
    radius = max(float(spectral_radius(problem._model, gain)), 1e-9)
    steps = int(max(5 / -np.log(radius), 10, problem.n)) if radius < 1 else 20
    stride = steps // 500 + 1
    with np.errstate(all="ignore"):
        jump = np.linalg.matrix_power(problem.A - problem.B @ gain, stride)
        states = [np.ones(problem.n)]
        for _ in range(steps // stride):
            states.append(jump @ states[-1])
    labels = [f"x{index + 1}" if problem.n <= 8 else None for index in range(problem.n)]
    for trajectory, label in zip(np.transpose(states), labels, strict=True):
        response.plot(stride * np.arange(len(states)), trajectory, label=label)
    describe(response, f"closed loop, radius {radius:.4g}", "step", "state")
    return figure
