"""One scalar plant whose faults are numbers, so that all its variants share each method's compiled program."""

import dataclasses
import math

import gymnasium
import jax
import numpy as np

import rhpg_jax as rhpg
from tests.helpers import scipy_optimum


@dataclasses.dataclass(frozen=True)
class Plant:
    """x' = ax + bu at a cost of qx^2 + ru^2, as long as the other numbers keep their defaults."""

    a: float = 1.2
    b: float = 1.0
    q: float = 1.0
    r: float = 1.0
    start: float = 1.0  # x0 is uniform within this distance ...
    centre: float = 0.0  # ... of this point
    square: float = 0.0  # x' has this times x^2 added
    quartic: float = 0.0  # the cost has this times x^4 added
    noise: float = 0.0  # the standard deviation of what is added to x'
    random_gain: float = 0.0  # that of b
    lag: float = 0.0  # the pole of the actuator
    wall: float = math.inf  # an episode ends beyond it
    valid: float = math.inf  # the cost is NaN beyond it
    time_limit: float = math.inf  # the steps after which it resets itself
    max_steps: int = 40  # each value of these two takes a program of its own
    noisy: bool = False

    def episode(self, policy, steps, seed):
        rng = np.random.default_rng(seed)
        x, force, costs = self.centre + self.start * rng.uniform(-1, 1), 0.0, []
        for time, (push, change) in enumerate(rng.normal(size=(steps, 2)).tolist(), 1):
            u = policy(x).item()
            cost = (self.q + self.quartic * x * x) * x * x + self.r * u * u
            costs.append(math.nan if abs(x) > self.valid else cost)
            force = self.lag * force + (1 - self.lag) * u
            x = (self.a + self.square * x) * x + (self.b + self.random_gain * change) * force + self.noise * push
            x = min(max(x, -1e9), 1e9)  # so that an unstable loop does not overflow float32
            if abs(x) > self.wall:
                break
            if time % self.time_limit == 0:
                x = self.centre + self.start * rng.uniform(-1, 1)
        return costs

    def in_python(self):
        return rhpg.PythonSimulator(self.episode, states=1, inputs=1, max_steps=self.max_steps, noisy=self.noisy)

    def in_jax(self):
        """With its noise only, for budgets that plain Python would take too long to play."""
        a, b, q, r, noise, random_gain = np.float32(
            [[self.a], [self.b], [self.q], [self.r], [self.noise], [self.random_gain]]
        )

        def step(x, u, key):
            push, change = jax.random.normal(key, (2, 1))
            return a * x + (b + random_gain * change) * u + noise * push

        def x0(key):
            return jax.random.uniform(key, (1,), minval=-self.start, maxval=self.start)

        return rhpg.Simulator(step, lambda x, u: q @ x**2 + r @ u**2, x0, inputs=1, noisy=True)

    def optimal_gain(self):
        return scipy_optimum(*np.reshape([self.a, self.b, self.q, self.r], (4, 1, 1)))[0]

    def mean_square_gain(self):
        """The optimum under a random b, by value iteration."""
        P = self.q
        for _ in range(1000):
            K = self.a * self.b * P / (self.r + (self.b**2 + self.random_gain**2) * P)
            P = self.q + self.a * P * (self.a - self.b * K)
        return K

    def matrices(self):
        """A, B, Q, R with the actuator's force as a second state."""
        A = np.array([[self.a, self.b * self.lag], [0, self.lag]])
        B = (1 - self.lag) * np.array([[self.b], [1]])
        return A, B, np.diag([self.q, 0]), np.array([[self.r]])


class Actuated(gymnasium.Env):
    """The linear plant, with a bound on its input."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, plant, bound):
        self.plant, self.action_space = plant, gymnasium.spaces.Box(-bound, bound, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.plant.start * self.np_random.uniform(-1, 1, 1)
        return self.x, {}

    def step(self, u):
        plant, x = self.plant, self.x
        self.x = plant.a * x + plant.b * u
        return self.x, -(plant.q * x @ x + plant.r * u @ u), False, False, {}
