"""Feedback from outputs alone."""

import numpy as np

from rhpg_jax._controllers.controller import Wiring
from rhpg_jax._core import checks
from rhpg_jax._core.pytree import frozen
from rhpg_jax._core.types import Numbers
from rhpg_jax._problems.wrappers.augmented import Augmented, require_stepwise
from rhpg_jax._problems.wrappers.sensor import OutputMap, Sensor, is_function, output_matrix
from rhpg_jax._protocols.problem import Problem


@frozen
class OutputFeedback(Augmented):
    """A problem of which the learner sees only the outputs y, its own inputs, and costs.

    It learns u = -Kz on z = (y_t, ..., y_{t-p+1}, u_{t-1}, ..., u_{t-p+1}), and `result.controller` runs that. Each
    episode begins with p - 1 steps of random inputs. Before learning, `solve` plays short episodes to choose
    the window, on top of any budget. All of these are counted.

    Args:
        problem: an `LQR`, a simulator, or an `IntegralAction` around one.
        C: the matrix (outputs, n) in y = Cx, a state-space object that has one, or a function of x.
        window: p. By default the shortest that shows the whole state; under noise, the shortest whose
            estimated cost is within 10% of that of the longest that is tried, about 16.
        measurement_noise: the standard deviation of Gaussian noise added to y, a number or (outputs,).

    >>> import jax, rhpg_jax as rhpg
    >>> problem = rhpg.OutputFeedback(rhpg.LQR([[1, 1], [0, 1]], [0, 1], Q=1, R=1), C=[1, 0])
    >>> result = rhpg.solve(problem, rhpg.LeastSquares(), jax.random.key(0))
    >>> print(result.controller.window, f"{rhpg.evaluate(problem, result.K).spectral_radius:.3f}")
    2 0.422
    """

    def __init__(
        self, problem: Problem, C: OutputMap, window: int | None = None, *, measurement_noise: Numbers | None = None
    ) -> None:
        plant = require_stepwise(problem)
        if isinstance(plant, Augmented) and plant._sensor is not None:
            raise ValueError("problem already has OutputFeedback: put all its outputs in one C.")
        if window is not None and (window := checks.static_count("window", window)) >= plant.max_steps:
            raise ValueError(f"window is {window}, which leaves no step to learn from in max_steps={plant.max_steps}.")
        if isinstance(plant, Augmented) and not is_function(C) and output_matrix(C).shape[1] == plant._plant.n:
            sensor = Sensor(C, measurement_noise, plant._plant)  # the controller keeps the sums itself
            wiring = plant._wiring._with(tracked=sensor.in_outputs(plant._wiring.tracked))
            self._assemble(plant._plant, sensor, window, wiring, plant._weight, plant._has_setpoint)
        else:
            sensor = Sensor(C, measurement_noise, plant)
            wiring = Wiring(1, plant.m, np.zeros((0, sensor.size)), np.zeros(0))
            self._assemble(plant, sensor, window, wiring, np.zeros((0, 0)), False)
