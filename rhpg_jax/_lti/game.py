"""The zero-sum game of an input u and a disturbance w, as one model whose input is (u, w).

x' = Ax + Bu + Gw, and a step costs gamma^2 w'w less. The stacked input weight is diag(R, -gamma^2 I). The Riccati
equation is the usual one, and its solution is a saddle point exactly if a controller can meet gamma.
"""

import contextlib

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._core.pytree import is_traced
from rhpg_jax._core.types import AnyArray
from rhpg_jax._lti.host import in_float64, spectral_radius
from rhpg_jax._lti.model import Model
from rhpg_jax._lti.newton import policy_iteration, solve_by_newton
from rhpg_jax._lti.riccati import doubling, newton, raised, stabilizing_solution
from rhpg_jax._lti.weights import is_definite
from rhpg_jax._numerics.linalg import steps_to_rest
from rhpg_jax._status import Status, first_fault


def stack(model: Model, G: AnyArray, gamma: AnyArray) -> Model:
    """The game for G (n, d). All have one dtype."""
    xp = jnp if is_traced((model, G, gamma)) else np
    m, d, dtype = len(model.R), G.shape[1], model.R.dtype
    R = xp.pad(model.R, (0, d)) - gamma**2 * np.pad(np.eye(d, dtype=dtype), (m, 0))
    return model._replace(B=xp.hstack([model.B, G]), R=R, S=xp.pad(model.S, ((0, 0), (0, d))))


def without_disturbance(game: Model, maximizers: int) -> Model:
    """The plant that the controller meets if w = 0."""
    m = len(game.R) - maximizers
    return game._replace(B=game.B[:, :m], R=game.R[:m, :m], S=game.S[:, :m])


def is_saddle(curvature: AnyArray, maximizers: int) -> AnyArray:
    """Whether a cost with this Hessian in (u, w) has a minimum in u for each w, and a maximum in w for each u."""
    m = len(curvature) - maximizers
    return is_definite(curvature[:m, :m]) & is_definite(-curvature[m:, m:])


def saddle_solution(game: Model, maximizers: int) -> tuple[Array, Array]:
    """The game's P (n, n) and a status. It may be traced, but not differentiated.

    A gain that stabilises without the disturbance, at a saddle point, proves that gamma is met.
    """
    game = Model(*map(jnp.asarray, game))
    plant, m = without_disturbance(game, maximizers), len(game.R) - maximizers
    definite = raised(plant)
    P, _, converged = newton(game, doubling(game._replace(Q=definite.Q, R=game.R.at[:m, :m].set(definite.R))))
    K = game.greedy_gain(P)
    stable = jnp.isfinite(steps_to_rest(game.closed_loop(K))) & jnp.isfinite(steps_to_rest(plant.closed_loop(K[:m])))
    solved = converged & stable & is_saddle(game.curvature(P), maximizers)
    fault = stabilizing_solution(plant)[1]  # one that no gamma would cure
    return P, first_fault((~solved & (fault != 0), fault), (~solved, Status.GAMMA_TOO_SMALL))


def saddle_point(game: Model, maximizers: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The stacked gain (m + d, n) and P, in float64 on the host; None if gamma cannot be met."""
    game = in_float64(game)
    P = solve_by_newton(game)
    if P is None or not is_saddle(game.curvature(P), maximizers):
        return None
    K = game.greedy_gain(P)
    return (K, P) if spectral_radius(without_disturbance(game, maximizers), K[:-maximizers]) < 1 else None


def worst_cost(game: Model, K: np.ndarray) -> np.ndarray | None:
    """The cost matrix of the controller's gain K (m, n) against its worst disturbance; None if it misses gamma.

    On the host, for a game from `stack`.
    """
    m = len(K)
    plant = without_disturbance(game, len(game.R) - m)
    reply = Model(plant.closed_loop(K), game.B[:, m:], plant.step_weight(K), game.R[m:, m:], game.S[:, m:])
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        P = policy_iteration(reply, np.zeros_like(game.Q))  # from w = 0 the cost only rises
        if P is not None and is_definite(-reply.curvature(P)):
            return P
    return None
