"""The optimal gain of a fitted plant, and how far the errors of the fit can move it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpg_jax._lti.model import Model
from rhpg_jax._lti.riccati import stabilizing_solution
from rhpg_jax._methods.common import tolerances
from rhpg_jax._methods.identify import tuning
from rhpg_jax._methods.identify.transitions import Fit
from rhpg_jax._numerics.factorizations import eigh, solve
from rhpg_jax._numerics.linalg import congruence, diagonal, matmul, norm
from rhpg_jax._protocols.description import Description
from rhpg_jax._status import Status, first_fault


class Equivalent(NamedTuple):
    """In terms of x - centre. With an affine problem, the gain and its errors have a column for -feedforward."""

    gain: Array  # (m, n)
    chance: Array  # (m, n) the standard error that the fits' misfit makes
    bend: Array  # (m, n) the bias that a nonlinear plant or cost may make
    concavity: Array  # (m, n) what it did to the gain that negative curvature was taken out of the cost
    is_concave: Array  # whether there was more of that than chance explains, or no curvature at all
    status: Array  # of the Riccati equation
    model: Model
    P: Array  # (n, n) its cost matrix


def certainty_equivalent(problem: Description, dynamics: Fit, costs: Fit, units: Array) -> Equivalent:
    """`units` (n + m,) are the typical sizes of the states and the inputs."""
    first = int(problem.affine)
    scale = jnp.outer(units, units)
    curvatures, directions = eigh(_weight(problem, costs.coefficients)[first:, first:] * scale)
    lift = congruence(jnp.diag(jnp.maximum(-curvatures, 0)), directions.T) / scale
    errors = jnp.sqrt((costs.inverse**2).sum(axis=1, keepdims=True)) * jnp.linalg.norm(costs.misfit)
    doubt = tuning.CONCAVE_ERRORS * jnp.linalg.norm(_weight(problem, errors)[first:, first:] * scale)
    is_concave = (-curvatures.min() > doubt + jnp.finfo(units.dtype).eps ** 0.5 * curvatures.max()) | (
        (curvatures.max() <= doubt) & (not problem.noisy)
    )
    left, right = np.triu_indices(problem.n + problem.m)
    lift = (jnp.pad(lift, (first, 0))[left, right] * np.where(left == right, 1, 2).astype(problem.dtype))[:, None]

    slopes, (gain, status, model, P) = jax.jacrev(_optimum, (1, 2), has_aux=True)(
        problem, dynamics.coefficients, costs.coefficients + lift
    )
    variances = [
        jax.vmap(jax.vmap(_variances, (None, 0)), (None, 0))(*pair)
        for pair in zip((dynamics, costs), slopes, strict=True)
    ]
    chance, bend = (jnp.sqrt(one + other) for one, other in zip(*variances, strict=True))
    concavity = jnp.abs((slopes[1] * lift[None, None]).sum(axis=(2, 3)))
    return Equivalent(gain, chance, bend, concavity, is_concave, status, model, P)


def _weight(problem: Description, coefficients: Array) -> Array:
    """The symmetric W for which z'Wz has these coefficients (terms, 1)."""
    size = problem.n + problem.m
    places = np.zeros((size, size), np.int32)
    places[np.triu_indices(size)] = np.arange(len(coefficients))
    return coefficients[np.maximum(places, places.T), 0] * ((1 + np.eye(size)) / 2).astype(problem.dtype)


def _optimum(problem: Description, moves: Array, costs: Array) -> tuple[Array, tuple[Array, Array, Model, Array]]:
    W, x, u = _weight(problem, costs), slice(int(problem.affine), problem.n), slice(problem.n, None)
    model = Model(moves[x].T, moves[u].T, W[x, x], W[u, u], W[x, u])
    P, status = stabilizing_solution(model)
    gain = model.greedy_gain(P)
    if problem.affine:
        # The cost-to-go is x'Px + 2 x'slope, and `push` is half its gradient where x = 0, u = 0 leads to.
        loop, drift = model.closed_loop(gain), matmul(P, moves[0])
        push = drift + W[x, 0] - matmul(gain.T, W[u, 0])
        push = solve(np.eye(len(P), dtype=problem.dtype) - loop.T, push[:, None])
        gain = jnp.hstack([gain, solve(model.curvature(P), W[u, :1] + matmul(model.B.T, push))])
    return gain, lax.stop_gradient((gain, status, model, P))


def _variances(fit: Fit, slope: Array) -> tuple[Array, Array]:
    """The squares of the standard error and of the bias of a number with this `slope` (p, t) in the coefficients."""
    loadings = matmul(slope.T, fit.inverse)
    chance, bends = (matmul(fit.misfit, loadings) ** 2).sum(), len(fit.bends)
    if not bends:
        return chance, jnp.zeros_like(chance)
    by_luck = chance * (bends + tuning.BEND_ERRORS * (2 * bends) ** 0.5)
    # A bend leaks into the regressors about as much as it shows beside them, however many rows there are.
    return chance, jnp.maximum((matmul(fit.bends, loadings) ** 2).sum() - by_luck, 0) / len(slope)


def judge(problem: Description, fitted: Equivalent, units: Array, rows: Array, tolerance: Any) -> tuple[Array, Array]:
    """The gain's error (m, n), and its status."""
    n, eps = len(fitted.P), float(jnp.finfo(problem.dtype).eps)
    # Without noise, what a simulator's fit misses does not average out.
    chance = fitted.chance * (1 if problem.linear or problem.noisy else jnp.sqrt(rows / (problem.n + problem.m)))
    error = jnp.sqrt(chance**2 + fitted.bend**2 + fitted.concavity**2)
    gain = fitted.gain[:, :n]
    value = (diagonal(fitted.P) * units[:n] ** 2).sum() + (diagonal(fitted.model.R) * units[n:] ** 2).sum()
    typical = norm(jnp.sqrt(value / diagonal(fitted.model.curvature(fitted.P)))) * norm(1 / units[:n])
    # A gain that is 0 but for rounding is judged against the size at which gains matter.
    size = jnp.where(norm(gain) <= eps ** (2 / 3) * typical, typical, norm(gain))
    relative = norm(error[:, :n]) / size
    if problem.affine:
        relative = jnp.maximum(relative, norm(error[:, n]) / (size * norm(units[:n]) + norm(fitted.gain[:, n])))
    exact = tolerances.EXACT_TOLERANCE if eps > 1e-10 else tuning.IDENTIFIED_TOLERANCE
    default = (
        exact if problem.exact else tolerances.NOISY_TOLERANCE if problem.noisy else tolerances.SIMULATOR_TOLERANCE
    )
    tolerance = default if tolerance is None else tolerance.astype(problem.dtype)
    missed = ~(relative * (tolerances.ROUGH_ERRORS if problem.exact else 1) <= tolerance)
    unsolved = fitted.status != 0
    return error, first_fault(
        ((missed | unsolved) & fitted.is_concave, Status.NOT_CONVEX),
        (unsolved, Status.INACCURATE if problem.noisy else fitted.status),
        (missed & problem.exact, Status.LOW_PRECISION),
        (missed & (norm(fitted.bend) > norm(fitted.chance)), Status.NOT_QUADRATIC),
        (missed, Status.INACCURATE if problem.noisy else Status.UNEXPECTED_NOISE),
    )


def exploration(fitted: Equivalent, noise: Array, scatter: Array) -> Array:
    """(m,) the scale of inputs that cost as much a step as states of this `scatter` and this `noise` (n, n) do.

    Without a Riccati solution, Q stands in for P.
    """
    model, solved = fitted.model, fitted.status == 0
    gain, P = jnp.where(solved, fitted.gain[:, : len(scatter)], 0), jnp.where(solved, fitted.P, model.Q)
    level = (diagonal(model.step_weight(gain)) * scatter**2).sum() + diagonal(congruence(P, noise.T)).sum()
    return jnp.sqrt(level / (len(gain) * diagonal(model.curvature(P))))
