"""What one stage's fit says of the optimum, and how two stages compare."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._methods.common import tolerances
from rhpg_jax._methods.common.quadratic import Design, Fit, minimize
from rhpg_jax._methods.least_squares import tuning
from rhpg_jax._numerics.factorizations import inverse
from rhpg_jax._numerics.linalg import congruence, diagonal, largest, matmul, norm, total
from rhpg_jax._protocols.description import Description


class Estimate(NamedTuple):
    """In terms of x0 - centre. A gain's `parts` are its feedback and, if affine, its input at the centre."""

    gain: Array  # (m, n)
    error: Array  # (m, n) its standard error
    size: Array  # (parts,) what its errors are relative to; 0 before the first stage
    cost_matrix: Array  # (n, n) under that gain
    value: Array  # the mean cost that the scatter of x0 accounts for
    value_error: Array
    state_errors: Array  # (varying,) of the cost matrix's diagonal

    def relative(self, matrix: Array) -> Array:
        """(parts,) the size of a change (m, n) in the gain."""
        return _part_norms(matrix, len(self.size)) / self.size


class Change(NamedTuple):
    """From one estimate to another, relative to the second. An excess is what the fits' errors do not explain."""

    gain: Array
    gain_excess: Array
    cost: Array
    cost_excess: Array
    fell: Array  # whether the mean cost did

    @property
    def excess(self) -> Array:
        return jnp.maximum(self.gain_excess, self.cost_excess)


def _part_norms(matrix: Array, parts: int) -> Array:
    return norm(matrix)[None] if parts == 1 else jnp.stack([norm(matrix[:, :-1]), norm(matrix[:, -1])])


def no_estimate(problem: Description) -> Estimate:
    m, n = problem.m, problem.n
    shapes = [(m, n), (m, n), 1 + problem.affine, (n, n), (), (), n - problem.affine]
    return Estimate(*(jnp.zeros(shape, problem.dtype) for shape in shapes))


def estimate_optimum(design: Design, fit: Fit, gain: Array, spread: Array, blocks: Array, floor: Array) -> Estimate:
    """From a mean over `blocks` fits around `gain`. A cost below `floor` counts as zero."""
    k, eps = design.varying, jnp.finfo(gain.dtype).eps
    blocks, scatter = blocks.astype(gain.dtype), fit.scatter[:k, :k]
    correction, error, cost_matrix = minimize(design, fit, spread, blocks)
    gain += correction
    value = jnp.abs(total(cost_matrix[:k, :k] * scatter)) + jnp.maximum(floor, eps * fit.value(design))
    # A gain that is zero has no relative error, so it is judged against the size at which gains matter.
    typical_input = jnp.sqrt(value / total(jnp.abs(diagonal(fit.blocks(design)[0]))) * total(spread**2))
    typical_gain, size = typical_input / jnp.sqrt(total(diagonal(scatter))), norm(gain[:, :k])
    is_zero = size <= tuning.ZERO_ROUNDINGS * eps * typical_gain
    size = jnp.where(is_zero, typical_gain, size + 1e-7 * typical_gain)[None]
    if design.problem.affine:
        used_input = jnp.sqrt(jnp.abs(total(matmul(gain, fit.scatter) * gain)))
        size = jnp.append(size, used_input + jnp.where(is_zero, 1, 1e-7).astype(gain.dtype) * typical_input)
    errors = fit.standard_errors(blocks)
    # Exact costs have no such errors of their own, and the few spare queries can hide this much.
    state_errors = errors[-1 - k : -1] if design.watched else (errors[-1] + 200 * fit.residual) / diagonal(scatter)
    return Estimate(gain, error, size, cost_matrix, value, errors[-1], state_errors)


def compare(old: Estimate, new: Estimate, fit: Fit) -> Change:
    """Watches each state's own cost too: a slow mode in small units hides in the mean."""
    k, chance = len(new.state_errors), tolerances.CHANCE_ERRORS
    scatter, shift = fit.scatter[:k, :k], (new.cost_matrix - old.cost_matrix)[:k, :k]
    state_values = jnp.abs(diagonal(new.cost_matrix)[:k]) + jnp.finfo(shift.dtype).eps * new.value / diagonal(scatter)
    state_excess = (jnp.abs(diagonal(shift)) - chance * jnp.hypot(new.state_errors, old.state_errors)) / state_values
    cost = jnp.abs(total(shift * scatter)) / new.value
    cost_excess = cost - chance * jnp.hypot(new.value_error, old.value_error) / new.value
    gain = new.relative(new.gain - old.gain)
    gain_excess = gain - chance * new.relative(jnp.hypot(new.error, old.error))
    unknown = jnp.where(old.size[0] == 0, jnp.inf, 0).astype(cost.dtype)
    return Change(
        gain=largest(gain) + unknown,
        gain_excess=largest(gain_excess) + unknown,
        cost=cost + unknown,
        cost_excess=jnp.maximum(cost_excess, largest(state_excess)) + unknown,
        fell=(total(shift * scatter) < 0) & (cost * new.value > jnp.hypot(new.value_error, old.value_error)),
    )


def real_shift(old: Estimate, new: Estimate, errors: float = 1.0) -> Array:
    """(m, n) the size of each entry's change, less what that many of its standard errors explain."""
    return jnp.sqrt(jnp.maximum((new.gain - old.gain) ** 2 - errors**2 * (new.error**2 + old.error**2), 0))


def pool(old: Estimate, new: Estimate) -> Estimate:
    """`new`, with a gain that draws on `old` as far as the two agree. The least mean squared error sets the weight."""
    variance, old_variance = total(new.error**2), total(old.error**2)
    bias = jnp.maximum(total((new.gain - old.gain) ** 2) - variance - old_variance, 0)
    weight = jnp.where(old.size[0] > 0, variance / (variance + old_variance + 2 * bias), 0)
    weight = jnp.nan_to_num(weight)
    error = jnp.hypot((1 - weight) * new.error, weight * jnp.hypot(old.error, real_shift(old, new)))
    return new._replace(gain=new.gain + weight * (old.gain - new.gain), error=error)


def add_regret(regret: Array, design: Design, fit: Fit, spread: Array, estimate: Estimate, repeats: Any) -> Array:
    """(n,) what noise in the tail's gains adds to each state's cost, once this gain has been held `repeats` times.

    An error E in a gain costs E'HE a step. A step forgets about the share of a state's cost that its input makes.
    """
    curvature = congruence(fit.blocks(design)[0], inverse(spread))
    own = matmul((estimate.error**2).T, diagonal(curvature))
    share = diagonal(congruence(curvature, estimate.gain)) / jnp.abs(diagonal(estimate.cost_matrix))
    share = jnp.clip(jnp.nan_to_num(share), 1e-6, 1 - 1e-6)
    forgotten = -jnp.expm1(repeats * jnp.log1p(-share))
    return regret * (1 - forgotten) + own * forgotten / share


def inherited_error(regret: Array, estimate: Estimate) -> Array:
    """(m, n) a gain is off by about the share by which the cost-to-go behind it is."""
    k = len(estimate.state_errors)
    shares = jnp.minimum(regret[:k] / (jnp.abs(diagonal(estimate.cost_matrix)[:k]) + estimate.state_errors), 1)
    shares = jnp.pad(shares, (0, len(regret) - k))
    return jnp.abs(estimate.gain) * shares[None]
