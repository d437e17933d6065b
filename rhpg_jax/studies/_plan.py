"""The settings that the paper leaves out, each by a rule. docs/explanations/theory.md states the rules in words.

The model decides horizons, caps and when a first hit has happened. It never sets a step size or sigma.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._core import checks
from rhpg_jax._lti.host import finite_horizon_optimum, in_float64, optimum, sufficient_horizon
from rhpg_jax._methods.least_squares.algorithm import LeastSquares
from rhpg_jax._methods.rhpg.one_point import OnePoint
from rhpg_jax._methods.rhpg.two_point import TwoPoint
from rhpg_jax._numerics.linalg import dot
from rhpg_jax._problems.lqr import LQR
from rhpg_jax._protocols.method import Method
from rhpg_jax._solver.program import Job
from rhpg_jax.studies import _paper

MethodFactory = Callable[[float, int], Method]
Eps = TypeVar("Eps", float, np.ndarray)

RULES = ("first-hit", "budget")
METHODS = ("one-point", "two-point", "two-point-tuned", "one-point-baseline", "least-squares")
_BUDGETS = 10  # budgets tried for each eps, each twice the last


class StudyPlan(NamedTuple):
    """Every run of a study covers all cells of a table: one row for each eps, one column for each budget."""

    eps: np.ndarray  # (E,)
    horizons: np.ndarray  # (E,)
    steps: np.ndarray  # (E, budgets) for each stage; under first-hit, the one column is the cap
    cells: Job  # (E * budgets,)
    methods: list[Method]  # those of the cells, one by one


def _default_eps(problem: LQR, rule: str) -> tuple[float, ...]:
    """The paper's values under first-hit; under a budget, whose cost is 1/eps^2, only their first decade."""
    if name := _paper.recognize(problem):
        if rule == "first-hit":
            return _paper.EPS[name]
        largest = _paper.EPS[name][0]
    else:
        largest = 0.3 * float(np.linalg.norm(optimum(problem._model)[0]))
        if largest < 1e-12:
            raise ValueError("The optimal gain is zero, so there is no natural scale for eps: give eps.")
    return tuple(largest * 10 ** (-k / 4) for k in range(5))


def make_plan(
    problem: LQR,
    method: str | MethodFactory,
    rule: str,
    eps: Sequence[float] | None,
    horizon: int | Sequence[int] | None,
    step_cap: int | None,
    tolerance_exponent: float,
    seed: int,
) -> StudyPlan:
    if rule not in RULES:
        raise ValueError(f"rule must be one of {RULES}, but it is {rule!r}.")
    if not (callable(method) or (isinstance(method, str) and method in METHODS)):
        raise ValueError(f"method must be one of {METHODS} or a function of (eps, steps), not {method!r:.60}.")
    values = np.atleast_1d(checks.positive("eps", _default_eps(problem, rule) if eps is None else eps, max_ndim=1))
    values = values.astype(np.float64)
    lengths = _horizons(problem, values, horizon)
    gains, costs = finite_horizon_optimum(problem._model, problem.terminal, int(lengths.max()))

    if step_cap is None:
        caps = _step_caps(problem, method, rule, values, gains, costs)
    else:
        caps = np.full(len(values), checks.static_count("step_cap", step_cap))
    budgets = _BUDGETS if rule == "budget" and method != "least-squares" else 1
    steps = np.ceil(np.minimum(caps, checks.MAX_COUNT)[:, None] / 2.0 ** np.arange(budgets)[::-1]).astype(np.int64)

    factory = method if callable(method) else functools.partial(_named_method, method, values.max())
    keys = jax.random.key_data(jax.random.split(jax.random.key(seed, impl="threefry2x32"), len(values)))
    cells = []
    for row, (value, length) in enumerate(zip(values, lengths, strict=True)):
        stop = None
        if rule == "first-hit":
            tolerances = np.where(np.arange(len(gains)) == length - 1, value, value**tolerance_exponent)
            stop = jax.tree_util.Partial(_has_hit, gains[::-1], tolerances**2)
        for count in steps[row]:
            chosen = factory(float(value), int(count))
            if not isinstance(chosen, Method):
                raise TypeError(f"method(eps, steps) must return a method, but it returned {chosen!r:.60}.")
            chosen = chosen._checked()
            chosen._plan(problem._description, int(length))
            cells.append(Job(np.asarray(keys)[row], chosen, np.array(length, np.int32), stop))
    if len({jax.tree.structure(cell) for cell in cells}) > 1:
        raise ValueError(
            "method(eps, steps) must vary only in numbers, so that one program serves all eps: make the "
            "optimizer once, outside the function, and vary step_scale."
        )
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *cells)
    return StudyPlan(values, lengths, steps, stacked, [cell.method for cell in cells])


def _has_hit(targets: Array, squared_tolerances: Array, depth: Array, gain: Array) -> Array:
    miss = (gain - targets[depth].astype(gain.dtype)).ravel()
    return dot(miss, miss) <= jnp.asarray(squared_tolerances[depth], gain.dtype)


def _named_method(name: str, largest_eps: float, eps: float, steps: int) -> Method:
    if name == "least-squares":
        return LeastSquares()
    if name.startswith("one-point"):
        return OnePoint(steps, baseline=name == "one-point-baseline")
    return TwoPoint(steps, math.sqrt(eps), step_scale=_step_scale(name, eps, largest_eps))


def _step_scale(name: str | MethodFactory, eps: Eps, largest_eps: float) -> Eps | float:
    """The paper's two-point step is of order eps^2; ours is the tuned one at the largest eps."""
    return (eps / largest_eps) ** 2 if name == "two-point" else 1.0


def _horizons(problem: LQR, eps: np.ndarray, given: int | Sequence[int] | None) -> np.ndarray:
    if given is not None:
        lengths = checks.counts("horizon", given, max_ndim=1)
        checks.horizon("horizon", int(lengths.max()))
        if lengths.shape not in [(), (1,), eps.shape]:
            raise ValueError(f"horizon has shape {lengths.shape}, but eps has shape {eps.shape}.")
        return np.broadcast_to(lengths, eps.shape)
    if _paper.recognize(problem):
        return np.array([_paper.horizon(value) for value in eps])
    return np.array([sufficient_horizon(problem._model, problem.terminal, value / 2) for value in eps])


def _step_caps(
    problem: LQR, method: str | MethodFactory, rule: str, eps: np.ndarray, gains: np.ndarray, costs: np.ndarray
) -> np.ndarray:
    """(E,) several times the steps that a stage is expected to need, for the hardest stage."""
    if method == "least-squares":
        return np.ones(len(eps))
    model, n, m = in_float64(problem._model), problem.n, problem.m
    covariance = problem._initial_states.covariance()
    curvatures = model.R + model.B.T @ costs[1:] @ model.B
    distance = 1 + np.linalg.norm(gains, axis=(1, 2)).max() / eps
    if method in ("two-point", "two-point-tuned"):
        time_constant = np.linalg.cond(curvatures).max() * np.linalg.cond(covariance) * m * n * (n + 2)
        return 2.5 * time_constant * np.log(2 * distance) / _step_scale(method, eps, eps.max())
    inverses, diagonals = np.linalg.inv(curvatures), np.diagonal(curvatures, axis1=1, axis2=2)
    transient = 256 * m * n * (np.diagonal(inverses, axis1=1, axis2=2) * diagonals).sum(axis=1).max()
    if method == "one-point-baseline":
        return transient * np.sqrt(distance)
    values = (costs[:-1] * covariance).sum(axis=(1, 2))
    spread = ((inverses**2).sum(axis=1) * diagonals).sum(axis=1) * np.trace(np.linalg.inv(covariance))
    variance = (6 * m * values * spread).max()  # about steps times the mean squared error
    return 4 * transient + (8 if rule == "budget" else 2) * variance / eps**2
