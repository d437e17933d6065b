"""Plants as they are really measured. Each case returns a problem, a method, and the plant's A and B."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import rhpg_jax as rhpg

normal = jax.random.normal


def cost(x, u):
    return x @ x + u @ u


def optimum(A, B):
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(len(A)), np.eye(B.shape[1]))
    return np.linalg.solve(np.eye(B.shape[1]) + B.T @ P @ B, B.T @ P @ A)


def cart(dt):
    return np.array([[1, dt], [0, 1]]), np.array([[dt * dt / 2], [dt]])


def with_sensor_noise(A, B, noise):
    n = len(A)
    return rhpg.Simulator(
        lambda z, u, key: (A @ z[0] + B @ u, noise * normal(key, (n,))),
        cost,
        lambda key: (normal(key, (n,)), jnp.zeros(n)),
        to_state=lambda z: z[0] + z[1],
        inputs=1,
        noisy=True,
    )


def drifting():
    """Slow and barely unstable: a regression on the noisy sensor takes it for stable."""
    A, B = np.array([[1.001]]), np.array([[0.003]])
    return with_sensor_noise(A, B, 0.1), rhpg.Identify(10**6), A, B


def noisy_sensors():
    A, B = cart(0.1)
    return with_sensor_noise(A, B, 0.2), rhpg.Identify(20_000), A, B


def gusts():
    """A disturbance that lasts for some ten steps."""
    A, B = cart(0.1)
    problem = rhpg.Simulator(
        lambda z, u, key: (A @ z[0] + B @ u + z[1], 0.9 * z[1] + 0.1 * normal(key, (2,))),
        cost,
        lambda key: (normal(key, (2,)), jnp.zeros(2)),
        to_state=lambda z: z[0],
        inputs=1,
        noisy=True,
    )
    return problem, rhpg.Identify(200_000), A, B


def slow_actuator():
    """The actuator is a third state, which is not measured. No gain on the two others is the optimum."""
    A, B = cart(0.1)

    def step(z, u, key):
        force = (z[1] + u) / 2
        return A @ z[0] + B @ force + 0.01 * normal(key, (2,)), force

    problem = rhpg.Simulator(
        step, cost, lambda key: (normal(key, (2,)), jnp.zeros(1)), to_state=lambda z: z[0], inputs=1, noisy=True
    )
    return problem, rhpg.Identify(20_000), A, B


def far_equilibrium():
    """A heater whose states rest at 20, not at 0."""
    held = scipy.linalg.expm(np.array([[-0.1, 0.1, 0], [0, -0.5, 0.5], [0, 0, 0]]))
    A, B = held[:2, :2], held[:2, 2:]
    problem = rhpg.Simulator(
        lambda x, u: 20 + A @ (x - 20) + B @ u,
        lambda x, u: cost(x - 20, u),
        lambda key: 20 + normal(key, (2,)),
        inputs=1,
    )
    return problem, rhpg.DiscountAnnealing(), A, B


def fast_sampling():
    """A cart sampled at 500 Hz: 256 steps are only half a second."""
    A, B = cart(0.002)
    problem = rhpg.Simulator(lambda x, u: A @ x + B @ u, cost, lambda key: normal(key, (2,)), inputs=1, max_steps=5000)
    return problem, rhpg.DiscountAnnealing(), A, B
