"""The stored formats: strict JSON, and array files that NumPy and MATLAB open by themselves."""

import importlib.metadata
import io
import json
import math
import platform
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from rhpg_jax._core.atomic import write_atomically
from rhpg_jax._core.types import Numbers, PyTree
from rhpg_jax._files.readers.any_format import read_variables
from rhpg_jax._version import __version__

# A file has the oldest format whose readers would not run a wrong controller from it.
FORMAT = 1
FORMAT_WITH_WINDOW = 2  # a feedforward, a window of outputs, sums
FORMAT_WITH_FILTER = 3  # a Kalman filter, limits, a controller alone, a fitted model
NEWEST_FORMAT = FORMAT_WITH_FILTER


def versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "optax", "numpy")}
    return {"rhpg_jax": __version__, "python": platform.python_version(), **libraries}


def strict_json(value: object, indent: int | None = None) -> str:
    """JSON with null in place of NaN and infinity."""

    def plain(item: object) -> object:
        if hasattr(item, "tolist"):
            item = item.tolist()
        if isinstance(item, dict):
            return {key: plain(entry) for key, entry in item.items()}
        if isinstance(item, list | tuple):
            return [plain(entry) for entry in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(plain(value), allow_nan=False, indent=indent)


def check_array_suffix(path: Path) -> None:
    if path.suffix not in (".npz", ".mat"):
        raise ValueError(f"{path} must end in .npz (NumPy) or .mat (MATLAB).")


def write_arrays(
    path: Path,
    kind: str,
    arrays: Mapping[str, Numbers],
    about: Mapping[str, object],
    *,
    overwrite: bool,
    version: int = FORMAT,
) -> None:
    """Save plain arrays beside `format`, `kind`, and `about` with the library versions as JSON text."""
    check_array_suffix(path)
    variables: dict[str, PyTree] = {name: np.asarray(array) for name, array in arrays.items()}
    # MATLAB has no arrays of fewer than two axes, so the shapes are kept too.
    about = {**about, "versions": versions(), "shapes": {name: array.shape for name, array in variables.items()}}
    variables |= {"format": version, "kind": kind, "about": strict_json(about)}
    buffer = io.BytesIO()
    if path.suffix == ".mat":
        import scipy.io

        scipy.io.savemat(buffer, variables)
    else:
        np.savez(buffer, **variables)
    write_atomically(path, buffer.getvalue(), overwrite=overwrite)


def read_arrays(path: Path, kind: str, required: tuple[str, ...]) -> tuple[dict[str, np.ndarray], dict[str, PyTree]]:
    """The arrays and the `about` of a file from `write_arrays`."""
    return read_any_kind(path, {kind: required})[1:]


def read_any_kind(
    path: Path, required: Mapping[str, tuple[str, ...]]
) -> tuple[str, dict[str, np.ndarray], dict[str, PyTree]]:
    """The same with its kind in front. `required` names the arrays of each kind that is wanted, the usual one first."""
    variables = read_variables(path, max_bytes=math.inf)
    try:
        if (version := np.asarray(variables["format"]).item()) <= NEWEST_FORMAT:
            if (kind := np.asarray(variables["kind"]).item()) not in required:
                raise ValueError(f"it holds a {kind}")
            about = json.loads(np.asarray(variables["about"]).item())
            shapes = about.pop("shapes")
            return kind, {name: np.reshape(variables[name], shapes[name]) for name in {*shapes, *required[kind]}}, about
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged or is not a saved {next(iter(required))}: {cause}.") from None
    raise ValueError(f"{path} has format {version}, but this release reads up to {NEWEST_FORMAT}: upgrade it.")
