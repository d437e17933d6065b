"""Draws the manual's pictures of closed loops: python -m benchmarks.pictures [FOLDER]. Needs the `simulators` extra."""

import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

import rhpg_jax as rhpg
from rhpg_jax._plotting import describe, panels, save_figure

KEY = jax.random.key(0)


def balancing() -> Any:
    import gymnasium

    env: Any = gymnasium.make("InvertedPendulum-v5")
    result = rhpg.solve(rhpg.from_gymnasium(env, cost=lambda x, u: x @ x + u @ u), rhpg.Identify(), KEY)
    figure, axes = panels(2)
    for panel, title, policy in zip(axes, ["before", "after"], [lambda x: np.zeros(1), result.policy], strict=True):
        for seed in range(8):
            states, fell = [env.reset(seed=seed)[0]], False
            while len(states) < 100 and not fell:
                x, _, fell, _, _ = env.step(policy(states[-1]))
                states.append(x)
            panel.plot(env.unwrapped.dt * np.arange(len(states)), np.array(states)[:, 1], color="C0")
        panel.set_xlim(0, 4)
        describe(panel, f"InvertedPendulum-v5 {title} learning", "seconds", "angle of the pole (rad)")
    return figure


def step_response() -> Any:
    A, B, C = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]]), np.array([[1.0, 0]])
    measured = rhpg.OutputFeedback(rhpg.LQR(A, B, Q=1, R=1), C)
    plain, summing = (
        rhpg.solve(problem, rhpg.LeastSquares(), KEY).controller
        for problem in (measured, rhpg.IntegralAction(measured, C, weight=0.01))
    )
    figure, axes = panels(2)
    for name, controller in {"position alone": plain, "with integral action": summing}.items():
        x, memory, rows = np.zeros(2), controller.reset(-1 if controller is plain else 0), []
        for step in range(300):
            y = C @ x
            memory, u = controller.step(memory, y - 1) if controller is plain else controller.step(memory, y, 1)
            rows.append([*y, *u])
            x = A @ x + B @ (u - 0.5 * (step >= 150))
        for panel, curve in zip(axes, np.transpose(rows), strict=True):
            panel.plot(curve, label=name)
    axes[0].axhline(1, color="grey", linestyle=":", label="setpoint")
    describe(axes[0], "a new setpoint at step 0, and a load at step 150", "step", "position")
    describe(axes[1], "the controller's input", "step", "force")
    return figure


if __name__ == "__main__":
    folder = Path(sys.argv[1] if sys.argv[1:] else "docs/figures")
    save_figure(balancing(), folder / "balancing.png", overwrite=True)
    jax.config.update("jax_enable_x64", True)
    save_figure(step_response(), folder / "step-response.png", overwrite=True)
