"""Models and controllers of every kind, made without compiling anything."""

import dataclasses
import functools

import numpy as np
import scipy.signal

from rhpg_jax._controllers.controller import Controller, Wiring
from rhpg_jax._controllers.lqg import lqg_controller
from rhpg_jax._identification.fit import fit
from rhpg_jax._identification.log import Log
from rhpg_jax._lti.lqg import InnovationModel, Integral, design_regulator, kalman_gain, output_weight
from tests.helpers import random_plant, scipy_optimum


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


def learnt_controller(A, B, C, window=1, tracked=None, weight=0.01):
    """What learning converges to for Q = R = I: LQR, with any sums, on the state that a window of outputs fixes."""
    (n, m), p = B.shape, len(C)
    tracked = np.zeros((0, p)) if tracked is None else np.array(tracked, float)
    k = len(tracked)
    with_sums = np.block([[A, np.zeros((n, k))], [tracked @ C, np.eye(k)]]), np.pad(B, ((0, k), (0, 0)))
    K = scipy_optimum(*with_sums, np.diag([1] * n + [weight] * k), np.eye(m))[0]
    x, *inputs = np.split(np.eye(n + (window - 1) * m), range(n, n + (window - 1) * m, m))
    outputs = [C @ x]
    for u in inputs:
        x = A @ x + B @ u
        outputs.append(C @ x)
    gain = np.hstack([K[:, :n] @ x @ np.linalg.pinv(np.vstack(outputs[::-1] + inputs[::-1])), K[:, n:]])
    return Controller(gain, np.zeros(m), Wiring(window, m, tracked, np.zeros(k)))


def without_noise(A, B, C):
    """As a model for `simulate`, with a Kalman gain for a little noise."""
    (n, m), p = B.shape, len(C)
    L = kalman_gain(A, C, B @ B.T, 0.01 * np.eye(p))[0]
    return InnovationModel(A, B, C, np.zeros((p, m)), L, np.zeros(n), np.zeros(p))


CART = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
POSITION = np.eye(1, 2)


def cart_controller(kind):
    """One that holds the cart's position at a setpoint, and the model of what it sees."""
    model = without_noise(*CART, np.eye(2) if kind == "state" else POSITION)
    if kind == "lqg":
        weight = np.diag([1.0, 1, 0, 1, 0])
        integral = Integral(np.eye(1), 0.01 * np.eye(1), np.zeros(1))
        return lqg_controller(model, design_regulator(model, weight, integral)), model
    return learnt_controller(*CART, model.C, 1 if kind == "state" else 3, np.eye(1, len(model.C))), model


@functools.cache
def fitted_heater():
    """A lag with two steps of dead time."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(0, 100, 60), 5)
    y = 20 + scipy.signal.lfilter([0, 0, 0, 0.05], [1, -0.9], u) + rng.normal(0, 0.1, len(u))
    return fit(Log(u, y, dt=2, inputs=["Heizung ü"], outputs=["T"]))


def as_fitted(model):
    """A `FittedModel` with these matrices, for what reads nothing else of it."""
    return dataclasses.replace(fitted_heater(), A=model.A, B=model.B, C=model.C, D=model.D)
