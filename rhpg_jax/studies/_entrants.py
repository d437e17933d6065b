"""The methods of a comparison, and what each is given. docs/guides/own-method.md states the rules in words.

The model sets a horizon for the methods that need one, and a first gain for those that need one that stabilises.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from rhpg_jax._lti.host import in_float64, is_zero_gain, optimum, spectral_radius, stationary_cost, sufficient_horizon
from rhpg_jax._methods.identify.algorithm import Identify
from rhpg_jax._methods.least_squares.algorithm import LeastSquares
from rhpg_jax._methods.policy_gradient.algorithm import PolicyGradient
from rhpg_jax._methods.policy_gradient.discount_annealing import DiscountAnnealing
from rhpg_jax._methods.rhpg.gradient_method import GradientMethod
from rhpg_jax._methods.rhpg.one_point import OnePoint
from rhpg_jax._methods.rhpg.two_point import TwoPoint
from rhpg_jax._problems.lqr import LQR
from rhpg_jax._protocols.method import Method
from rhpg_jax.studies._floor import Floor, cramer_rao_floor

Factory = Callable[[int], Method]

METHODS = (
    "one-point",
    "one-point-baseline",
    "two-point",
    "least-squares",
    "identify",
    "policy-gradient-one-point",
    "policy-gradient",
    "discount-annealing",
)
RESOLUTION = 1e-5  # the relative error that the horizon leaves, and the least that a chart shows
_START_COST = 4.0  # times the optimal one


class Field:
    """A plant, and what a comparison takes from its model."""

    def __init__(self, problem: LQR, horizon: int | None) -> None:
        self.problem, self.model, self._given_horizon = problem, in_float64(problem._model), horizon
        self.K_star, P_star = optimum(self.model)
        if is_zero_gain(self.model, self.K_star, P_star):
            raise ValueError("The optimal gain is zero, so no error is relative to it: compare on another plant.")

    @functools.cached_property
    def horizon(self) -> int:
        eps = RESOLUTION * float(np.linalg.norm(self.K_star))
        return self._given_horizon or sufficient_horizon(self.model, self.problem.terminal, eps)

    @functools.cached_property
    def floor(self) -> Floor | None:
        return cramer_rao_floor(self.problem)

    @functools.cached_property
    def stable_start(self) -> np.ndarray:
        """K* shrunk towards 0, for as long as it stabilises and costs at most four times the optimum."""
        allowed, low, high = _START_COST * self._cost(self.K_star), 0.0, 1.0
        if self._cost(0 * self.K_star) <= allowed:
            return 0 * self.K_star
        for _ in range(20):
            share = (low + high) / 2
            low, high = (low, share) if self._cost(share * self.K_star) <= allowed else (share, high)
        return high * self.K_star

    def _cost(self, K: np.ndarray) -> float:
        if spectral_radius(self.model, K) > 1 - 1e-9:
            return math.inf
        P = stationary_cost(self.model.closed_loop(K), self.model.step_weight(K))
        return float(np.sum(P * self.problem._initial_states.covariance()))

    def factory(self, name: str) -> Factory:
        """Without noise, the methods that fit take what they need, whatever the budget."""
        exact = self.problem._description.exact
        factories: dict[str, Factory] = {
            "one-point": OnePoint,
            "one-point-baseline": lambda steps: OnePoint(steps, baseline=True),
            "two-point": lambda steps: TwoPoint(math.ceil(steps / 2)),
            "least-squares": lambda queries: LeastSquares(queries=None if exact else queries),
            "identify": lambda steps: Identify(None if exact else steps),
            "policy-gradient-one-point": lambda steps: PolicyGradient(steps, points=1, initial_gain=self.stable_start),
            "policy-gradient": lambda steps: PolicyGradient(math.ceil(steps / 2), initial_gain=self.stable_start),
            "discount-annealing": lambda steps: DiscountAnnealing(math.ceil(steps / 2)),
        }
        return factories[name]

    def enter(self, factory: Factory, budget: int) -> tuple[Method, int | None]:
        """The method for this budget, which a receding horizon shares out over its stages, and that horizon."""
        method, horizon = factory(budget), None
        if not isinstance(method, Method):
            raise TypeError(f"A function in methods must return a method, but it returned {method!r:.60}.")
        if isinstance(method, GradientMethod):
            method, horizon = factory(math.ceil(budget / self.horizon)), self.horizon
        method._checked()._plan(self.problem._description, horizon)
        return method, horizon
