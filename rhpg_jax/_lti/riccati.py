"""The Riccati reference: the stabilising solution of the discrete algebraic Riccati equation.

Doubling on slightly raised weights finds a stabilising gain even where Q misses an unstable mode or R is singular.
Newton's method then descends from it to the solution for the true weights. Both need only products and linear solves.
"""

import dataclasses
import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from rhpg_jax._core.types import AnyArray, Numbers
from rhpg_jax._lti import tuning
from rhpg_jax._lti.matrices import as_model
from rhpg_jax._lti.model import Matrix, Model, TracedModel
from rhpg_jax._lti.weights import definite_diagonal, is_definite, value_fault
from rhpg_jax._numerics.factorizations import inverse, solve
from rhpg_jax._numerics.linalg import all_finite, congruence, matmul, steps_to_rest, symmetrize
from rhpg_jax._status import HasStatus, Status, first_fault
from rhpg_jax._tracing.surroundings import call_on_mesh, self_contained

Weights = TypeVar("Weights")  # a pytree of matrices


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class RiccatiSolution(HasStatus):
    """The optimal gain `K` (m, n) for u = -Kx, and its cost matrix `P` (n, n). Both are NaN unless `ok`."""

    K: Array
    P: Array
    status: Array


@self_contained
def dare(A: Numbers, B: Numbers, Q: Numbers, R: Numbers, S: Numbers | None = None) -> RiccatiSolution:
    """Solve P = Q + A'PA - (A'PB + S)(R + B'PB)^-1 (B'PA + S') for its stabilising solution.

    Works under `jit` and `vmap`, and is differentiable in every matrix by the implicit function theorem.
    Concrete bad input raises `ValueError`; traced bad input comes back as a status.

    Args:
        A: (n, n) state matrix.
        B: (n, m) input matrix.
        Q: (n, n) semidefinite state weight, or a number.
        R: (m, m) semidefinite input weight, or a number. It may be singular if R + B'PB is not.
        S: (n, m) cross weight, if the cost has a term 2x'Su.

    >>> import rhpg_jax as rhpg
    >>> print(f"{rhpg.dare(5, 0.33, 1, 1).K[0, 0]:.3f}")
    14.548
    """
    return call_on_mesh(solve_riccati, as_model(A, B, Q, R, S))


@jax.jit
def solve_riccati(model: TracedModel) -> RiccatiSolution:
    fault = value_fault(lax.stop_gradient(model))
    model = model.symmetrized()
    P, verdict = stabilizing_solution(model)
    status = jnp.where(fault != 0, fault, verdict)
    K = model.greedy_gain(_usable(P, status))
    return RiccatiSolution(jnp.where(status == 0, K, jnp.nan), jnp.where(status == 0, P, jnp.nan), status)


def riccati_step(model: Model[Matrix], P: AnyArray) -> tuple[Matrix, Matrix]:
    """One backward step of the Riccati difference equation: the gain, and the cost matrix before it."""
    K = model.greedy_gain(P)
    return K, model.cost_to_go(K, P)


@functools.partial(jax.jit, static_argnames="horizon")
def riccati_recursion(model: Model, terminal: Array, horizon: int) -> tuple[Array, Array]:
    """The optimal gains (horizon, m, n) and cost matrices (horizon + 1, n, n), in order of time."""

    def step(P: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        K, P = riccati_step(model, P)
        return P, (K, P)

    _, (gains, costs) = lax.scan(step, terminal, length=horizon, reverse=True)
    return gains, jnp.concatenate([costs, terminal[None]])


def lyapunov(closed_loop: Array, weights: Weights) -> Weights:
    """X = W + M'XM for each (n, n) W in the pytree `weights`, by doubling; meaningless if M is unstable."""

    def unfinished(state: tuple[Array, Array, Weights]) -> Array:
        doublings, power, _ = state
        size = jnp.abs(power).sum()
        return (doublings < tuning.MAX_DOUBLINGS) & (size > jnp.finfo(power.dtype).eps) & jnp.isfinite(size)

    def double(state: tuple[Array, Array, Weights]) -> tuple[Array, Array, Weights]:
        doublings, power, sums = state
        return doublings + 1, matmul(power, power), jax.tree.map(lambda X: X + congruence(X, power), sums)

    return lax.while_loop(unfinished, double, (jnp.int32(0), closed_loop, weights))[2]


def _usable(P: Array, status: Array) -> Array:
    """A failed solve must not spoil a batch's gradient, so it gets a stand-in that has a gain even if R is singular."""
    return jnp.where(status == 0, P, jnp.eye(len(P), dtype=P.dtype))


def raised(model: TracedModel) -> TracedModel:
    """Definite weights just above the true ones. Doubling inverts R, so one near singular is raised too."""
    margin, state_weight = float(jnp.finfo(model.A.dtype).eps) ** 0.5, definite_diagonal(model)
    input_weight = jnp.diag(jnp.diag(model.curvature(state_weight)))
    invertible = is_definite(model.R - margin * jnp.diag(jnp.diag(model.R)))
    R = jnp.where(invertible, model.R, model.R + margin**0.5 * input_weight)
    return model._replace(Q=model.Q + margin * state_weight, R=R)


@jax.custom_jvp
def stabilizing_solution(model: Model) -> tuple[Array, Array]:
    eps = jnp.finfo(model.A.dtype).eps
    start = doubling(raised(model))
    P, rounding, converged = newton(model, start)
    # With no stabilising solution Newton creeps towards the unit circle until rounding stops it just
    # inside. A true solution still stabilises when it is lowered by that rounding.
    gains = jax.vmap(model.greedy_gain)(jnp.stack([start, P, P - tuning.ROUNDING_MARGIN * rounding]))
    stable = jnp.isfinite(jax.vmap(lambda K: steps_to_rest(model.closed_loop(K)))(gains))
    size, shift = (jnp.trace(congruence(model.curvature(P), K)) for K in (gains[1], gains[2] - gains[1]))
    curvature = model.curvature(P)
    condition = (jnp.diag(inverse(curvature)) * jnp.diag(curvature)).sum()  # whatever the inputs' units
    return P, first_fault(
        (~stable[0], Status.NOT_STABILIZABLE),
        (~(converged & stable.all()), Status.NO_STABILIZING_SOLUTION),
        (shift > tuning.LOW_PRECISION * size + eps * jnp.trace(start), Status.LOW_PRECISION),
        (~(jnp.abs(condition) * eps < tuning.LOW_PRECISION), Status.LOW_PRECISION),
    )


@stabilizing_solution.defjvp
def _differentiate(primals: tuple[Model], tangents: tuple[Model]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (model,) = primals
    P, status = stabilizing_solution(model)
    usable = _usable(P, status)
    K = model.greedy_gain(usable)
    M = jnp.where(status == 0, model.closed_loop(K), 0)
    # K is optimal, so its own change does not move P to first order.
    _, push = jax.jvp(lambda changed: changed.cost_to_go(K, usable), primals, tangents)
    change = lax.custom_linear_solve(
        lambda X: X - congruence(X, M),
        push,
        solve=lambda _, W: lyapunov(M, W),
        transpose_solve=lambda _, W: lyapunov(M.T, W),
    )
    return (P, status), (change, jax.custom_derivatives.zero_from_primal(status))


class _Doubled(NamedTuple):
    """A horizon of 2^rounds steps, taken as one."""

    rounds: Array
    A: Array  # from the first state to the last
    G: Array  # how far the inputs can move the last state, for their cost
    P: Array  # the cost matrix


def doubling(model: Model) -> Array:
    """The structure-preserving doubling algorithm: after k rounds, the cost matrix of horizon 2^k."""
    n = len(model.A)
    free_gain, spread = jnp.split(solve(model.R, jnp.vstack([model.S, model.B]).T), 2, axis=1)

    def unfinished(state: _Doubled) -> Array:
        moving = jnp.abs(state.A).sum() > tuning.DOUBLED_ENOUGH
        return (state.rounds < tuning.MAX_DOUBLINGS) & moving & all_finite(state.P)

    def double(state: _Doubled) -> _Doubled:
        rounds, A, G, P = state
        coupling = jnp.eye(n, dtype=A.dtype) + matmul(G, P)
        damped_A, damped_G = jnp.split(solve(coupling, jnp.hstack([A, G])), 2, axis=1)
        G = symmetrize(G + congruence(damped_G, A.T))
        P = symmetrize(P + matmul(A.T, matmul(P, damped_A)))
        return _Doubled(rounds + 1, matmul(A, damped_A), G, P)

    start = _Doubled(jnp.int32(0), model.closed_loop(free_gain), matmul(model.B, spread), model.step_weight(free_gain))
    return lax.while_loop(unfinished, double, start).P


class _Refined(NamedTuple):
    steps: Array
    P: Array
    rounding: Array  # (n, n) the error that rounding leaves in P
    converged: Array


def newton(model: Model, start: Array) -> tuple[Array, Array, Array]:
    """Refine until the correction is down to rounding. Returns P, that rounding, and whether it got there."""
    eps = jnp.finfo(start.dtype).eps

    def unfinished(state: _Refined) -> Array:
        return (state.steps < tuning.MAX_NEWTON_STEPS) & ~state.converged & all_finite(state.P)

    def refine(state: _Refined) -> _Refined:
        P = state.P
        K = model.greedy_gain(P)
        M = model.closed_loop(K)
        sizes = jnp.abs(jnp.diag(start)) + jnp.diag(congruence(jnp.abs(P), jnp.abs(M)))
        residual, its_rounding = model.cost_to_go(K, P) - P, jnp.diag(tuning.ROUNDINGS_IN_A_STEP * eps * sizes)
        correction, rounding = lyapunov(M, (residual, its_rounding))
        scale = jnp.sqrt(jnp.diag(rounding))
        converged = (jnp.abs(correction) <= jnp.outer(scale, scale)).all()
        return _Refined(state.steps + 1, symmetrize(P + correction), rounding, converged)

    return lax.while_loop(unfinished, refine, _Refined(jnp.int32(0), start, start, jnp.array(False)))[1:]
