"""How the episodes of a round are played, and how a round's findings change that."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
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
    noise: Array  # (n, n) the residuals' factor until then; later ones may grow with the inputs themselves
    reach: Array  # (n,) an episode ends once |x| passes this
    dynamics: Array  # (p, n) the newest fit, x' = z @ dynamics, which predicts the episodes
    needs_instruments: Array  # whether its residuals were correlated
    focus: Array  # (n + m,) the z from which the size of a step is measured
    radius: Array  # steps that are larger than this count less; infinite unless localising

    @classmethod
    def first(cls, plan: IdentifyPlan, gain: Array, sigma: Array) -> "Experiment":
        dtype = plan.problem.dtype
        unknown = jnp.full(plan.states, jnp.inf, dtype)
        standing_still = jnp.asarray(np.eye(plan.regressors, plan.states, -int(plan.problem.affine), dtype))
        length, noise = jnp.int32(plan.shortest_episode), jnp.zeros((plan.states, plan.states), dtype)
        focus = jnp.zeros(plan.states + plan.problem.m, dtype)
        return cls(gain, sigma, length, unknown, noise, unknown, standing_still, jnp.array(False), focus, unknown[0])

    def units(self) -> Array:
        """(n + m,) the typical size of each state and input, or infinity where that is unknown or zero."""
        feedback = matmul(self.gain[:, : len(self.scatter)] ** 2, self.scatter**2)
        units = jnp.concatenate([self.scatter, jnp.sqrt(self.sigma**2 + feedback)])
        return jnp.where(units > 0, units, jnp.inf)

    def squared_size(self, z: Array) -> Array:
        """(episodes, T, p) -> (episodes, T) the mean square distance from the `focus`, in `units`."""
        return (((z[..., -len(self.focus) :] - self.focus[None, None]) / self.units()[None, None]) ** 2).mean(axis=2)

    def weights(self, squared_size: Array) -> Array:
        """Of steps in the regressions. They fall faster than quadratic and cubic terms grow."""
        return 1 / (1 + squared_size / self.radius**2) ** 2

    def localised(self, plan: IdentifyPlan, equilibrium: Array, centre: Array, keeps_sigma: bool) -> "Experiment":
        """Long episodes with small inputs, which lead to the `equilibrium` (n + m,), given about the `centre`."""
        return self._replace(
            sigma=self.sigma if keeps_sigma else TUNING.local_scale * self.sigma,
            length=jnp.int32(plan.longest_episode),
            reach=jnp.maximum(self.reach, reach_around(plan, centre + equilibrium[: plan.states], self.scatter)),
            focus=equilibrium,
            radius=jnp.full_like(self.radius, TUNING.local_scale),
        )


def round_goal(plan: IdentifyPlan, spent: Array, budget: Array) -> Array:
    """The steps that will have been spent after the next round. The last takes at least half of the budget."""
    growth = TUNING.round_growth
    goal = jnp.maximum(growth * jnp.minimum(spent, budget // growth), plan.first_round)
    return jnp.where(goal > budget // 2, budget, goal)


def episodes_lasted(length: Array, episodes: Array, usable_steps: Array) -> Array:
    return usable_steps / episodes >= TUNING.lasting_share * length.astype(np.float32)


def next_length(plan: IdentifyPlan, length: Array, may_grow: Array) -> Array:
    wanted = jnp.where(may_grow, TUNING.length_growth * length, length // 2)
    return jnp.clip(wanted, plan.shortest_episode, max(plan.usual_episode - 1, plan.shortest_episode))


def reach_around(plan: IdentifyPlan, mean: Array, scatter: Array) -> Array:
    return jnp.where(scatter > 0, jnp.abs(mean) + plan.reach * scatter, jnp.inf)


def balanced_sigma(design: Design, noise: Array, scatter: Array) -> Array:
    """(m,) the scale of inputs that cost as much a step as states of this `scatter` and this `noise` do.

    The states then keep their size, in any units. Without a Riccati solution, Q stands in for P.
    """
    model, solved = design.model, design.status == 0
    gain, P = jnp.where(solved, design.gain[:, : len(scatter)], 0), jnp.where(solved, design.P, model.Q)
    cost_of_states = (jnp.abs(diagonal(model.step_weight(gain))) * scatter**2).sum()
    cost_of_noise = diagonal(congruence(P, noise.T)).sum()
    return jnp.sqrt((cost_of_states + cost_of_noise) / (len(gain) * design.input_weights(P)))


def next_sigma(sigma: Array, balanced: Array) -> Array:
    """The `balanced` scale, as far as a round at the scale `sigma` can vouch for it."""
    floor = TUNING.sigma_floor * jnp.finfo(sigma.dtype).eps ** 0.5 * sigma
    is_known = jnp.isfinite(balanced) & (balanced > floor)
    return jnp.where(is_known, jnp.minimum(balanced, TUNING.sigma_growth * sigma), sigma)
