"""The paper's analysis as code. docs/explanations/theory.md maps each result to its function."""

from rhpg_jax.theory._bounds import Bounds, bounds
from rhpg_jax.theory._operators import (
    induced_norm,
    riccati_operator,
    riccati_recursion,
    riemannian_distance,
    surrogate_cost,
    surrogate_gradient,
    surrogate_minimizer,
)

__all__ = [
    "Bounds",
    "bounds",
    "induced_norm",
    "riccati_operator",
    "riccati_recursion",
    "riemannian_distance",
    "surrogate_cost",
    "surrogate_gradient",
    "surrogate_minimizer",
]
