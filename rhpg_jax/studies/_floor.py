"""The Cramer-Rao floor: the least error that any learner of a noisy plant can reach from a given experiment.

A learner sees the states of x' = Ax + Bu + w, with w ~ N(0, W), and knows the cost. From T steps whose z = (x, u) has
the second moment Z, the Fisher information on [A B] is T Z (x) W^-1. Its inverse, carried through the derivative of the
Riccati equation, is the least covariance of an estimate of K* as T grows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rhpg_jax._lti.host import in_float64, optimum, stationary_cost
from rhpg_jax._lti.model import Model
from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._problems.lqr import LQR

_ROLLOUT = 8  # steps of an episode: about those of `Identify` on a small plant
# The random inputs cost this many times what x0 and the noise do a step. A floor should allow about as much as the
# methods take, and `Identify` sizes its inputs by states that have grown while the plant was still unstable.
_EXPLORATION_RATIO = 10
_INITIAL_STATES = 16_384  # from a user's sampler; their second moment is then known to about 1%
# The median error is that of this many draws, within 1%. A large plant gets fewer, and its error varies less.
_MOST_DRAWS, _LEAST_DRAWS, _NUMBERS = 40_000, 200, 1_000_000


class Floor(NamedTuple):
    """For episodes of `rollout` steps from x0, under u = -K* x plus independent random inputs of scale `sigma`."""

    rollout: int
    sigma: list[float]  # (m,)
    error: float  # after T steps, the median of |K - K*| / |K*| is at least this over sqrt(T)


def cramer_rao_floor(problem: LQR) -> Floor | None:
    """None without process noise, or if the experiment leaves some state unmoved."""
    if problem._process_noise is None:
        return None
    model, scale = in_float64(problem._model), np.asarray(problem._process_noise, float)
    K, P = optimum(model)
    noise_factor = scale if scale.ndim == 2 else scale * np.eye(problem.n)
    W, initial = noise_factor @ noise_factor.T, _initial_moment(problem)
    cost_of_a_step = np.sum(model.step_weight(K) * initial) + np.sum(P * W)
    sigma = np.sqrt(_EXPLORATION_RATIO * cost_of_a_step / (problem.m * np.diag(model.curvature(P))))

    moments, directions = np.linalg.eigh(_regressor_moment(model, K, sigma, W, initial))
    if moments[0] <= np.finfo(float).eps * moments[-1]:  # the experiment never moves some state
        return None
    count = int(np.clip(_NUMBERS / problem.n**2, _LEAST_DRAWS, _MOST_DRAWS))
    draws = np.random.default_rng(0).normal(size=(count, noise_factor.shape[1], len(moments)))
    model_errors = noise_factor @ draws @ (directions / np.sqrt(moments)).T
    gain_errors = change_of_optimal_gain(model, K, P, model_errors[..., : problem.n], model_errors[..., problem.n :])
    return Floor(
        _ROLLOUT, sigma.tolist(), float(np.median(np.linalg.norm(gain_errors, axis=(1, 2))) / np.linalg.norm(K))
    )


def change_of_optimal_gain(model: Model, K: np.ndarray, P: np.ndarray, dA: np.ndarray, dB: np.ndarray) -> np.ndarray:
    """(..., m, n) to first order in changes dA (..., n, n) and dB (..., n, m) of the plant."""
    loop, d_loop = np.asarray(model.closed_loop(K)), dA - dB @ K
    dP = stationary_cost(loop, d_loop.mT @ P @ loop + loop.T @ P @ d_loop)
    return np.linalg.solve(model.curvature(P), dB.mT @ P @ loop + model.B.T @ (P @ d_loop + dP @ loop))


def _regressor_moment(model: Model, K: np.ndarray, sigma: np.ndarray, W: np.ndarray, initial: np.ndarray) -> np.ndarray:
    """Z (n + m, n + m), the mean of z z' over the steps of an episode."""
    loop, exploration = model.closed_loop(K), np.diag(sigma**2)
    moments = [initial]
    while len(moments) < _ROLLOUT:
        moments.append(loop @ moments[-1] @ loop.T + model.B @ exploration @ model.B.T + W)
    X = np.mean(moments, axis=0)
    return np.block([[X, -X @ K.T], [-K @ X, K @ X @ K.T + exploration]])


def _initial_moment(problem: LQR) -> np.ndarray:
    """E[x0 x0']."""
    states = problem._initial_states
    if states.sampler is None:
        return np.asarray(states.covariance(), float)
    stream = RandomStream.start(jnp.uint32(0), jnp.uint32(0))
    draw = jax.jit(jax.vmap(lambda number: states.draw(stream.at(number), problem.dtype)))
    x0 = np.asarray(draw(np.arange(_INITIAL_STATES, dtype=np.int32)), float)
    return x0.T @ x0 / len(x0)
