"""The stored formats: strict JSON, and array files that NumPy and MATLAB open by themselves."""

import importlib.metadata
import io
import json
import math
import platform
from pathlib import Path
from typing import Any

import numpy as np

from rhpg_jax._core.atomic import write_atomically
from rhpg_jax._files.readers.any_format import read_variables
from rhpg_jax._version import __version__

FORMAT = 1
# For a result that is more than u = -Kx: a reader of format 1 would drop the rest in silence.
NEWEST_FORMAT = 2


def versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "optax", "numpy")}
    return {"rhpg_jax": __version__, "python": platform.python_version(), **libraries}


def strict_json(value: Any, indent: int | None = None) -> str:
    """JSON with null in place of NaN and infinity."""

    def plain(item: Any) -> Any:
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
    path: Path, kind: str, arrays: dict[str, Any], about: dict[str, Any], *, overwrite: bool, version: int = FORMAT
) -> None:
    """Save plain arrays beside `format`, `kind`, and `about` with the library versions as JSON text."""
    check_array_suffix(path)
    arrays = {name: np.asarray(array) for name, array in arrays.items()}
    # MATLAB has no arrays of fewer than two axes, so the shapes are kept too.
    about = about | {"versions": versions(), "shapes": {name: array.shape for name, array in arrays.items()}}
    arrays |= {"format": version, "kind": kind, "about": strict_json(about)}
    buffer = io.BytesIO()
    if path.suffix == ".mat":
        import scipy.io

        scipy.io.savemat(buffer, arrays)
    else:
        np.savez(buffer, **arrays)
    write_atomically(path, buffer.getvalue(), overwrite=overwrite)


def read_arrays(path: Path, kind: str, required: tuple[str, ...]) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The arrays and the `about` of a file from `write_arrays`."""
    variables = read_variables(path, max_bytes=math.inf)
    try:
        if (version := np.asarray(variables["format"]).item()) <= NEWEST_FORMAT:
            if (found := np.asarray(variables["kind"]).item()) != kind:
                raise ValueError(f"it holds a {found}")
            about = json.loads(np.asarray(variables["about"]).item())
            shapes = about.pop("shapes")
            return {name: np.reshape(variables[name], shapes[name]) for name in {*shapes, *required}}, about
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged or is not a saved {kind}: {cause}.") from None
    raise ValueError(f"{path} has format {version}, but this release reads up to {NEWEST_FORMAT}: upgrade it.")
