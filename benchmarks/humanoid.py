"""Balance MuJoCo's humanoid on one leg: Identify beside finite differences, which need to set the state."""

import argparse
import resource
import time
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import mujoco
import numpy as np
import scipy.linalg

import rhpg_jax as rhpg

STEPS = 1000


class Humanoid:
    """From a folder with `humanoid.xml`, and a `stance.npz` that holds `qpos`, `ctrl` and `Q`."""

    def __init__(self, folder: Path) -> None:
        self.model = mujoco.MjModel.from_xml_path(str(folder / "humanoid.xml"))
        with np.load(folder / "stance.npz") as stance:
            self.qpos, self.ctrl, self.Q = stance["qpos"], stance["ctrl"], stance["Q"]

    def learn(self, method: rhpg.Identify) -> rhpg.Result:
        problem = rhpg.from_mujoco(self.model, lambda x, u: x @ self.Q @ x + u @ u, qpos=self.qpos, ctrl=self.ctrl)
        return jax.device_get(rhpg.solve(problem, method, jax.random.key(0)))

    def finite_difference_gain(self) -> np.ndarray:
        n, m = 2 * self.model.nv, self.model.nu
        A, B = np.zeros((n, n)), np.zeros((n, m))
        mujoco.mjd_transitionFD(self.model, self._in_stance(), 1e-6, True, A, B, None, None)
        P = scipy.linalg.solve_discrete_are(A, B, self.Q, np.eye(m))
        return np.linalg.solve(np.eye(m) + B.T @ P @ B, B.T @ P @ A)

    def distances(self, K: np.ndarray, feedforward: np.ndarray | float = 0.0) -> np.ndarray:
        """(STEPS, nv) from the stance, under u = -Kx + feedforward."""
        data, distances = self._in_stance(), np.zeros((STEPS, self.model.nv))
        for distance in distances:
            mujoco.mj_differentiatePos(self.model, distance, 1, self.qpos, data.qpos)
            data.ctrl = self.ctrl + feedforward - K @ np.concatenate([distance, data.qvel])
            mujoco.mj_step(self.model, data)
        return distances

    def _in_stance(self) -> mujoco.MjData:
        data = mujoco.MjData(self.model)
        data.qpos, data.ctrl = self.qpos, self.ctrl
        return data


def draw(curves: dict[str, np.ndarray], timestep: float, path: Path) -> None:
    figure, axes = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
    for label, distances in curves.items():
        axes.semilogy(timestep * np.arange(1, STEPS), np.abs(distances[1:]).max(axis=1), label=label)
    axes.set(xlabel="time (s)", ylabel="largest distance from\nthe stance (rad or m)", ylim=(1e-3, 10))
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--fit-cost", action="store_true", help="do not tell Identify the cost")
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    humanoid = Humanoid(arguments.folder)

    start = time.perf_counter()
    reference = humanoid.finite_difference_gain()
    middle = time.perf_counter()
    result = humanoid.learn(rhpg.Identify(cost=None if arguments.fit_cost else (humanoid.Q, 1), tolerance=0.05))
    end = time.perf_counter()

    K = np.asarray(result.K)
    curves = {
        "no feedback": humanoid.distances(np.zeros_like(K)),
        "finite differences": humanoid.distances(reference),
        "Identify": humanoid.distances(K, np.asarray(result.feedforward)),
    }
    print(f"finite differences: {middle - start:.2f} s")
    print(
        f"Identify: {end - middle:.1f} s, {result.simulated_steps:,.0f} steps, {rhpg.Status(int(result.status)).name}"
    )
    print(f"The gains differ by {np.linalg.norm(K - reference) / np.linalg.norm(reference):.1%}.")
    print("Largest distance from the stance:", {label: f"{np.abs(curve).max():.2f}" for label, curve in curves.items()})
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")
    if arguments.plot:
        draw(curves, humanoid.model.opt.timestep, arguments.plot)


if __name__ == "__main__":
    main()
