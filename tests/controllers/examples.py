"""Models and controllers of every kind, made without compiling anything."""

import numpy as np

from rhpg_jax._controllers.lqg import lqg_controller
from rhpg_jax._lti.lqg import InnovationModel, Integral, design_regulator, kalman_gain, output_weight
from tests.helpers import random_plant


def random_model(seed, feedthrough=False):
    """Three states, two inputs and two outputs, with constant terms."""
    rng = np.random.default_rng([seed, 1])
    (A, B, *_), C, D = random_plant(seed), rng.normal(size=(2, 3)), feedthrough * rng.normal(size=(2, 2))
    L = kalman_gain(A, C, np.eye(3), np.eye(2))[0]
    return InnovationModel.around(A, B, C, D, L, rng.normal(size=2), rng.normal(size=2))


def tracking_controller(model, labels=None):
    """LQG that holds the first output at 3, and its regulator."""
    integral = Integral(np.eye(1, 2), 0.1 * np.eye(1), np.array([3.0]))
    regulator = design_regulator(model, output_weight(model, np.eye(2), np.eye(2)), integral)
    return lqg_controller(model, regulator, labels), regulator


def simulate(controller, model, steps, push=0.0, **setpoint):
    """Outputs and inputs of the loop from x = 0, without noise. With a D, the controller gets y a step late."""
    x, y, memory, outputs, inputs = np.zeros(len(model.A)), model.offset, controller.reset(), [], []
    for _ in range(steps):
        memory, u = controller.step(memory, y if model.D.any() else model.C @ x + model.offset, **setpoint)
        x, y = model.A @ x + model.B @ (u + push) + model.drift, model.C @ x + model.D @ u + model.offset
        outputs.append(y)
        inputs.append(u)
    return np.array(outputs), np.array(inputs)
