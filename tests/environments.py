"""Gymnasium environments of kinds that people have. Each case returns a problem, a method and a horizon."""

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import TimeLimit

import rhpg_jax as rhpg


class Linear(gymnasium.Env):
    """x' = Ax + B(u - rest), observed `late` steps late."""

    def __init__(self, A, B, low=-1e6, high=1e6, rest=0.0, late=0):
        self.A, self.B, self.rest, self.late = np.array(A), np.array(B), rest, late
        self.observation_space, self.action_space = Box(-np.inf, np.inf, (len(A),), float), Box(low, high, (1,), float)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.past = [self.np_random.normal(size=len(self.A))] * (self.late + 1)
        return self.past[0], {}

    def step(self, u):
        x, v = self.past[-1], u - self.rest
        self.past = [*self.past[1:], self.A @ x + self.B @ v]
        return self.past[0], -(x @ x + v @ v), False, False, {}


def heater():
    """The input lies in 0 to 100 and rests at 40. The right K is 0.39928."""
    return rhpg.from_gymnasium(TimeLimit(Linear([[0.95]], [[0.05]], 0, 100, rest=40), 100)), rhpg.LeastSquares(), None


def late_sensor():
    """Observed five steps late. The best gain on these observations, [0.670, 1.094], costs 46.3."""
    plant = Linear([[1.02, 0.1], [0, 0.98]], [[0.005], [0.1]], late=5)
    return rhpg.from_gymnasium(TimeLimit(plant, 100)), rhpg.LeastSquares(), None


def two_vectors():
    """Gymnasium 1.3 keeps the mode in metadata that the class shares. The right K is 0.6993."""
    makers = [lambda: TimeLimit(Linear([[1.1]], [[1.0]]), 3)] * 2
    envs, _ = SyncVectorEnv(makers, autoreset_mode=AutoresetMode.SAME_STEP), SyncVectorEnv(makers)
    return rhpg.from_gymnasium(envs, terminal=lambda x: x @ x), rhpg.LeastSquares(), 3


def noisy_pendulum():
    """The right K is [-0.595, -7.214, -1.032, -1.340]."""

    class Noisy(gymnasium.ObservationWrapper):
        def observation(self, seen):
            return seen + 7e-4 * self.np_random.normal(size=4)

    env = Noisy(gymnasium.make("InvertedPendulum-v5"))
    return rhpg.from_gymnasium(env, cost=lambda x, u: x @ x + u @ u, noisy=True), rhpg.Identify(), None


def double_pendulum():
    """As shipped, and free of noise. The right K is [0.088, 0.957, 4.400, 0.178, 0.603, 0.661]."""
    env = gymnasium.make("InvertedDoublePendulum-v5")
    problem = rhpg.from_gymnasium(
        env,
        cost=lambda x, u: x @ x + u @ u,
        to_state=lambda seen: [seen[0], *np.arctan2(seen[1:3], seen[3:5]), *seen[5:8]],
    )
    return problem, rhpg.Identify(), None
