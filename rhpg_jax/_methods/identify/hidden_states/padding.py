"""Compiled code needs fixed shapes, so a model of a lower order is padded with states that stay zero."""

import jax
import numpy as np

from rhpg_jax._controllers.controller import Controller
from rhpg_jax._controllers.lqg import lqg_controller
from rhpg_jax._controllers.wiring import KalmanFilter, Wiring
from rhpg_jax._lti.lqg import InnovationModel, Regulator
from rhpg_jax._methods.identify.hidden_states.loop import as_compensator
from rhpg_jax._methods.identify.hidden_states.plan import HiddenStatesPlan
from rhpg_jax._protocols.method import LQGDesign
from rhpg_jax._protocols.result import Result


def no_design(plan: HiddenStatesPlan) -> LQGDesign:
    """The controller whose input is always zero."""
    n, p, m, k = plan.max_order, plan.problem.n, plan.problem.m, plan.sums
    observer = KalmanFilter(*(np.zeros(shape) for shape in [(n, n), (n, m), (n, p), n, (n, p), n]))
    wiring = Wiring(1, m, np.zeros((k, p)), np.zeros(k), observer)
    design = _design(Controller(np.zeros((m, p + n + k)), np.zeros(m), wiring), np.zeros((m, n + k)), np.zeros(m))
    return jax.tree.map(lambda leaf: leaf if leaf.dtype == bool else leaf.astype(plan.problem.dtype), design)


def padded_design(model: InnovationModel, regulator: Regulator, order: int) -> LQGDesign:
    """The LQG controller of a model, padded to `order`."""
    n = len(model.A)
    controller = _with_order(lqg_controller(model, regulator), order)
    return _design(controller, _resized(regulator.K, -1, 0, n, order), regulator.feedforward)


def trim(result: Result) -> Result:
    """Without the states that no run uses."""
    controller = result.controller
    observer = controller._wiring.filter
    assert observer is not None
    driven = np.concatenate([observer.A, observer.B, observer.L], axis=-1).any(axis=-1)
    order = int(np.nonzero(driven)[-1].max(initial=0)) + 1
    gains = jax.device_put(_resized(np.asarray(result.gains), -1, 0, observer.size, order))
    return result._with(gains=gains, _controller=_with_order(controller, order))


def _design(controller: Controller, gain: np.ndarray, feedforward: np.ndarray) -> LQGDesign:
    """One that has not been validated."""
    return LQGDesign._make((controller, as_compensator(controller), gain, feedforward, np.array(False), np.array(0.0)))


def _with_order(controller: Controller, order: int) -> Controller:
    """With states of zeros added to the end of its filter, or taken from there."""
    wiring, observer = controller._wiring, controller._wiring.filter
    assert observer is not None

    def resized(array: object, axis: int, first: int = 0) -> np.ndarray:
        return _resized(np.asarray(array), axis, first, observer.size, order)

    resized_observer = KalmanFilter(
        A=resized(resized(observer.A, -1), -2),
        B=resized(observer.B, -2),
        L=resized(observer.L, -2),
        drift=resized(observer.drift, -1),
        rest_gain=resized(observer.rest_gain, -2),
        rest_offset=resized(observer.rest_offset, -1),
    )
    return controller._with(K=resized(controller.K, -1, wiring.outputs), _wiring=wiring._with(filter=resized_observer))


def _resized(array: np.ndarray, axis: int, first: int, old: int, new: int) -> np.ndarray:
    """With the `old` entries from `first` on, along an axis, cut or padded to `new`."""
    if new < old:
        return np.delete(array, np.s_[first + new : first + old], axis)
    return np.insert(array, [first + old] * (new - old), 0, axis) if new > old else array
