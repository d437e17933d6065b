"""How the episodes of a round are played, and how a round's findings change that."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._methods.identify.certainty_equivalence import Design
from rhpg_jax._methods.identify.plan import IdentifyPlan
from rhpg_jax._methods.identify.tuning import TUNING
from rhpg_jax._numerics.linalg import congruence, diagonal, matmul


class Experiment(NamedTuple):
    """Episodes of u = control(gain, x) + sigma * (uniform white noise)."""

    gain: Array  # (m, n), with a column for -feedforward if the problem is affine
    sigma: Array  # (m,)
    length: Array  # episodes take this many steps, or one more
    scatter: Array  # (n,) of the states until a gain was found; infinite before the first round
    reach: Array  # (n,) an episode ends once |x| passes this

    @classmethod
    def first(cls, plan: IdentifyPlan, gain: Array, sigma: Array) -> "Experiment":
        unknown = jnp.full(plan.states, jnp.inf, plan.problem.dtype)
        return cls(gain, sigma, jnp.int32(plan.shortest_episode), unknown, unknown)

    def units(self) -> Array:
        """(n + m,) the typical size of each state and input, or infinity where that is unknown or zero."""
        feedback = matmul(self.gain[:, : len(self.scatter)] ** 2, self.scatter**2)
        units = jnp.concatenate([self.scatter, jnp.sqrt(self.sigma**2 + feedback)])
        return jnp.where(units > 0, units, jnp.inf)


def round_goal(plan: IdentifyPlan, spent: Array, budget: Array) -> Array:
    """The steps that will have been spent after this round. The last round takes at least half of the budget."""
    growth = TUNING.round_growth
    goal = jnp.maximum(growth * jnp.minimum(spent, budget // growth), plan.first_round)
    return jnp.where(goal > budget // 2, budget, goal)


def next_length(plan: IdentifyPlan, length: Array, may_grow: Array) -> Array:
    wanted = jnp.where(may_grow, TUNING.length_growth * length, length // 2)
    return jnp.clip(wanted, plan.shortest_episode, max(plan.longest_episode - 1, plan.shortest_episode))


def reach_around(plan: IdentifyPlan, mean: Array, scatter: Array) -> Array:
    return jnp.where(scatter > 0, jnp.abs(mean) + plan.reach * scatter, jnp.inf)


def balanced_sigma(design: Design, residual: Array, scatter: Array) -> Array:
    """(m,) the scale of inputs that cost as much a step as states of this `scatter` and the noise do.

    The states then keep their size, in any units. Without a Riccati solution, Q stands in for P.
    """
    model, solved = design.model, design.status == 0
    gain, P = jnp.where(solved, design.gain[:, : len(scatter)], 0), jnp.where(solved, design.P, model.Q)
    cost_of_states = (diagonal(model.step_weight(gain)) * scatter**2).sum()
    cost_of_noise = diagonal(congruence(P, residual.T)).sum()
    return jnp.sqrt((cost_of_states + cost_of_noise) / (len(gain) * diagonal(model.curvature(P))))


def next_sigma(sigma: Array, balanced: Array) -> Array:
    """The `balanced` scale, as far as a round at the scale `sigma` can vouch for it."""
    floor = TUNING.sigma_floor * jnp.finfo(sigma.dtype).eps ** 0.5 * sigma
    return jnp.where(
        jnp.isfinite(balanced) & (balanced > floor), jnp.minimum(balanced, TUNING.sigma_growth * sigma), sigma
    )
