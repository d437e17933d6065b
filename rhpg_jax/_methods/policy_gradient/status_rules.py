"""What a measured error means for the next stage's rollouts, and for the status of a run."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rhpg_jax._methods.common import tolerances
from rhpg_jax._methods.common.settings import is_within
from rhpg_jax._methods.policy_gradient import tuning
from rhpg_jax._protocols.description import Description
from rhpg_jax._status import Status, first_fault


class Accuracy(NamedTuple):
    """Of a gain, for an x that is counted from its centre."""

    gain: Array  # (m, n)
    error: Array  # (m, n) the standard error, with the bias
    bias: Array  # (m, n) that comes from the length of the rollouts
    moment: Array  # (n, n) of x0
    problem: Description

    def bias_exceeds(self, share: ArrayLike) -> Array:
        return ~is_within(share, self.gain, self.bias, self.moment, self.problem)

    def vouches_for(self, tolerance: ArrayLike) -> Array:
        return is_within(tolerance, self.gain, tolerances.SURE_ERRORS * self.error, self.moment, self.problem)


def shortest_next_rollout(accuracy: Accuracy, length: Array, tolerance: Array | None) -> Array:
    """Longer than `length` if its bias takes much of the tolerance; otherwise 0, which leaves the choice open."""
    allowed = tuning.LARGEST_BIAS if tolerance is None else jnp.minimum(tolerance, tuning.LARGEST_BIAS)
    growth = jnp.where(accuracy.bias_exceeds(allowed), tuning.LENGTHENING, 2)
    return jnp.where(accuracy.bias_exceeds(tuning.BIAS_SHARE * allowed), growth * length, 0)


def final_status(accuracy: Accuracy, tolerance: Array | None, length_was_given: bool, can_lengthen: Array) -> Array:
    """A bias from rollouts that the user did not choose is never silent. More steps lengthen them, if they can grow."""
    if tolerance is None:
        is_biased, is_inaccurate = accuracy.bias_exceeds(tuning.LARGEST_BIAS) & (not length_was_given), jnp.array(False)
    else:
        is_biased, is_inaccurate = (
            accuracy.bias_exceeds(tolerance / tolerances.SURE_ERRORS),
            ~accuracy.vouches_for(tolerance),
        )
    return first_fault((is_biased & ~can_lengthen, Status.TOO_SHORT), (is_biased | is_inaccurate, Status.INACCURATE))
