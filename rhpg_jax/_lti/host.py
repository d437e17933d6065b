"""The model's answers in float64 on the host, whatever the caller's precision and backend. They compile nothing."""

import contextlib
import warnings
from collections.abc import Iterator

import jax
import numpy as np

from rhpg_jax._core.types import AnyArray
from rhpg_jax._lti import tuning
from rhpg_jax._lti.model import HostModel, Model
from rhpg_jax._lti.riccati import riccati_step, solve_riccati
from rhpg_jax._tracing import hooks
from rhpg_jax._tracing.surroundings import self_contained


@contextlib.contextmanager
def float64_on_cpu() -> Iterator[None]:
    """For JAX code, in this thread and this block. If JAX_PLATFORMS leaves out the CPU, the default device serves."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        device = None
    with hooks.thread_setting("enable_x64", True), jax.default_device(device):
        yield


def in_float64(model: Model) -> HostModel:
    return Model(*(np.asarray(matrix, np.float64) for matrix in jax.device_get(model)))


@self_contained
def optimum(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """K* and P*; raises if there are none. SciPy's answer if Newton's method confirms it, and otherwise `dare`'s."""
    model = in_float64(model)
    with contextlib.suppress(np.linalg.LinAlgError, ValueError), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return _confirmed_optimum(model)
    with float64_on_cpu():
        solution = jax.device_get(solve_riccati(model))
    if not solution.ok:
        raise ValueError(solution.message)
    return solution.K, solution.P


def _confirmed_optimum(model: HostModel) -> tuple[np.ndarray, np.ndarray]:
    from scipy.linalg import solve_discrete_are

    P = solve_discrete_are(*model[:4], s=model.S)
    for _ in range(tuning.CONFIRMING_STEPS):
        K = model.greedy_gain(P)
        if not spectral_radius(model, K) < tuning.CLEARLY_INSIDE:
            break
        correction = stationary_cost(model.closed_loop(K), model.cost_to_go(K, P) - P)
        P = P + (correction + correction.T) / 2
        if np.linalg.norm(model.greedy_gain(P) - K) <= tuning.CONFIRMED * np.linalg.norm(K):
            return model.greedy_gain(P), P
    raise ValueError("not confirmed")


def stationary_cost(closed_loops: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """X = W + M'XM for M and W (..., n, n), by doubling; meaningless where M is unstable."""
    with np.errstate(all="ignore"):
        for _ in range(tuning.HOST_DOUBLINGS):
            sizes = np.abs(closed_loops).sum(axis=(-2, -1))
            if not (np.isfinite(sizes) & (sizes > np.finfo(float).eps)).any():
                break
            weights, closed_loops = weights + closed_loops.mT @ weights @ closed_loops, closed_loops @ closed_loops
    return weights


def is_zero_gain(model: HostModel, K: np.ndarray, P: np.ndarray) -> bool:
    """K* counts as zero when its share of the optimal cost is below rounding."""
    return (
        bool(np.trace(K.T @ (model.R + model.B.T @ P @ model.B) @ K) <= tuning.ZERO_GAIN * np.trace(P)) or not K.any()
    )


def finite_horizon_optimum(model: Model, terminal: AnyArray, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """The optimal gains (horizon, m, n) and cost matrices (horizon + 1, n, n), in order of time."""
    model, gains, costs = in_float64(model), [], [np.asarray(jax.device_get(terminal), np.float64)]
    with np.errstate(all="ignore"):
        for _ in range(horizon):
            gain, cost = riccati_step(model, costs[-1])
            gains.append(gain)
            costs.append(cost)
    return np.reshape(gains[::-1], (horizon, *model.S.T.shape)), np.array(costs[::-1])


def spectral_radius(model: Model, gains: np.ndarray) -> np.ndarray:
    """Of A - BK, for gains (..., m, n)."""
    return np.abs(np.linalg.eigvals(model.A - model.B @ gains)).max(axis=-1)


def sufficient_horizon(
    model: Model, terminal: AnyArray, eps: float, longest: int = 1000, K_star: np.ndarray | None = None
) -> int:
    """The shortest horizon from which on the optimal first gain stabilises and is within eps of K*.

    For a game, give its saddle point as `K_star`.
    """
    gains = finite_horizon_optimum(model, terminal, longest)[0][::-1]
    close = np.linalg.norm(gains - (optimum(model)[0] if K_star is None else K_star), axis=(1, 2)) <= eps
    good = close & (spectral_radius(model, np.nan_to_num(gains)) < 1)
    if not good[-1]:
        raise ValueError(
            f"This plant needs a horizon above {longest} for a gain error of {eps:.3g}, which is too long for "
            "a gradient method. Use least squares, or give a horizon or a larger terminal cost."
        )
    return longest - int(np.logical_and.accumulate(good[::-1]).sum()) + 1
