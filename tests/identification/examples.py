"""Logs of a heater with known dynamics, and plain loops to compare with."""

import numpy as np
import scipy.signal

import rhpg_jax as rhpg


def steps(rng, rows=1200, hold=15):
    return np.repeat(rng.uniform(0, 100, rows // hold + 1), hold)[:rows]


def lag(u, pole=0.9, delay=0):
    """A first-order lag of unit gain, from rest."""
    return scipy.signal.lfilter([0] * (delay + 1) + [1 - pole], [1, -pole], u)


def heater_log(seed=0, rows=1200, delay=0, noise=0.2):
    """y = 20 + 0.5 u at rest."""
    rng = np.random.default_rng(seed)
    u = steps(rng, rows)
    return rhpg.Log(u, 20 + 0.5 * lag(u, delay=delay) + rng.normal(0, noise, rows), dt=2.0, inputs=["heater"])


def pulse_response(A, B, C, D=0, length=12):
    """(length + 1, p, m) the Markov parameters, which do not depend on the choice of states."""
    return np.array([D + 0 * C @ B, *(C @ np.linalg.matrix_power(A, k) @ B for k in range(length))])


def response_of(model, length=12):
    return pulse_response(model.A, model.B, model.C, model.D, length)


def episodes(plant, rng, count, length, *, gain=None, noisy=True):
    """Of a `NoisyPlant`, from random positions and speeds, under u = -gain y + white noise."""
    A, B, C, G, noise = plant[:5]
    x = rng.normal(size=(count, 2)) @ np.eye(2, len(A))
    u, y = rng.normal(size=(length, count, B.shape[1])), noisy * noise * rng.normal(size=(length, count, len(C)))
    for t in range(length):
        y[t] += x @ C.T
        u[t] -= 0 if gain is None else y[t] @ gain.T
        x = x @ A.T + u[t] @ B.T + noisy * rng.normal(size=(count, G.shape[1])) @ G.T
    return list(zip(u.swapaxes(0, 1), y.swapaxes(0, 1), strict=True))
