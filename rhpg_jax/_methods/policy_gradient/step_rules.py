"""The default radius, step size and length of a stage, from the measured scales."""

import jax.numpy as jnp
from jax import Array

from rhpg_jax._methods.policy_gradient import tuning
from rhpg_jax._methods.policy_gradient.scales import Scales
from rhpg_jax._protocols.description import Description


def one_point_noise(scales: Scales) -> Array:
    """Of a cost in an estimate, as a share of the level: all that differs between episodes."""
    return jnp.nan_to_num(jnp.maximum(scales.scatter, tuning.LEAST_ONE_POINT_NOISE))


def two_point_noise(scales: Scales) -> Array:
    """Only what a replay changes."""
    return jnp.nan_to_num(scales.replay_noise)


def default_radius(noise: Array, estimates: Array, problem: Description) -> Array:
    """In units. A slope is off by noise / radius, less as estimates are averaged, and by radius^2: balance the two."""
    rounding = float(jnp.finfo(problem.dtype if problem.linear else jnp.float32).eps)  # a simulator may use float32
    averaged_noise = noise * (problem.m * problem.n) / jnp.sqrt(1 + estimates)
    return jnp.minimum(jnp.cbrt(averaged_noise + rounding), tuning.LARGEST_RADIUS)


def default_rate(noise: Array, radius: Array, entries: int, batch: int) -> Array:
    """The share of the Newton step along the sampled direction that is taken."""
    per_sample = tuning.SAMPLE_DAMPING + tuning.NOISE_DAMPING * entries * (noise / radius) ** 2
    return 1 / (tuning.DAMPING + per_sample / batch)


def shortest_stage(rate: Array, entries: int) -> Array:
    """Its steps, as a float."""
    return tuning.SETTLING_TIMES * entries / rate


def wanted_stage(last_steps: Array, last_discount: Array, is_changing: Array) -> Array:
    """Its steps: twice the last one's once the cost no longer changes its shape, and as few as may be before."""
    return jnp.where(last_discount < 1, 0, jnp.where(is_changing, last_steps, 2 * last_steps))


def is_changing(last_units: Array, last_level: Array, scales: Scales) -> Array:
    """Whether the last stage has taken the gain to where the cost has another shape."""
    units_grew = jnp.log(scales.units / last_units).mean() > tuning.UNITS_GROWTH
    return units_grew | (last_level > tuning.LEVEL_FALL * scales.level)
