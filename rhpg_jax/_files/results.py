"""Save and load what `solve` returns."""

import os
from pathlib import Path
from typing import Any

from rhpg_jax._controllers.controller import Wiring
from rhpg_jax._core.counter import Counter
from rhpg_jax._files.formats import FORMAT, NEWEST_FORMAT, read_arrays, write_arrays
from rhpg_jax._protocols.result import History, Result

_ALWAYS = ("gains", "repeats", "status", "queries", "simulated_steps")
_LATER = ("feedforwards", "kernel", "stabilizes", "dropped_stages")  # a file of format 1 may lack them


def save_result(
    result: Result, path: str | os.PathLike[str], *, notes: dict[str, Any] | None = None, overwrite: bool = False
) -> None:
    """Write a result atomically to a .npz or .mat file, which NumPy or MATLAB opens without this package.

    Args:
        notes: anything that JSON can hold, such as the settings; kept in the file's `about` text.
        overwrite: replace an existing file rather than raise `FileExistsError`.
    """
    if not isinstance(result, Result):
        raise TypeError(f"result must be what solve returns, but it is {result!r:.60}.")
    arrays = {name: getattr(result, name) for name in ("K", "feedforward", "ok", *_LATER, *_ALWAYS)}
    if result.K_error is not None:
        arrays["K_error"] = result.K_error
    if result.history is not None:
        arrays |= {"history_K": result.history.K, "history_queries": result.history.queries}
    about = {"convention": "u = -Kx + feedforward", "notes": notes or {}}
    if (wiring := result._wiring) is not None:
        arrays |= {"window": wiring.window, "tracked": wiring.tracked, "setpoint": wiring.setpoint}
        arrays |= {f"controller_{name}": matrix for name, matrix in result.controller.state_space()._asdict().items()}
        about["convention"] = "u = -K (y_t, ..., y_{t-window+1}, u_{t-1}, ..., u_{t-window+1}, s) + feedforward"
    version = NEWEST_FORMAT if result.feedforwards.any() or wiring is not None else FORMAT
    write_arrays(Path(path), "result", arrays, about, overwrite=overwrite, version=version)


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a file from `save_result`. The arrays come back as NumPy's, in their saved precision."""
    arrays: dict[str, Any] = read_arrays(Path(path), "result", _ALWAYS)[0]
    history = History(arrays["history_K"], arrays["history_queries"]) if "history_K" in arrays else None
    result = Result(
        arrays["gains"],
        arrays["repeats"],
        arrays["status"],
        Counter.of(arrays["queries"]),
        arrays["simulated_steps"],
        arrays.get("K_error"),
        history,
        **{name: arrays.get(name) for name in _LATER},
    )
    if "window" not in arrays:
        return result
    try:
        wiring = Wiring(int(arrays["window"]), result.K.shape[-2], arrays["tracked"], arrays["setpoint"])
        if wiring.outputs + wiring.memory_size != result.K.shape[-1]:
            raise ValueError
    except (IndexError, KeyError, TypeError, ValueError):
        raise ValueError(f"{path} is damaged: its window, tracked and setpoint do not fit its gain.") from None
    return result._with(_wiring=wiring)
