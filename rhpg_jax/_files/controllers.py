"""A controller as the named arrays of a file, and back."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from rhpg_jax._controllers.controller import Controller
from rhpg_jax._controllers.labels import Labels
from rhpg_jax._controllers.wiring import KalmanFilter, Wiring
from rhpg_jax._core.types import Numbers, PyTree
from rhpg_jax._files.formats import FORMAT, FORMAT_WITH_FILTER, FORMAT_WITH_WINDOW


def wiring_arrays(controller: Controller) -> dict[str, Numbers]:
    """What its gain acts on; and, for other programs, its `state_space`."""
    wiring = controller._wiring
    arrays: dict[str, Numbers] = {"window": wiring.window, "tracked": wiring.tracked, "setpoint": wiring.setpoint}
    if wiring.filter is not None:
        arrays |= {f"filter_{name}": array for name, array in wiring.filter._asdict().items()}
    return arrays | {f"controller_{name}": matrix for name, matrix in controller.state_space()._asdict().items()}


def controller_arrays(controller: Controller) -> dict[str, Numbers]:
    """All but its labels, which are text."""
    arrays = wiring_arrays(controller) | {
        "controller_K": controller.K,
        "controller_feedforward": controller.feedforward,
    }
    if controller._limits is not None:
        arrays |= {"low": controller._limits.low, "high": controller._limits.high}
    return arrays


def describe_controller(controller: Controller) -> dict[str, object]:
    """For the file's `about`."""
    law = "u = controller_feedforward - controller_K (y, memory), clipped to any low and high"
    return {"controller": law, "labels": dataclasses.asdict(controller._labels)}


def oldest_format(controller: Controller) -> int:
    """The first whose readers would run this controller as it is meant."""
    if controller._wiring.filter is not None or controller._limits is not None:
        return FORMAT_WITH_FILTER
    return FORMAT_WITH_WINDOW if controller._wiring.memory_size or np.any(controller.feedforward) else FORMAT


def read_wiring(arrays: Mapping[str, np.ndarray], gain: np.ndarray) -> Wiring:
    """Raises `ValueError` or `KeyError` if the arrays do not fit each other and the gain."""
    observer = None
    if "filter_A" in arrays:
        observer = KalmanFilter(*(arrays[f"filter_{name}"] for name in KalmanFilter._fields))
    wiring = Wiring(int(arrays["window"]), gain.shape[-2], arrays["tracked"], arrays["setpoint"], observer)
    runs, n, m, p, k = gain.shape[:-2], wiring.observer.size, wiring.inputs, wiring.outputs, wiring.sums
    if wiring.window < 1 or gain.shape[-1] != p + n + k or wiring.setpoint.shape[-1:] != (k,):
        raise ValueError("its window, tracked and setpoint do not fit its gain")
    shapes = [(*runs, n, *columns) for columns in [(n,), (m,), (p,), (), (p,), ()]]
    if observer is not None and [array.shape for array in observer] != shapes:
        raise ValueError("its Kalman filter does not fit its gain")
    return wiring


def read_controller(arrays: Mapping[str, np.ndarray], about: Mapping[str, PyTree]) -> Controller:
    """From `controller_arrays` and `describe_controller`."""
    gain, feedforward, labels = arrays["controller_K"], arrays["controller_feedforward"], about["labels"]
    if feedforward.shape != gain.shape[:-1]:
        raise ValueError("its feedforward does not fit its gain")
    inputs, outputs = (tuple(map(str, labels[role])) for role in ("inputs", "outputs"))
    dt = None if labels["dt"] is None else float(labels["dt"])
    controller = Controller(gain, feedforward, read_wiring(arrays, gain), Labels(inputs, outputs, dt))
    return controller.limited(arrays["low"], arrays["high"]) if "low" in arrays or "high" in arrays else controller
