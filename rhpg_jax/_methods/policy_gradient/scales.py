"""The units in which each coordinate of the gain has the same effect on the cost."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._methods.policy_gradient import tuning
from rhpg_jax._methods.policy_gradient.axes import Axes
from rhpg_jax._methods.policy_gradient.measurements import Objective, Spent, costs_of, level_of, scatter_of
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.method import Stage


class Scales(NamedTuple):
    """Near the gain, moving a coordinate by t of its `units` adds about t^2 / 2 of `level` to the cost."""

    units: Array  # (m, n)
    level: Array
    mean: Array  # of the costs
    scatter: Array  # of the costs between episodes, as a share of `level`
    replay_noise: Array  # the same, between two plays of one episode

    @classmethod
    def unmeasured(cls, gain: Array) -> "Scales":
        """Those of the algorithm as printed."""
        zero = jnp.zeros((), gain.dtype)
        return cls(jnp.ones_like(gain), zero + 1, zero, zero, zero)


class _Attempt(NamedTuple):
    number: Array
    sizes: Array  # (m, n) of the next test moves
    too_far: Array  # (m, n) the last size that added too much
    scales: Scales
    done: Array


def measure_scales(
    stage: Stage, gain: Array, objective: Objective, axes: Axes, earlier: Array | None, spent: Spent
) -> tuple[Scales, Spent]:
    """Move along each axis both ways, by a share of its last unit at first, until that adds a tenth to the cost.

    `earlier` are the costs (EPISODES,) at this gain, if a replay may differ from them.
    """
    dtype, count = stage.problem.dtype, gain.size
    moves = np.vstack([np.zeros((1, count)), np.eye(count), -np.eye(count)]).reshape(-1, *gain.shape).astype(dtype)

    def attempt(last: _Attempt) -> _Attempt:
        changes = jax.vmap(axes._replace(units=last.sizes).change)(jnp.asarray(moves))
        costs = jax.vmap(lambda change: costs_of(stage, gain + change, objective))(changes)
        ahead, behind = (costs[1:] - costs[:1]).mean(axis=1).reshape(2, *gain.shape)
        level, mean = _level(costs[0], ahead, behind, stage.problem), costs[0].mean()
        replay_noise = jnp.zeros((), dtype) if earlier is None else jnp.abs(costs[0] - earlier).mean() / level
        aim = jnp.maximum(tuning.TEST_RISE, tuning.RISE_PER_REPLAY_NOISE * replay_noise)
        rise = _rise(ahead / level, behind / level) / aim
        units = last.sizes / jnp.sqrt(jnp.clip(rise, tuning.LEAST_RISE, tuning.OVERFLOW_RISE) * aim)
        scales = Scales(units, level, mean, scatter_of(costs[0]) / level, replay_noise)
        sizes, too_far, settled = _resize(last.sizes, last.too_far, rise)
        return _Attempt(last.number + 1, sizes, too_far, scales, settled | ~(level > 0))

    sizes, unknown = axes.units * tuning.TEST_RISE**0.5, jnp.full_like(gain, jnp.inf)
    start = _Attempt(jnp.int32(0), sizes, unknown, Scales.unmeasured(gain), jnp.array(False))
    last = stage.while_loop(lambda last: (last.number < tuning.ATTEMPTS) & ~last.done, attempt, start)
    scales = last.scales._replace(level=jnp.where(last.scales.level == 0, 1, last.scales.level))
    return scales, spent.plus(last.number * (len(moves) * tuning.EPISODES), objective.length)


def _level(costs: Array, ahead: Array, behind: Array, problem: Description) -> Array:
    """What is common to all episodes may be a constant. But not what a Newton step would remove, as far from trim."""
    if not problem.affine:
        return level_of(costs, problem)
    removable = jnp.nan_to_num((ahead - behind) ** 2 / (8 * jnp.abs(ahead + behind))).max()
    return jnp.maximum(level_of(costs, problem), jnp.minimum(removable, jnp.abs(costs).mean()))


def _rise(ahead: Array, behind: Array) -> Array:
    """The second difference. The slope counts too, so that a stretch without curvature does not invite a long step."""
    rise = jnp.abs(ahead + behind) + (ahead - behind) ** 2 / 4
    return jnp.where(jnp.isfinite(rise), rise, jnp.inf)


def _resize(sizes: Array, too_far: Array, rise: Array) -> tuple[Array, Array, Array]:
    """The next `sizes` and `too_far`, after moves with this multiple of the aim; and whether all were near enough."""
    too_far = jnp.where(rise > tuning.MOST_RISE, sizes, too_far)
    settled = (rise <= tuning.MOST_RISE) & ((rise > tuning.LEAST_RISE) | (sizes >= too_far / 2))
    rescaled = sizes * jnp.clip(rise**-0.5, tuning.LEAST_RESCALING, tuning.MOST_RESCALING)
    return jnp.where(settled, sizes, jnp.minimum(rescaled, too_far / 2)), too_far, settled.all()
