"""From the cost as a user gives it to the matrix of a quadratic form."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from rhpg_jax._core import checks
from rhpg_jax._core.pytree import is_traced
from rhpg_jax._core.types import AnyArray, Numbers
from rhpg_jax._lti.host import float64_on_cpu
from rhpg_jax._lti.matrices import as_matrix, as_weight
from rhpg_jax._lti.weights import is_semidefinite, joint_weight
from rhpg_jax._protocols.description import Description

CostFunction: TypeAlias = Callable[[np.ndarray, np.ndarray], Numbers]
KnownCost: TypeAlias = tuple[AnyArray, ...] | CostFunction


def checked_cost(cost: object) -> KnownCost | None:
    """As far as it can be checked without a problem."""
    if cost is None or callable(cost):
        return cost
    if not (isinstance(cost, tuple | list) and len(cost) in (2, 3)):
        raise TypeError(f"cost must be (Q, R), (Q, R, S) or a function cost(x, u), but it is {cost!r:.60}.")
    return tuple(checks.real_array(name, matrix) for name, matrix in zip("QRS", cost, strict=False))


def known_weight(cost: KnownCost, problem: Description) -> AnyArray:
    """W (1 + n + m, 1 + n + m) such that a step costs (1, x, u)' W (1, x, u)."""
    if problem.window or problem.maximizers:
        raise ValueError("Identify takes no cost with OutputFeedback or WorstCase. Leave it out, and it is fitted.")
    n, m = problem.n - problem.affine, problem.m
    W = _weight_of_function(cost, n, m) if callable(cost) else _weight_of_matrices(cost, n, m)
    if is_traced(W):
        return W
    if not is_semidefinite(W[1:, 1:], np.dtype(np.float32)) or not W[1:, 1:].any():
        raise ValueError("cost has no minimum: it must be convex in (x, u). If it is a reward, change its sign.")
    if not problem.affine and np.abs(W[0, 1:]).max() > _ROUNDING * np.abs(W).max():
        raise ValueError("cost must be least at x = 0 and u = 0, since this problem has no feedforward.")
    return W


def _weight_of_matrices(matrices: tuple[AnyArray, ...], n: int, m: int) -> AnyArray:
    reason = f"the problem has {n} states and {m} inputs"
    Q, R = as_weight("Q", matrices[0], n, reason), as_weight("R", matrices[1], m, reason)
    S = as_matrix("S", matrices[2], (n, m), reason) if len(matrices) == 3 else np.zeros((n, m), Q.dtype)
    joint = joint_weight(*(matrix.astype(Q.dtype) for matrix in (Q, R, S)))
    return (jnp if is_traced(joint) else np).pad(joint, (1, 0))


_ROUNDING = 1e-5  # relative; a function may compute in float32


def _weight_of_function(function: CostFunction, n: int, m: int) -> np.ndarray:
    """By differences, which are exact for a quadratic. Two further points show whether it is one."""

    def value(point: np.ndarray) -> float:
        answer = np.asarray(function(point[:n].copy(), point[n:].copy()), float)
        if answer.size != 1 or not np.isfinite(answer).all():
            raise ValueError(f"cost(x, u) must return one finite number, but it returned {answer!r:.60}.")
        return answer.item()

    axes, trials = np.eye(n + m), np.random.default_rng(0).normal(size=(2, n + m)) * [[0.1], [10]]
    with float64_on_cpu(), jax.numpy_dtype_promotion("standard"), jax.ensure_compile_time_eval():
        at_origin = value(np.zeros(n + m))
        ahead, behind = (np.array([value(sign * axis) for axis in axes]) - at_origin for sign in (1, -1))
        curvature = np.diag(ahead + behind) / 2
        for i, j in zip(*np.triu_indices(n + m, 1), strict=True):
            curvature[i, j] = curvature[j, i] = (value(axes[i] + axes[j]) - at_origin - ahead[i] - ahead[j]) / 2
        found = np.array([value(trial) for trial in trials])

    slope = (ahead - behind)[None] / 4
    W, z = np.block([[at_origin, slope], [slope.T, curvature]]), np.pad(trials, ((0, 0), (1, 0)), constant_values=1)
    if (np.abs(found - (z @ W * z).sum(axis=1)) > _ROUNDING * (np.abs(z) @ np.abs(W) * np.abs(z)).sum(axis=1)).any():
        raise ValueError("cost(x, u) is not a quadratic. Leave it out, and it is fitted where the plant is held.")
    return W
