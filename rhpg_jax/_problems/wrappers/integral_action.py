"""Integral action: feedback on the summed error of some outputs."""

import numpy as np

from rhpg_jax._controllers.controller import Wiring
from rhpg_jax._core import checks
from rhpg_jax._core.pytree import frozen, is_traced
from rhpg_jax._core.types import AnyArray, Numbers
from rhpg_jax._lti.matrices import as_weight
from rhpg_jax._problems.wrappers.augmented import Augmented, require_stepwise
from rhpg_jax._problems.wrappers.sensor import OutputMap, is_function, output_matrix
from rhpg_jax._protocols.problem import Problem
from rhpg_jax._status import Status


@frozen
class IntegralAction(Augmented):
    """A problem whose state is (x, s), where s' = s + Cx - setpoint sums the errors of the outputs Cx.

    In a stable loop s settles, so the error dies out under any steady disturbance and for any setpoint. Run the
    gain with `result.controller`, whose `step` takes a new setpoint.

    Args:
        problem: an `LQR`, a simulator, or an `OutputFeedback` around one, whose outputs must then show Cx.
        C: (k, n), with no more rows than there are inputs, and no zero at 1. Around an `OutputFeedback` it may
            instead have a column for each output. If a sensor matrix is square, the columns are the states.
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

    def __init__(self, problem: Problem, C: OutputMap, weight: Numbers, *, setpoint: Numbers | None = None) -> None:
        plant = require_stepwise(problem)
        if isinstance(plant, Augmented) and len(plant._weight):
            raise ValueError("problem already has IntegralAction: put all its tracked outputs in one C.")
        if is_function(C):
            raise TypeError("C must be a matrix: the controller sums Cx itself.")
        tracked = output_matrix(C)
        count = len(tracked)
        if count > plant.m:
            raise ValueError(
                f"C has {count} rows, but the plant has {plant.m} input{'s' * (plant.m > 1)}. Each input can hold one "
                "output at its setpoint, so track fewer outputs or add inputs."
            )
        if not is_traced(tracked) and _rank(np.asarray(tracked)) < count:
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
        if not is_traced(self) and self._has_zero_at_one():
            raise ValueError(f"This problem cannot be stabilised. {Status.ZERO_AT_ONE.message}")


def _rank(matrix: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(matrix / np.maximum(np.abs(matrix).max(axis=1, keepdims=True), 1e-30)))


def _tracked_outputs(tracked: AnyArray, problem: Augmented) -> AnyArray:
    """(k, outputs) from a C on the plant's state, on y, or on z."""
    sensor, columns = problem._sensor, tracked.shape[1]
    assert sensor is not None
    if columns == problem._plant.n and sensor.matrix is not None:
        return sensor.in_outputs(tracked)
    if columns == sensor.size or (columns == problem.n and not tracked[:, sensor.size :].any()):
        return tracked[:, : sensor.size]
    states = f", or for each of {problem._plant.n} states" * (sensor.matrix is not None)
    raise ValueError(f"C has shape {tracked.shape}, but it needs a column for each of {sensor.size} outputs{states}.")
