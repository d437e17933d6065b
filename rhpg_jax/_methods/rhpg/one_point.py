"""The paper's estimator."""

from jax import Array

from rhpg_jax._methods.rhpg.algorithm import one_point_gradient
from rhpg_jax._methods.rhpg.gradient_method import GradientMethod
from rhpg_jax._methods.rhpg.options import Query


class OnePoint(GradientMethod):
    """RHPG-RL: Algorithm 1 of Neshaei Moghaddam, Olshevsky and Gharesifard. One query an estimate.

        gradient = -Q_h(x0, -K x0 + sigma eta) eta x0' / sigma,    eta ~ N(0, I)

    Given `sigma` and `optimizer=optax.sgd(lambda i: c / (i + theta))` it is the algorithm as printed, and
    makes no other query. `GradientMethod` describes the arguments.

    >>> import jax, rhpg_jax as rhpg
    >>> problem = rhpg.LQR(5, 0.33, 1, 1, terminal=300)
    >>> result = rhpg.solve(problem, rhpg.OnePoint(steps=20_000), jax.random.key(0), horizon=3, runs=30)
    >>> print(abs(result.K.mean() - 14.548) < 0.1)
    True
    """

    def estimate(self, query: Query, gain: Array, noise: Array, sigma: Array) -> Array:
        return one_point_gradient(query, gain, noise, sigma)
