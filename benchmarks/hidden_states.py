"""The cost of `Identify(order="auto")` above that of the true LQG controller.

python -m benchmarks.hidden_states [--runs 4] [--steps 50000] [--mat FOLDER]
"""

import argparse
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg

import rhpg_jax as rhpg
from rhpg_jax._cli.tables import table

_DT = 0.1
_BODIES = {"cart": np.array([[0, 1], [0, 0]]), "pendulum": np.array([[0, 1], [9.81, 0]])}


class NoisyPlant(NamedTuple):
    """x' = Ax + Bu + Gw and y = Cx + sensor_noise v, with w and v standard normal. A step costs x'Qx + u'Ru."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    G: np.ndarray
    sensor_noise: float
    Q: np.ndarray
    R: np.ndarray

    def problem(self) -> rhpg.OutputFeedback:
        plant = rhpg.LQR(self.A, self.B, self.Q, self.R, process_noise=self.G)
        return rhpg.OutputFeedback(plant, self.C, measurement_noise=self.sensor_noise)

    def lqg_cost(self) -> float:
        """The least mean cost a step, with a Kalman filter that uses the present output."""
        A, B, C, G, noise, Q, R = self
        P = scipy.linalg.solve_discrete_are(A, B, Q, R)
        predicted = scipy.linalg.solve_discrete_are(A.T, C.T, G @ G.T, noise**2 * np.eye(len(C)))
        seen = C @ predicted
        filtered = predicted - seen.T @ np.linalg.solve(seen @ C.T + noise**2 * np.eye(len(C)), seen)
        return float(np.trace(P @ G @ G.T) + np.trace((A.T @ P @ A + Q - P) @ filtered))

    def cost(self, matrices: tuple[np.ndarray, ...]) -> float:
        """The mean cost a step under the controller memory' = F memory + Ey and u = H memory + Dy."""
        (A, B, C, G, noise, Q, R), (F, E, H, D) = self, matrices
        loop = np.block([[A + B @ D @ C, B @ H], [E @ C, F]])
        if np.abs(np.linalg.eigvals(loop)).max() >= 1:
            return np.inf
        entry = np.block([[G, noise * B @ D], [np.zeros((len(F), G.shape[1])), noise * E]])
        covariance, inputs = scipy.linalg.solve_discrete_lyapunov(loop, entry @ entry.T), np.hstack([D @ C, H])
        of_inputs = np.trace(R @ (inputs @ covariance @ inputs.T + noise**2 * D @ D.T))
        return float(np.trace(Q @ covariance[: len(A), : len(A)]) + of_inputs)


def measured(
    body: str, *, outputs: int = 2, sensor_noise: float = 0.01, gusts: bool = False, lag: float = 0.0, delay: int = 0
) -> NoisyPlant:
    """A cart or an upright pendulum, of whose position and speed the first `outputs` are measured."""
    held = scipy.linalg.expm(_DT * np.block([[_BODIES[body], np.array([[0], [1]])], [np.zeros((1, 3))]]))
    A, B, G = held[:2, :2], held[:2, 2:], 0.01 * np.eye(2)
    if gusts:  # they last for some ten steps
        A, B = np.block([[A, np.eye(2)], [np.zeros((2, 2)), 0.9 * np.eye(2)]]), np.pad(B, ((0, 2), (0, 0)))
        G = scipy.linalg.block_diag(G, 0.1 * np.eye(2))
    for pole in [lag] * (lag > 0) + [0.0] * delay:  # each is one more state between the input and the plant
        A = np.block([[A, B], [np.zeros((1, len(A))), pole]])
        B, G = (1 - pole) * np.eye(len(A))[:, -1:], np.pad(G, ((0, 1), (0, 0)))
    body_states = np.eye(2, len(A))
    return NoisyPlant(A, B, body_states[:outputs], G, sensor_noise, body_states.T @ body_states, np.eye(1))


FAULTS: dict[str, dict] = {
    "noisy sensors": {"sensor_noise": 0.2},
    "position only": {"outputs": 1, "sensor_noise": 0.1},
    "gusts": {"gusts": True},
    "slow actuator": {"lag": 0.5},
    "delay of 3 steps": {"delay": 3},
}


def excess_costs(plant: NoisyPlant, result: rhpg.Result) -> np.ndarray:
    """(runs,) as shares of the true LQG cost."""
    return (
        np.array([plant.cost(one) for one in zip(*result.controller.state_space(), strict=True)]) / plant.lqg_cost() - 1
    )


def _helicopter(folder: Path) -> NoisyPlant:
    """COMPleib's he1, from its one output, the vertical speed."""
    plant = rhpg.load_plant(folder / "he1.mat", B="B2", Q=1, R=1, discretize=_DT)
    A, B, Q, R = (np.asarray(matrix) for matrix in (plant.A, plant.B, plant.Q, plant.R))
    return NoisyPlant(A, B, np.eye(4)[1:2], 0.1 * np.eye(4), 0.1, Q, R)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=4)
    parser.add_argument("--steps", type=int, default=50_000)
    parser.add_argument("--mat", type=Path, help="a folder with controlgym's he1.mat")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    plants = {f"{body}, {name}": measured(body, **fault) for body in _BODIES for name, fault in FAULTS.items()}
    if arguments.mat is not None:
        plants["he1, one output"] = _helicopter(arguments.mat)
    rows = []
    for name, plant in plants.items():
        method = rhpg.Identify(arguments.steps, order="auto")
        result = rhpg.solve(plant.problem(), method, jax.random.key(0), runs=arguments.runs)
        excess = excess_costs(plant, result)
        rows.append([name, f"{result.ok.sum()} of {arguments.runs}", f"{np.median(excess):.2%}", f"{excess.max():.2%}"])
        print(*rows[-1], file=sys.stderr, flush=True)
    print(table([["Plant", "OK", "Median excess", "Largest"], *rows]))


if __name__ == "__main__":
    main()
