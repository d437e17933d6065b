"""One controller in a loop with a linear plant, within its limits. In float64 on the host."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np

from rhpg_jax._controllers.controller import Controller, StateSpace
from rhpg_jax._lti import margins
from rhpg_jax._lti.margins import System


class LinearPlant(Protocol):
    """x' = Ax + Bu and y = Cx + Du. With a D, the newest output that a controller can have is that of the last step."""

    @property
    def A(self) -> np.ndarray: ...
    @property
    def B(self) -> np.ndarray: ...
    @property
    def C(self) -> np.ndarray: ...
    @property
    def D(self) -> np.ndarray: ...


def spectral_radius(controller: Controller, plant: LinearPlant) -> float:
    """Of the closed loop, which is stable if this is below 1."""
    return input_sensitivity(controller.state_space(), plant).spectral_radius()


def stable_share(controller: Controller, plants: Iterable[LinearPlant]) -> float:
    """The share of the plants that the controller stabilises."""
    matrices = controller.state_space()
    return float(np.mean([input_sensitivity(matrices, plant).spectral_radius() < 1 for plant in plants]))


def disk_margin(controller: Controller, plant: LinearPlant) -> float:
    """At the plant's input; see `margins.disk_margin`."""
    return margins.disk_margin(input_sensitivity(controller.state_space(), plant))


def input_sensitivity(controller: StateSpace, plant: LinearPlant) -> System:
    """The closed loop, with the state (x, memory), from a disturbance added to u to the input that the plant gets."""
    A, B, C = _without_feedthrough(plant)
    on_output, direct = controller.B[:, : len(C)], controller.D[:, : len(C)]
    closed = np.block([[A + B @ direct @ C, B @ controller.C], [on_output @ C, controller.A]])
    disturbed = np.pad(B, ((0, len(controller.A)), (0, 0)))
    return System(closed, disturbed, np.hstack([direct @ C, controller.C]), np.eye(len(direct)))


def _without_feedthrough(plant: LinearPlant) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, B and C from u to the newest output. With a D, that output is one more state."""
    A, B, C, D = (np.asarray(matrix, float) for matrix in (plant.A, plant.B, plant.C, plant.D))
    if not D.any():
        return A, B, C
    p, n = C.shape
    return np.pad(np.vstack([A, C]), ((0, 0), (0, p))), np.vstack([B, D]), np.eye(p, n + p, n)
