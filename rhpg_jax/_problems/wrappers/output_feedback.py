"""Feedback from outputs alone, and integral action."""

from typing import Any

import numpy as np

from rhpg_jax._controllers.controller import Wiring
from rhpg_jax._core import checks
from rhpg_jax._core.pytree import frozen, is_traced
from rhpg_jax._lti.matrices import as_weight
from rhpg_jax._problems.stepwise import Stepwise
from rhpg_jax._problems.wrappers.augmented import Augmented
from rhpg_jax._problems.wrappers.sensor import Sensor, output_matrix


@frozen
class OutputFeedback(Augmented):
    """A problem of which the learner sees only the outputs y, its own inputs, and costs.

    It learns u = -Kz on z = (y_t, ..., y_{t-p+1}, u_{t-1}, ..., u_{t-p+1}), and `result.controller` runs that. Each
    episode begins with p - 1 steps of random inputs. Before learning, `solve` plays a survey of short episodes, on
    top of any budget. All of these are counted.

    Args:
        problem: an `LQR`, a simulator, or an `IntegralAction` around one.
        C: the matrix (outputs, n) in y = Cx, a state-space object that has one, or a function of x.
        window: p. By default the shortest that shows the whole state; under noise, that predicts y nearly best.
        measurement_noise: the standard deviation of Gaussian noise added to y, a number or (outputs,).

    >>> import jax, rhpg_jax as rhpg
    >>> problem = rhpg.OutputFeedback(rhpg.LQR([[1, 1], [0, 1]], [0, 1], Q=1, R=1), C=[1, 0])
    >>> result = rhpg.solve(problem, rhpg.LeastSquares(), jax.random.key(0))
    >>> print(result.controller.window, f"{rhpg.evaluate(problem, result.K).spectral_radius:.3f}")
    2 0.422
    """

    def __init__(self, problem: Any, C: Any, window: int | None = None, *, measurement_noise: Any = None) -> None:
        plant = _checked(problem)
        if _sees_outputs(plant):
            raise ValueError("problem already has OutputFeedback: put all its outputs in one C.")
        if window is not None and (window := checks.static_count("window", window)) >= plant.max_steps:
            raise ValueError(f"window is {window}, which leaves no step to learn from in max_steps={plant.max_steps}.")
        if isinstance(plant, Augmented) and not _is_function(C) and output_matrix(C).shape[1] == plant._plant.n:
            sensor = Sensor(C, measurement_noise, plant._plant)  # the controller keeps the sums itself
            wiring = plant._wiring._with(tracked=_in_outputs(plant._wiring.tracked, sensor))
            self._assemble(plant._plant, sensor, window, wiring, plant._weight, plant._has_setpoint)
        else:
            sensor = Sensor(C, measurement_noise, plant)
            wiring = Wiring(1, plant.m, np.zeros((0, sensor.size)), np.zeros(0))
            self._assemble(plant, sensor, window, wiring, np.zeros((0, 0)), False)


@frozen
class IntegralAction(Augmented):
    """A problem whose state is (x, s), where s' = s + Cx - setpoint sums the errors of the outputs Cx.

    In a stable loop s settles, so the error dies out under any steady disturbance and for any setpoint. Run the
    gain with `result.controller`, whose `step` takes a new setpoint.

    Args:
        problem: an `LQR`, a simulator, or an `OutputFeedback` around one, whose outputs must then show Cx.
        C: (k, n), with no more rows than there are inputs. Around an `OutputFeedback` it may instead have a column
            for each output.
        weight: (k, k) or a number; it is to s what Q is to x.
        setpoint: a number or (k,), to learn with. Zero by default.

    >>> import jax, rhpg_jax as rhpg
    >>> problem = rhpg.IntegralAction(rhpg.LQR(0.9, 1, 1, 1), C=1, weight=0.1)
    >>> controller = rhpg.solve(problem, rhpg.LeastSquares(), jax.random.key(0)).controller
    >>> x, memory = 0.0, controller.reset()
    >>> for _ in range(100):
    ...     memory, u = controller.step(memory, x, setpoint=2)
    ...     x = 0.9 * x + u[0] + 0.5
    >>> print(f"{x:.3f}")
    2.000
    """

    def __init__(self, problem: Any, C: Any, weight: Any, *, setpoint: Any = None) -> None:
        plant = _checked(problem)
        if isinstance(plant, Augmented) and len(plant._weight):
            raise ValueError("problem already has IntegralAction: put all its tracked outputs in one C.")
        if _is_function(C):
            raise TypeError("C must be a matrix: the controller sums Cx itself.")
        tracked = output_matrix(C)
        count = len(tracked)
        if count > plant.m:
            raise ValueError(
                f"C has {count} rows, but the plant has {plant.m} input{'s' * (plant.m > 1)}. Each input can hold one "
                "output at its setpoint, so track fewer outputs or add inputs."
            )
        if not is_traced(tracked) and _rank(tracked) < count:
            raise ValueError("The rows of C are zero or depend on each other, so their sums cannot all be held.")
        weight = as_weight("weight", weight, count, f"C has {count} rows", definite=True)
        target = checks.real_array("setpoint", 0 if setpoint is None else setpoint)
        if target.shape not in ((), (count,)):
            raise ValueError(f"setpoint has shape {target.shape}, but C has {count} rows.")
        wiring = Wiring(1, plant.m, tracked, target * np.ones(count, target.dtype))
        has_setpoint = is_traced(target) or bool(target.any())
        if isinstance(plant, Augmented):
            wiring = wiring._with(tracked=_tracked_outputs(tracked, plant))
            self._assemble(plant._plant, plant._sensor, plant.window, wiring, weight, has_setpoint)
        elif tracked.shape[1] != plant.n:
            raise ValueError(f"C has shape {tracked.shape}, but it needs a column for each of {plant.n} states.")
        else:
            self._assemble(plant, None, 1, wiring, weight, has_setpoint)


def _checked(problem: Any) -> Stepwise:
    if not isinstance(problem, Stepwise):
        raise TypeError(f"problem must be an LQR, a Simulator or a PythonSimulator, but it is {problem!r:.60}.")
    return problem


def _sees_outputs(problem: Stepwise) -> bool:
    return isinstance(problem, Augmented) and problem._sensor is not None


def _is_function(C: Any) -> bool:
    return callable(C) and not hasattr(C, "C")


def _rank(matrix: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(matrix / np.maximum(np.abs(matrix).max(axis=1, keepdims=True), 1e-30)))


def _tracked_outputs(tracked: Any, problem: Augmented) -> Any:
    """(k, outputs) from a C on the plant's state, on y, or on z."""
    sensor, columns = problem._sensor, tracked.shape[1]
    assert sensor is not None
    if columns == problem._plant.n and sensor.matrix is not None:
        return _in_outputs(tracked, sensor)
    if columns == sensor.size or (columns == problem.n and not tracked[:, sensor.size :].any()):
        return tracked[:, : sensor.size]
    states = f", or for each of {problem._plant.n} states" * (sensor.matrix is not None)
    raise ValueError(f"C has shape {tracked.shape}, but it needs a column for each of {sensor.size} outputs{states}.")


def _in_outputs(tracked: Any, sensor: Sensor) -> np.ndarray:
    """The M for which M y = tracked @ x."""
    if is_traced((tracked, sensor.matrix)):
        raise ValueError("With a traced C, put IntegralAction outside, and give it a column for each output.")
    sizes = np.maximum(np.abs(sensor.matrix).max(axis=1), 1e-30)
    combination = np.linalg.lstsq((sensor.matrix / sizes[:, None]).T, tracked.T)[0].T / sizes
    if (np.abs(combination @ sensor.matrix - tracked).max(axis=1) > 1e-6 * np.abs(tracked).max(axis=1)).any():
        raise ValueError("The tracked outputs must be measured, but they are no combination of OutputFeedback's C.")
    return combination
