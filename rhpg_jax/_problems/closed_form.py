"""The cost of a linear plant's rollout without stepping through it, at a price that does not grow with the horizon."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpg_jax._lti.model import Model
from rhpg_jax._lti.weights import joint_weight
from rhpg_jax._numerics.linalg import congruence, dot, matmul, symmetrize, total
from rhpg_jax._protocols.problem import TailSummary


class QueryWeight(NamedTuple):
    """A query costs z'Hz, with z = (x0, u0)."""

    upper: Array  # (n + m, n + m) H folded onto its upper triangle

    def cost(self, x0: Array, u0: Array) -> Array:
        z = jnp.concatenate([x0, u0])
        # Unlike +0, adding -0 changes no number, so half of these terms can be left out.
        return dot(z, jax.vmap(total)(jnp.where(np.tri(len(z), dtype=bool).T, self.upper * z[None], -0.0)))


@dataclasses.dataclass(frozen=True)
class CostMatrix(TailSummary):
    """Sums up a tail as the P (n, n) for which it costs x'Px."""

    model: Model
    terminal: Array  # (n, n)

    def empty(self) -> Array:
        return self.terminal

    def extend(self, summary: Array, gain: Array, repeats: Array | None) -> Array:
        """Many repeats are summed by repeated squaring."""
        if repeats is None:
            return self.model.cost_to_go(gain, summary)

        def consume_binary_digit(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            remaining, power, weight, P = state
            half = jnp.floor(remaining / 2)
            P = jnp.where(remaining > 2 * half, weight + congruence(P, power), P)
            return half, matmul(power, power), weight + congruence(weight, power), P

        start = (repeats, self.model.closed_loop(gain), self.model.step_weight(gain), summary)
        return symmetrize(lax.while_loop(lambda state: state[0] >= 1, consume_binary_digit, start)[3])

    def condense(self, summary: Array) -> QueryWeight:
        A, B, Q, R, S = self.model
        H = joint_weight(Q, R, S) + congruence(summary, jnp.hstack([A, B]))
        return QueryWeight(jnp.triu(H) + jnp.triu(H.T, 1))
