"""What one stage's fit says of the optimum, and how two stages compare."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._methods.common import tolerances
from rhpg_jax._methods.common.quadratic import Design, Fit, optimize
from rhpg_jax._methods.least_squares import tuning
from rhpg_jax._methods.least_squares.exploration import StageData
from rhpg_jax._numerics.linalg import diagonal, largest, matmul, norm, total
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
    is_controller: Array | None = None  # (m, 1) in a game, the rows of the gain that are the answer, and so are judged

    def relative_parts(self, matrix: Array) -> Array:
        """(parts,) the relative size of a change (m, n) in the gain."""
        matrix = _controller_rows(matrix, self.is_controller)
        if len(self.size) == 1:
            return norm(matrix)[None] / self.size
        return jnp.stack([norm(matrix[:, :-1]), norm(matrix[:, -1])]) / self.size

    def relative(self, matrix: Array) -> Array:
        """The same for the part that changes most."""
        return largest(self.relative_parts(matrix))

    @property
    def state_costs(self) -> Array:
        """(varying,) the size of each state's own cost."""
        return jnp.abs(diagonal(self.cost_matrix)[: len(self.state_errors)])


class Change(NamedTuple):
    """From one estimate to another, relative to the second. What their errors cannot explain is significant."""

    gain: Array
    significant_gain: Array
    cost: Array
    significant_cost: Array  # of the mean cost or of any one state's

    @property
    def significant(self) -> Array:
        return jnp.maximum(self.significant_gain, self.significant_cost)


def no_estimate(problem: Description) -> Estimate:
    m, n = problem.m, problem.n
    shapes = [(m, n), (m, n), 1 + problem.affine, (n, n), (), (), n - problem.affine]
    blank = Estimate(*(jnp.zeros(shape, problem.dtype) for shape in shapes))
    return blank._replace(is_controller=_is_controller(problem))


def _is_controller(problem: Description) -> Array | None:
    return jnp.arange(problem.m)[:, None] < problem.m - problem.maximizers if problem.maximizers else None


def _controller_rows(matrix: Array, is_controller: Array | None) -> Array:
    return matrix if is_controller is None else jnp.where(is_controller, matrix, 0)


def estimate_optimum(design: Design, data: StageData, explored_gain: Array) -> Estimate:
    """From the queries that a stage made around `explored_gain`."""
    fit, k, dtype = data.fit, design.varying, explored_gain.dtype
    blocks, scatter = data.blocks.astype(dtype), fit.scatter[:k, :k]
    correction, error, cost_matrix = optimize(design, fit, data.spread, blocks)
    gain = explored_gain + correction
    least_value = jnp.maximum(data.exploration.cost_floor, jnp.finfo(dtype).eps * fit.value(design))
    value = jnp.abs(total(cost_matrix[:k, :k] * scatter)) + least_value
    errors = fit.standard_errors(blocks)
    if design.watched:
        state_errors = errors[-1 - k : -1]
    else:
        state_errors = (errors[-1] + tuning.HIDDEN_RESIDUALS * fit.residual) / diagonal(scatter)
    is_controller = _is_controller(design.problem)
    size = _size_of(_controller_rows(gain, is_controller), value, design, data)
    return Estimate(gain, error, size, cost_matrix, value, errors[-1], state_errors, is_controller)


def _size_of(gain: Array, value: Array, design: Design, data: StageData) -> Array:
    """(parts,) a gain that is zero has no relative error, so it is judged against the size at which gains matter."""
    fit, k = data.fit, design.varying
    typical_input = jnp.sqrt(value / fit.exploration_cost(design) * total(data.spread**2))
    typical_gain = typical_input / jnp.sqrt(total(diagonal(fit.scatter[:k, :k])))
    feedback = norm(gain[:, :k])
    is_zero = feedback <= tuning.ZERO_ROUNDINGS * jnp.finfo(gain.dtype).eps * typical_gain
    least_share = jnp.where(is_zero, 1.0, tuning.NEGLIGIBLE_GAIN)
    size = (feedback + least_share * typical_gain)[None]
    if not design.problem.affine:
        return size
    used_input = jnp.sqrt(jnp.abs(total(matmul(gain, fit.scatter) * gain)))
    return jnp.append(size, used_input + least_share * typical_input)


def compare(old: Estimate, new: Estimate, fit: Fit) -> Change:
    """Watches each state's own cost too: a slow mode in small units hides in the mean. It is infinite at first."""
    k, chance = len(new.state_errors), tolerances.CHANCE_ERRORS
    gain = new.relative_parts(new.gain - old.gain)
    significant_gain = gain - chance * new.relative_parts(jnp.hypot(new.error, old.error))

    scatter, shift = fit.scatter[:k, :k], (new.cost_matrix - old.cost_matrix)[:k, :k]
    cost, cost_error = total(shift * scatter) / new.value, jnp.hypot(new.value_error, old.value_error) / new.value
    state_costs = new.state_costs + jnp.finfo(shift.dtype).eps * new.value / diagonal(scatter)
    states = (jnp.abs(diagonal(shift)) - chance * jnp.hypot(new.state_errors, old.state_errors)) / state_costs

    unknown = jnp.where(old.size[0] == 0, jnp.inf, 0).astype(cost.dtype)
    return Change(
        gain=largest(gain) + unknown,
        significant_gain=largest(significant_gain) + unknown,
        cost=jnp.abs(cost) + unknown,
        significant_cost=jnp.maximum(jnp.abs(cost) - chance * cost_error, largest(states)) + unknown,
    )


def has_cost_fallen(old: Estimate, new: Estimate, fit: Fit) -> Array:
    """Whether the mean cost has, by more than its standard error."""
    k = len(new.state_errors)
    shift = total((new.cost_matrix - old.cost_matrix)[:k, :k] * fit.scatter[:k, :k])
    return shift < -jnp.hypot(new.value_error, old.value_error)


def significant_shift(old: Estimate, new: Estimate, errors: float = 1.0) -> Array:
    """(m, n) the size of each entry's change, less what that many of its standard errors explain."""
    return jnp.sqrt(jnp.maximum((new.gain - old.gain) ** 2 - errors**2 * (new.error**2 + old.error**2), 0))
