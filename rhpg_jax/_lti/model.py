"""The matrices of an LQR problem, and the algebra of one step."""

from typing import Any, NamedTuple

from rhpg_jax._numerics.factorizations import solve
from rhpg_jax._numerics.linalg import congruence, matmul, symmetrize


class Model(NamedTuple):
    """x' = Ax + Bu at a cost of x'Qx + u'Ru + 2x'Su a step. Everywhere, u = -Kx."""

    A: Any  # (n, n)
    B: Any  # (n, m)
    Q: Any  # (n, n)
    R: Any  # (m, m)
    S: Any  # (n, m)

    def closed_loop(self, K: Any) -> Any:
        return self.A - matmul(self.B, K)

    def step_weight(self, K: Any) -> Any:
        """W such that one step under K costs x'Wx."""
        cross = matmul(self.S, K)
        return self.Q + congruence(self.R, K) - cross - cross.T

    def cost_to_go(self, K: Any, P: Any) -> Any:
        """The cost matrix of one step under K followed by the cost matrix P."""
        return symmetrize(self.step_weight(K) + congruence(P, self.closed_loop(K)))

    def curvature(self, P: Any) -> Any:
        """R + B'PB: half the Hessian in u of one step followed by the cost matrix P."""
        return self.R + congruence(P, self.B)

    def greedy_gain(self, P: Any) -> Any:
        """The best gain for one step followed by the cost matrix P."""
        return solve(self.curvature(P), matmul(self.B.T, matmul(P, self.A)) + self.S.T)

    def symmetrized(self) -> "Model":
        return self._replace(Q=symmetrize(self.Q), R=symmetrize(self.R))
