"""The settings that several methods have, and their checks."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rhpg_jax._core import checks
from rhpg_jax._core.types import AnyArray, Numbers
from rhpg_jax._numerics.linalg import matmul, norm, total
from rhpg_jax._protocols.description import Description
from rhpg_jax._status import Status, first_fault


def checked_sigma(sigma: Numbers | None) -> AnyArray | None:
    return None if sigma is None else checks.positive("sigma", sigma, max_ndim=1)


def check_sigma_fits(sigma: AnyArray | None, problem: Description) -> None:
    if sigma is not None and sigma.shape not in [(), (problem.m,)]:
        raise ValueError(f"sigma has shape {sigma.shape}, but it must be a number or {(problem.m,)}.")


def check_gain_fits(gain: AnyArray | None, problem: Description, name: str = "initial_gain") -> None:
    m, n = problem.m, problem.n - problem.affine
    if gain is not None and gain.shape != (m, n) and not (gain.ndim < 2 and gain.size == m * n == max(m, n)):
        raise ValueError(f"{name} has shape {gain.shape}, but a gain has shape {(m, n)}.")


def first_gain(given: AnyArray | None, problem: Description) -> Array:
    """(m, n) an `initial_gain`, or zero, with no feedforward."""
    if given is None:
        return jnp.zeros((problem.m, problem.n), problem.dtype)
    return jnp.pad(given.reshape(problem.m, -1).astype(problem.dtype), ((0, 0), (0, int(problem.affine))))


def check_no_horizon(method: object, horizon: int | None, reason: str) -> None:
    if horizon is not None:
        raise ValueError(f"{type(method).__name__} takes no horizon: {reason}.")


def check_no_maximizers(method: object, problem: Description) -> None:
    if problem.maximizers:
        raise ValueError(
            f"{type(method).__name__} only minimises, so it cannot solve a WorstCase. Use LeastSquares or Identify."
        )


def is_within(tolerance: ArrayLike, gain: Array, error: Array, moment: Array, problem: Description) -> Array:
    """Whether the controller's `error` (m, n) is at most that share of its `gain`, for an x0 of this `moment`.

    A feedforward is judged beside the inputs that the gain makes.
    """
    m, n = problem.m - problem.maximizers, problem.n - problem.affine
    gain, error = gain[:m], error[:m]
    typical_input = jnp.sqrt(total(matmul(gain, moment) * gain))
    return (norm(error[:, :n]) <= tolerance * norm(gain[:, :n])) & (norm(error[:, n:]) <= tolerance * typical_input)


def stage_progress(unfinished: Array, share_done: Array) -> Array:
    """For a `Report`. Only a finished stage gets to 1, however a share of very many steps is rounded."""
    return jnp.where(unfinished, jnp.minimum(share_done, 1 - 1e-6), 1)


def settings_status(*settings: AnyArray | None) -> Array:
    """BAD_SETTINGS unless all that were given are positive and finite. Traced ones could not be checked before."""
    fine = jnp.array([((value > 0) & jnp.isfinite(value)).all() for value in jax.tree.leaves(settings)], bool).all()
    return first_fault((~fine, Status.BAD_SETTINGS))
