"""Distributions of x0."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._core.pytree import Pytree, is_traced
from rhpg_jax._core.types import AnyArray, Numbers
from rhpg_jax._lti.matrices import as_weight
from rhpg_jax._numerics.factorizations import one_at_a_time
from rhpg_jax._numerics.linalg import dot, matmul
from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._tracing.snapshot import Snapshot

_KINDS = ("uniform", "sphere", "gaussian")


class InitialStates(Pytree):
    """A named distribution with mean 0, shaped to a covariance; or the user's sampler."""

    _static = ("kind", "n")

    def __init__(self, x0: str | Callable[[Array], Array], n: int, covariance: Numbers | None = None) -> None:
        self.n = n
        self.sampler: Snapshot | None = None
        self.factor: AnyArray | None = None  # (n, n), with factor @ factor' = covariance
        if callable(x0):
            if covariance is not None:
                raise ValueError("covariance shapes the named x0 distributions; with a sampler, leave it out.")
            self.kind = "sampler"
            self.sampler, drawn = Snapshot.take(x0, lambda draw, key: jnp.asarray(draw(key)), lambda: [example_key()])
            if drawn.shape != (n,):
                raise ValueError(f"x0(key) returns shape {drawn.shape}, but the state has shape {(n,)}.")
        elif isinstance(x0, str) and x0 in _KINDS:
            self.kind = x0
        else:
            raise ValueError(f"x0 must be one of {_KINDS} or a function of a key, but it is {x0!r:.60}.")
        if covariance is not None:
            covariance = as_weight("covariance", covariance, n, f"A has shape {(n, n)}", definite=True)
            cholesky = one_at_a_time(jnp.linalg.cholesky) if is_traced(covariance) else np.linalg.cholesky
            self.factor = cholesky(covariance)

    def draw(self, stream: RandomStream, dtype: np.dtype) -> Array:
        """One x0, (n,)."""
        if self.sampler is not None:
            return jnp.asarray(self.sampler(stream.key()), dtype)
        x = stream.uniform((self.n,), dtype) if self.kind == "uniform" else stream.normal((self.n,), dtype)
        if self.kind == "sphere":
            x = x * jnp.sqrt(self.n / dot(x, x))
        return x if self.factor is None else matmul(self.factor.astype(dtype), x)

    def covariance(self) -> np.ndarray:
        """E[x0 x0'], (n, n). A sampler's is unknown, and the identity stands in for it."""
        return np.eye(self.n) if self.factor is None else np.asarray(self.factor @ self.factor.T)

    def squared_norm_bound(self) -> float:
        """A bound on |x0|^2; infinity if none is known."""
        unshaped = {"uniform": 3 * self.n, "sphere": self.n}.get(self.kind, math.inf)
        return unshaped * float(np.linalg.norm(self.covariance(), 2))


def example_key() -> jax.ShapeDtypeStruct:
    """The shape and dtype of the keys that a user's functions are given."""
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
