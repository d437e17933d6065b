"""Atomic writes, and versioned array files that NumPy and MATLAB open by themselves."""

import io
import json
import math
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from rhpg_jax._files.readers import read_variables

FORMAT = 1


def check_writable(path: Path, overwrite: bool) -> None:
    """Raise now what a later write would raise, so that no work is lost."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file.")
    if path.exists() and not overwrite:
        raise FileExistsError(_exists_message(path))
    _write_beside(path, b"").unlink()


def write_atomically(path: Path, content: bytes, *, overwrite: bool) -> None:
    """Whenever the process dies, `path` holds all of its old content or all of the new."""
    scratch = _write_beside(path, content)
    try:
        if overwrite:
            os.replace(scratch, path)
        else:
            _move_without_replacing(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def _write_beside(path: Path, content: bytes) -> Path:
    scratch = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with scratch.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        except BaseException:
            scratch.unlink(missing_ok=True)
            raise
    except OSError as error:
        raise OSError(f"Cannot write to the folder {path.parent}: {error.strerror}. Choose another.") from None
    return scratch


def _move_without_replacing(scratch: Path, path: Path) -> None:
    try:
        os.link(scratch, path)  # fails if the name is taken, even in a race
    except OSError:
        if path.exists():
            raise FileExistsError(_exists_message(path)) from None
        os.replace(scratch, path)  # a file system without links, such as a mounted drive in Colab


def _exists_message(path: Path) -> str:
    return f"{path} already exists. Choose another name, or pass overwrite=True (--overwrite)."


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


def write_arrays(path: Path, kind: str, arrays: dict[str, Any], about: dict[str, Any], *, overwrite: bool) -> None:
    """Save plain arrays beside `format`, `kind`, and `about` as JSON text."""
    check_array_suffix(path)
    arrays = {name: np.asarray(array) for name, array in arrays.items()}
    # MATLAB has no arrays of fewer than two axes, so the shapes are kept too.
    about = about | {"shapes": {name: array.shape for name, array in arrays.items()}}
    arrays |= {"format": FORMAT, "kind": kind, "about": strict_json(about)}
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
        version = np.asarray(variables["format"]).item()
        if version > FORMAT:
            raise _NewerFormat(f"{path} has format {version}, but this release reads up to {FORMAT}: upgrade it.")
        if np.asarray(variables["kind"]).item() != kind:
            raise ValueError(f"it holds a {np.asarray(variables['kind']).item()}")
        about = json.loads(np.asarray(variables["about"]).item())
        shapes = about.pop("shapes")
        return {name: np.reshape(variables[name], shapes[name]) for name in {*shapes, *required}}, about
    except _NewerFormat:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged or is not a saved {kind}: {cause}.") from None


class _NewerFormat(ValueError):
    pass
