"""A plant whose inputs lie in a range away from zero. Methods start from u = 0, so they are given u - centre."""

import jax
import numpy as np

from rhpg_jax._controllers.controller import Controller
from rhpg_jax._problems import tuning
from rhpg_jax._protocols.result import Result


def choose_centre(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """(m,) zero for an input whose range holds it with room to spare, and otherwise a point well inside the range."""
    return np.array([_centre(float(least), float(most)) for least, most in zip(low, high, strict=True)])


def _centre(low: float, high: float) -> float:
    has_low, has_high = low > -tuning.NO_BOUND, high < tuning.NO_BOUND
    if has_low and has_high:
        return 0.0 if min(-low, high) > tuning.ROOM_AROUND_ZERO * (high - low) else (low + high) / 2
    if has_low and low >= 0:
        return low + max(low, 1.0)
    return high + min(high, -1.0) if has_high and high <= 0 else 0.0


def add_to_inputs(result: Result, centre: np.ndarray) -> Result:
    """The same law for u, from one for u - centre."""
    centre = centre.astype(result.feedforwards.dtype)
    feedforwards = np.asarray(result.feedforwards) + centre
    if (wiring := result._wiring) is not None and wiring.window > 1:  # the inputs that it remembers are u too
        past_inputs = np.asarray(result.gains)[..., wiring.window * wiring.outputs : wiring.history_size]
        feedforwards += past_inputs @ np.tile(centre, wiring.window - 1)
    controller = None if result._controller is None else _shifted(result._controller, centre)
    return result._with(feedforwards=jax.device_put(feedforwards), _controller=controller)


def _shifted(controller: Controller, centre: np.ndarray) -> Controller:
    controller = jax.device_get(controller)
    wiring = controller._wiring
    if (kalman := wiring.filter) is not None:
        wiring = wiring._with(filter=kalman._replace(drift=kalman.drift - kalman.B @ centre))
    return controller._with(feedforward=controller.feedforward + centre, _wiring=wiring)
