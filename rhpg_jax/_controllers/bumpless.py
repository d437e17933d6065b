"""Bumpless start: the sums of integral action with which the first input is the one that held the plant at rest."""

import numpy as np

from rhpg_jax._controllers.limits import pseudo_inverse
from rhpg_jax._controllers.wiring import Wiring, library_of
from rhpg_jax._core.types import AnyArray


def sums_at_rest(K: AnyArray, feedforward: AnyArray, wiring: Wiring) -> tuple[AnyArray, AnyArray]:
    """The gain (..., k, outputs) and the offset (..., k) that give those sums from the output y.

    Only a Kalman filter has a model that tells which input holds an output. Without one, the sums start at zero.
    """
    xp, observer = library_of(K), wiring.filter
    if observer is None or not wiring.sums:
        return xp.zeros_like(wiring.tracked), xp.zeros_like(wiring.tracked[..., 0])

    def on_y_and_one(gain: AnyArray, offset: AnyArray) -> AnyArray:
        return xp.concatenate([gain, offset[..., None]], axis=-1)

    on_output, on_state, on_sums = xp.split(K, np.array([wiring.outputs, wiring.history_size]), axis=-1)
    state = on_y_and_one(observer.rest_gain, observer.rest_offset)
    resting_input = pseudo_inverse(observer.B) @ (state - observer.A @ state - on_y_and_one(observer.L, observer.drift))
    demand = on_y_and_one(-on_output, feedforward) - on_state @ state
    sums = pseudo_inverse(on_sums) @ (demand - resting_input)
    return sums[..., :-1], sums[..., -1]
