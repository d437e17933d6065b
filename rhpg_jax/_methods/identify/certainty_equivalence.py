"""The optimal control law of a fitted plant, as if the fit were the truth."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._lti.model import Model
from rhpg_jax._methods.identify.plan import IdentifyPlan
from rhpg_jax._numerics.factorizations import solve
from rhpg_jax._numerics.linalg import matmul


class Design(NamedTuple):
    """In terms of z, so about the centre of the data."""

    gain: Array  # (m, n), with a column for -feedforward if the problem is affine
    model: Model
    P: Array  # (n, n) the cost matrix
    status: Array  # of the Riccati equation


def design(plan: IdentifyPlan, dynamics: Array, W: Array) -> Design:
    """For x' = z @ dynamics, at a cost of z'Wz a step."""
    model = as_model(plan, dynamics, W)
    P, status = plan.riccati(model)
    return Design(optimal_law(plan, dynamics, W, P), model, P, status)


def as_model(plan: IdentifyPlan, dynamics: Array, W: Array) -> Model:
    x, u = _blocks(plan)
    return Model(dynamics[x].T, dynamics[u].T, W[x, x], W[u, u], W[x, u])


def optimal_law(plan: IdentifyPlan, dynamics: Array, W: Array, P: Array) -> Array:
    """The gain for the cost matrix P, and beside it -feedforward if the problem is affine."""
    model, (x, u) = as_model(plan, dynamics, W), _blocks(plan)
    gain = model.greedy_gain(P)
    if not plan.problem.affine:
        return gain
    # The costate is half the gradient of the cost-to-go, at the state to which x = 0 and u = 0 lead.
    forcing = matmul(P, dynamics[0]) + W[x, 0] - matmul(gain.T, W[u, 0])
    costate = solve(np.eye(len(P), dtype=P.dtype) - model.closed_loop(gain).T, forcing[:, None])
    return jnp.hstack([gain, solve(model.curvature(P), W[u, :1] + matmul(model.B.T, costate))])


def about_origin(plan: IdentifyPlan, gain: Array, centre: Array) -> Array:
    """A gain on x, from one on x - centre."""
    return gain.at[:, -1].add(-matmul(gain[:, : plan.states], centre)) if plan.problem.affine else gain


def _blocks(plan: IdentifyPlan) -> tuple[slice, slice]:
    """Where x and u are in z."""
    return slice(int(plan.problem.affine), plan.problem.n), slice(plan.problem.n, None)
