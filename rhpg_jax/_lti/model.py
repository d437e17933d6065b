"""The matrices of an LQR problem, and the algebra of one step."""

from typing import Generic, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
from jax import Array

from rhpg_jax._core.types import AnyArray
from rhpg_jax._numerics.factorizations import solve
from rhpg_jax._numerics.linalg import congruence, matmul, symmetrize

Matrix = TypeVar("Matrix", bound=AnyArray, covariant=True)


class Model(NamedTuple, Generic[Matrix]):
    """x' = Ax + Bu at a cost of x'Qx + u'Ru + 2x'Su a step. Everywhere, u = -Kx.

    The same algebra serves NumPy's arrays on the host and JAX's in a trace.
    """

    A: Matrix  # (n, n)
    B: Matrix  # (n, m)
    Q: Matrix  # (n, n)
    R: Matrix  # (m, m)
    S: Matrix  # (n, m)

    def closed_loop(self, K: AnyArray) -> Matrix:
        return cast(Matrix, self.A - matmul(self.B, K))

    def step_weight(self, K: AnyArray) -> Matrix:
        """W such that one step under K costs x'Wx."""
        cross = matmul(self.S, K)
        return cast(Matrix, self.Q + congruence(self.R, K) - cross - cross.T)

    def cost_to_go(self, K: AnyArray, P: AnyArray) -> Matrix:
        """The cost matrix of one step under K followed by the cost matrix P."""
        return cast(Matrix, symmetrize(self.step_weight(K) + congruence(P, self.closed_loop(K))))

    def curvature(self, P: AnyArray) -> Matrix:
        """R + B'PB: half the Hessian in u of one step followed by the cost matrix P."""
        return cast(Matrix, self.R + congruence(P, self.B))

    def greedy_gain(self, P: AnyArray) -> Matrix:
        """The best gain for one step followed by the cost matrix P."""
        return cast(Matrix, solve(self.curvature(P), matmul(self.B.T, matmul(P, self.A)) + self.S.T))

    def symmetrized(self) -> "Model[Matrix]":
        return self._replace(Q=cast(Matrix, symmetrize(self.Q)), R=cast(Matrix, symmetrize(self.R)))


HostModel: TypeAlias = Model[np.ndarray]
TracedModel: TypeAlias = Model[Array]
