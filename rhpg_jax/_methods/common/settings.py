"""Checks of the settings that several methods have."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rhpg_jax._core import checks
from rhpg_jax._protocols.method import Sizes


def checked_sigma(sigma: Any) -> Any:
    return None if sigma is None else checks.positive("sigma", sigma, max_ndim=1)


def check_sigma_fits(sigma: Any, sizes: Sizes) -> None:
    if sigma is not None and sigma.shape not in [(), (sizes.m,)]:
        raise ValueError(f"sigma has shape {sigma.shape}, but it must be a number or {(sizes.m,)}.")


def check_gain_fits(gain: Any, sizes: Sizes, name: str = "initial_gain") -> None:
    m, n = sizes.m, sizes.n - sizes.affine
    if gain is not None and gain.shape != (m, n) and not (gain.ndim < 2 and gain.size == m * n == max(m, n)):
        raise ValueError(f"{name} has shape {gain.shape}, but a gain has shape {(m, n)}.")


def first_gain(given: Any, sizes: Sizes) -> Array:
    """(m, n) an `initial_gain`, or zero, with no feedforward."""
    if given is None:
        return jnp.zeros((sizes.m, sizes.n), sizes.dtype)
    return jnp.pad(given.reshape(sizes.m, -1).astype(sizes.dtype), ((0, 0), (0, int(sizes.affine))))


def check_no_horizon(method: Any, horizon: int | None, reason: str) -> None:
    if horizon is not None:
        raise ValueError(f"{type(method).__name__} takes no horizon: {reason}.")


def all_positive(*settings: Any) -> Array:
    """Whether all the settings that were given are positive and finite."""
    return jnp.array([((value > 0) & jnp.isfinite(value)).all() for value in jax.tree.leaves(settings)], bool).all()
