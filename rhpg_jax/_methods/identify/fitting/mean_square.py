"""Whether a gain is stable in the mean square on a plant whose own gains vary at random.

The residuals of such a plant grow with the state and the input. A state's variance thus feeds noise, and the loop turns
that noise into variance again. The loop is stable in the mean square if one such turn has a gain below 1.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpg_jax._lti.riccati import lyapunov
from rhpg_jax._methods.common import tolerances
from rhpg_jax._methods.identify.fitting.instruments import is_significant
from rhpg_jax._methods.identify.quadratic import symmetric, upper_triangle
from rhpg_jax._methods.identify.tuning import TUNING
from rhpg_jax._numerics.linalg import congruence, norm


def may_be_unstable(closed_loop: Array, gain: Array, variance: Array, error: Array, scatter: Array) -> Array:
    """Whether the noise surely grows with the state, and the gain of a turn is not surely below 1.

    Args:
        closed_loop: (n, n) of the mean plant, which is stable.
        gain: (m, n) its feedback.
        variance: the coefficients of the residuals' products on those of (1, x, u).
        error: of those coefficients, in directions; see `Fit`.
        scatter: (n,) the units of the states.
    """
    n, scale = len(scatter), jnp.outer(scatter, scatter)
    to_z = jnp.vstack([np.eye(n + 1, n, -1, gain.dtype), -gain])

    def turn(covariance: Array, coefficients: Array) -> Array:
        noise = symmetric(upper_triangle(congruence(covariance * scale, to_z.T)) @ coefficients)
        return lyapunov(closed_loop.T, noise) / scale

    def power_step(_: Array, covariance: Array) -> Array:
        turned = covariance + turn(covariance, variance)  # the shift favours a positive eigenvalue
        return turned / norm(turned)

    worst = lax.fori_loop(0, TUNING.power_steps, power_step, jnp.eye(n, dtype=gain.dtype))
    gains = jax.vmap(lambda coefficients: (worst * turn(worst, coefficients)).sum())(
        jnp.concatenate([variance[None], error])
    )
    growth, its_error = gains[0], gains[1:]
    return is_significant(growth, its_error) & (growth > 0) & (growth + tolerances.SURE_ERRORS * norm(its_error) >= 1)
