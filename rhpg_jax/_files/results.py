"""Save and load results, controllers and fitted models."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from rhpg_jax._controllers.controller import Controller
from rhpg_jax._core.counter import Counter
from rhpg_jax._core.types import Numbers, PyTree
from rhpg_jax._files import controllers, fitted_models
from rhpg_jax._files.formats import FORMAT, FORMAT_WITH_FILTER, FORMAT_WITH_WINDOW, read_any_kind, write_arrays
from rhpg_jax._identification.fitted_model import FittedModel
from rhpg_jax._protocols.result import History, Result

_ALWAYS = ("gains", "repeats", "status", "queries", "simulated_steps")
_LATER = ("feedforwards", "kernel", "stabilizes", "dropped_stages")  # a file of format 1 may lack them
_SOMETIMES = ("K_error", "stable_share", "disturbance_gains", "gamma")  # None in many results
_DERIVED = ("K", "feedforward", "ok", "K_disturbance")  # only for other programs
_REQUIRED = {"result": _ALWAYS, "controller": ("controller_K",), "model": ("A",)}


def save_result(
    result: Result | Controller | FittedModel,
    path: str | os.PathLike[str],
    *,
    notes: Mapping[str, object] | None = None,
    overwrite: bool = False,
) -> None:
    """Write a result atomically to a .npz or .mat file, which NumPy or MATLAB opens without this package.

    Args:
        result: what `solve`, `lqg` or `fit` returns, or a controller with any limits.
        path: a file name that ends in .npz or .mat.
        notes: anything that JSON can hold, such as the settings; kept in the file's `about` text.
        overwrite: replace an existing file rather than raise `FileExistsError`.

    >>> import jax, pathlib, tempfile, rhpg_jax as rhpg
    >>> result = rhpg.solve(rhpg.LQR(2, 1, 1, 1), rhpg.LeastSquares(), jax.random.key(0))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rhpg.save_result(result.controller.limited(-1, 1), path := pathlib.Path(folder, "motor.npz"))
    ...     controller = rhpg.load_result(path)
    >>> print(controller.step(controller.reset(), 5.0)[1])
    [-1.]
    """
    if isinstance(result, Result):
        kind, version = "result", _format_of(result)
        arrays, about = _result_arrays(result), _describe_result(result)
    elif isinstance(result, Controller):
        kind, version = "controller", FORMAT_WITH_FILTER
        arrays, about = controllers.controller_arrays(result), controllers.describe_controller(result)
    elif isinstance(result, FittedModel):
        kind, version = "model", FORMAT_WITH_FILTER
        arrays, about = fitted_models.model_arrays(result), fitted_models.describe_model(result)
    else:
        raise TypeError(f"result must be what solve, lqg or fit returns, or a controller, but it is {result!r:.60}.")
    write_arrays(Path(path), kind, arrays, about | {"notes": notes or {}}, overwrite=overwrite, version=version)


def load_result(path: str | os.PathLike[str]) -> Result | Controller | FittedModel:
    """Read the result, controller or fitted model that `save_result` wrote; see there for an example.

    The arrays come back as NumPy's, in their saved precision.
    """
    kind, arrays, about = read_any_kind(Path(path), _REQUIRED)
    try:
        if kind == "model":
            return fitted_models.read_model(arrays, about)
        return _read_result(arrays, about) if kind == "result" else controllers.read_controller(arrays, about)
    except (IndexError, KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{path} is damaged: {cause}.") from None


def _result_arrays(result: Result) -> dict[str, Numbers]:
    values = {name: getattr(result, name) for name in (*_DERIVED, *_LATER, *_ALWAYS, *_SOMETIMES)}
    arrays: dict[str, Numbers] = {name: value for name, value in values.items() if value is not None}
    if result.history is not None:
        arrays |= {"history_K": result.history.K, "history_queries": result.history.queries}
    if result._controller is not None:
        return arrays | controllers.controller_arrays(result.controller)
    return arrays if result._wiring is None else arrays | controllers.wiring_arrays(result.controller)


def _describe_result(result: Result) -> dict[str, object]:
    about: dict[str, object] = {"convention": "u = -Kx + feedforward"}
    if result._is_lqg:
        about["convention"] = "K acts on the Kalman filter's estimate of the state and on any sums; run the controller"
    elif result._wiring is not None:
        about["convention"] = "u = -K (y_t, ..., y_{t-window+1}, u_{t-1}, ..., u_{t-window+1}, s) + feedforward"
    if result._controller is not None:
        about |= controllers.describe_controller(result._controller)
    return about | ({"remark": result._note} if result._note else {})


def _format_of(result: Result) -> int:
    has_window = result._wiring is not None or result.feedforwards.any()
    return max(FORMAT_WITH_WINDOW if has_window else FORMAT, controllers.oldest_format(result.controller))


def _read_result(arrays: Mapping[str, PyTree], about: Mapping[str, PyTree]) -> Result:
    history = History(arrays["history_K"], arrays["history_queries"]) if "history_K" in arrays else None
    # A .mat file gives flags back as numbers, which would pick rows where they should mask them.
    arrays = {**arrays, **{name: arrays[name].astype(bool) for name in ("kernel", "stabilizes") if name in arrays}}
    result = Result(
        arrays["gains"],
        arrays["repeats"],
        arrays["status"],
        Counter.of(arrays["queries"]),
        arrays["simulated_steps"],
        None,
        history,
        **{name: arrays.get(name) for name in _LATER},
    )
    result = result._with(**{name: arrays.get(name) for name in _SOMETIMES}, _note=str(about.get("remark", "")))
    if "controller_K" in arrays or "filter_A" in arrays:
        result = result._with(_controller=controllers.read_controller(arrays, about))
    if "window" in arrays and not result._is_lqg:
        result = result._with(_wiring=controllers.read_wiring(arrays, np.asarray(result.K)))
    return result
