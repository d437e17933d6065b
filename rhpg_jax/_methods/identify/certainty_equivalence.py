"""The optimal control law of a fitted plant, as if the fit were the truth."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpg_jax._lti.model import Model
from rhpg_jax._methods.identify.plan import IdentifyPlan
from rhpg_jax._numerics.factorizations import solve
from rhpg_jax._numerics.linalg import diagonal, growth_rate, matmul
from rhpg_jax._status import Status, first_fault


class Design(NamedTuple):
    """In terms of z, so about the centre of the data."""

    gain: Array  # (m, n), with a column for -feedforward if the problem is affine
    dynamics: Array  # (p, n) with any discount
    model: Model
    P: Array  # (n, n) the cost matrix
    status: Array  # of the Riccati equation
    undiscounted_status: Array  # not OK if a discount was needed

    def input_weights(self, P: Array) -> Array:
        """(m,) what a unit of each input costs, with the cost matrix P after it; for a maximizer, what it pays."""
        return jnp.maximum(diagonal(self.model.curvature(P)), -diagonal(self.model.R))


def design(plan: IdentifyPlan, dynamics: Array, W: Array) -> Design:
    """For x' = z @ dynamics, at a cost of z'Wz a step.

    A simulator may have modes on the unit circle that do not matter, such as a robot's place on the floor. Errors of
    the fit would decide whether those can be stabilised, so the equation is then solved again with a slight discount.
    """

    def solve_with(discount: Array) -> Design:
        discounted = (1 - discount) * dynamics
        model = as_model(plan, discounted, W)
        P, status = plan.riccati(model, plan.problem.maximizers)
        return Design(optimal_law(plan, discounted, W, P), discounted, model, P, status, jnp.int32(0))

    def attempt(carry: tuple[Array, Design]) -> tuple[Array, Design]:
        attempts, earlier = carry
        found = solve_with(plan.discount * attempts.astype(W.dtype))
        is_slow = growth_rate(found.model.closed_loop(found.gain[:, : plan.states])) > -plan.discount
        fault = first_fault((found.status != 0, found.status), (is_slow, Status.NO_STABILIZING_SOLUTION))
        return attempts + 1, found._replace(
            undiscounted_status=jnp.where(attempts == 0, fault, earlier.undiscounted_status)
        )

    def unfinished(carry: tuple[Array, Design]) -> Array:
        attempts, found = carry
        return (attempts == 0) | ((attempts == 1) & (found.undiscounted_status != 0))

    no_discount = jnp.zeros((), W.dtype)
    if not plan.discount:
        return solve_with(no_discount)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve_with, no_discount))
    return lax.while_loop(unfinished, attempt, (jnp.int32(0), blank))[1]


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


def equilibrium(design: Design) -> Array:
    """(n + m,) the state and the input at which an affine law holds the fitted plant."""
    model, gain, feedforward = design.model, design.gain[:, :-1], -design.gain[:, -1]
    drift = design.dynamics[0] + matmul(model.B, feedforward)
    state = solve(np.eye(len(drift), dtype=drift.dtype) - model.closed_loop(gain), drift[:, None])[:, 0]
    return jnp.concatenate([state, feedforward - matmul(gain, state)])


def _blocks(plan: IdentifyPlan) -> tuple[slice, slice]:
    """Where x and u are in z."""
    return slice(int(plan.problem.affine), plan.problem.n), slice(plan.problem.n, None)
