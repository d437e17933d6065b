"""The estimator that the paper compares against."""

import jax.numpy as jnp
from jax import Array

from rhpg_jax._core import checks
from rhpg_jax._core.types import AnyArray, Numbers
from rhpg_jax._methods.common.optimizers import Optimizer
from rhpg_jax._methods.rhpg.gradient_method import GradientMethod
from rhpg_jax._methods.rhpg.options import Query
from rhpg_jax._methods.rhpg.scales import Scales
from rhpg_jax._methods.rhpg.step_rules import StepRule, two_point_radius, two_point_rule
from rhpg_jax._numerics.linalg import dot
from rhpg_jax._protocols.description import Description


class TwoPoint(GradientMethod):
    """RHPG, after Zhang and Basar. Two queries an estimate, which must share their x0.

        gradient = mn (J(K + rU; x0) - J(K - rU; x0)) U / 2r,    U uniform on the Frobenius sphere

    Args:
        steps: gradient steps for each stage.
        radius: r. By default each entry of the gain has its own, from the measured scales of the cost.
        optimizer: any optax optimizer. By default a constant step from those scales; it decays if the
            costs are not exactly quadratic.
        step_scale, batch, warm_start, initial_gain, tolerance, feedforward: as for `GradientMethod`.

    >>> import jax, rhpg_jax as rhpg
    >>> problem = rhpg.LQR(5, 0.33, 1, 1, terminal=300)
    >>> print(f"{rhpg.solve(problem, rhpg.TwoPoint(steps=100), jax.random.key(0), horizon=5).K[0, 0]:.3f}")
    14.548
    """

    _is_one_point = False

    def __init__(
        self,
        steps: Numbers,
        radius: Numbers | None = None,
        optimizer: Optimizer | None = None,
        *,
        step_scale: Numbers = 1.0,
        batch: int = 1,
        warm_start: bool = False,
        initial_gain: Numbers | None = None,
        tolerance: Numbers | None = None,
        feedforward: bool | None = None,
    ) -> None:
        super().__init__(
            steps,
            None if radius is None else checks.positive("radius", radius),
            optimizer,
            step_scale=step_scale,
            batch=batch,
            warm_start=warm_start,
            initial_gain=initial_gain,
            tolerance=tolerance,
            feedforward=feedforward,
        )

    @property
    def radius(self) -> AnyArray | None:
        """r, which `GradientMethod` knows as `sigma`."""
        return self.sigma

    def __repr__(self) -> str:
        return super().__repr__().replace(" sigma=", " radius=", 1)

    def noise_shape(self, m: int, n: int) -> tuple[int, ...]:
        return (m, n)

    def estimate(self, query: Query, gain: Array, noise: Array, sigma: Array) -> Array:
        direction = jnp.sign(noise) if noise.size == 1 else noise / jnp.sqrt(dot(noise.ravel(), noise.ravel()))
        _, ahead = query(gain + sigma * direction)
        _, behind = query(gain - sigma * direction)
        return gain.size / (2 * sigma) * (ahead - behind) * direction

    def _default_sigma(self, scales: Scales) -> Array:
        return two_point_radius(scales)

    def _default_rule(self, scales: Scales, sigma: Array, problem: Description) -> StepRule:
        return two_point_rule(scales, sigma, self.batch, problem)
