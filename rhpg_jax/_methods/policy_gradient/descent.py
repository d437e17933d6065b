"""The gradient steps of one stage: draw a direction, estimate the slope of the cost along it, and move."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._core.types import PyTree
from rhpg_jax._methods.common import optimizers
from rhpg_jax._methods.policy_gradient import tuning
from rhpg_jax._methods.policy_gradient.axes import Axes
from rhpg_jax._methods.policy_gradient.measurements import Objective
from rhpg_jax._methods.policy_gradient.scales import Scales
from rhpg_jax._numerics.linalg import all_finite, norm
from rhpg_jax._protocols.loops import Recursion
from rhpg_jax._protocols.method import Stage

# (the cost J of one episode, K, rU, the mean cost) -> r times the slope of J along U
Slope = Callable[[Callable[[Array], Array], Array, Array, Array], Array]


def one_point_slope(J: Callable[[Array], Array], K: Array, change: Array, mean_cost: Array) -> Array:
    return J(K + change) - mean_cost


def two_point_slope(J: Callable[[Array], Array], K: Array, change: Array, mean_cost: Array) -> Array:
    return (J(K + change) - J(K - change)) / 2


class Steps(NamedTuple):
    """How a stage explores and moves."""

    axes: Axes  # in which directions are drawn and steps are taken
    dual: Axes  # `axes.dual()`, so that no step inverts a matrix
    radius: Array  # in units
    rate: Array  # the share of a Newton step along the sampled direction that is taken


class Iterate(NamedTuple):
    drift: Array  # (m, n) the gain minus the stage's first; small, so that rounding does not swallow a tiny step
    drift_sum: Array  # (m, n) over the stage's steps
    gradient_sum: Array  # (m, n) likewise, for the error bar
    square_sum: Array  # (m, n) of the gradients
    optimizer_state: PyTree
    lost: Array  # steps in a row without a finite cost

    @classmethod
    def start(cls, gain: Array, optimizer_state: PyTree) -> "Iterate":
        zero = jnp.zeros_like(gain)
        return cls(zero, zero, zero, zero, optimizer_state, jnp.int32(0))


class Descent(NamedTuple):
    stage: Stage
    first_gain: Array  # (m, n)
    objective: Objective
    scales: Scales
    steps: Steps
    slope: Slope
    optimizer: optimizers.Optimizer | None

    def run_block(self, step: Array, end: Array, iterate: Iterate, batch: int) -> tuple[Array, Iterate]:
        def unfinished(step: Array, iterate: Iterate) -> Array:
            return (step < end) & (iterate.lost < tuning.LOST_STEPS)

        return self.stage.loops.steps(
            Recursion(unfinished, self.draw, self.gradient, self.update, batch), step, iterate
        )

    def draw(self, step: Array, member: Array) -> tuple[PyTree, Array]:
        """An episode, and a direction U (m, n) on the unit sphere."""
        stream, problem = self.stage.stream.at(step, member), self.stage.problem
        direction = stream.normal(self.first_gain.shape, problem.dtype, skip=problem.n)
        return self.stage.oracle.draw(stream), direction / norm(direction)

    def gradient(self, iterate: Iterate, drawn: tuple[PyTree, Array]) -> Array:
        """An estimate (m, n) of the gradient over mn, in `Steps.axes` and as a share of the cost's level."""
        episode, direction = drawn

        def cost(gain: Array) -> Array:
            return self.stage.oracle.hold(episode, gain, *self.objective)[1]

        change = self.steps.axes.change(self.steps.radius * direction)
        rise = self.slope(cost, self.first_gain + iterate.drift, change, self.scales.mean)
        return rise / (self.steps.radius * self.scales.level) * direction

    def update(self, step: Array, iterate: Iterate, gradient: Array) -> Iterate:
        """An estimate that is not finite moves nothing."""
        finite = all_finite(gradient)
        gradient = jnp.where(finite, gradient, 0)
        change, optimizer_state = self._change(iterate, gradient)
        drift = iterate.drift + change
        return Iterate(
            drift,
            drift_sum=iterate.drift_sum + drift,
            gradient_sum=iterate.gradient_sum + gradient,
            square_sum=iterate.square_sum + gradient**2,
            optimizer_state=optimizer_state,
            lost=jnp.where(finite, 0, iterate.lost + 1),
        )

    def _change(self, iterate: Iterate, gradient: Array) -> tuple[Array, PyTree]:
        if self.optimizer is None:
            move = -self.steps.rate * gradient
            return self.steps.axes.change(move * jnp.minimum(1, tuning.LONGEST_MOVE / norm(move))), None
        plain_gradient = self.steps.dual.change(gradient * (gradient.size * self.scales.level))
        gain = self.first_gain + iterate.drift
        return optimizers.update(self.optimizer, plain_gradient, iterate.optimizer_state, gain)
