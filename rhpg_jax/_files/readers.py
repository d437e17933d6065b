"""Read the named variables of a JSON, .npz or .mat file, within limits. Nothing is ever unpickled."""

import contextlib
import io
import json
import math
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

MAX_PLANT_BYTES = 2**27  # on disk, and again once unpacked
MAX_NESTING = 32
MAX_DIMENSION = 1000


def read_variables(path: Path, max_bytes: float = MAX_PLANT_BYTES) -> dict[str, Any]:
    """The file's variables by name. The content, not the suffix, tells the format."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder; give one file.")
    with path.open("rb") as file:
        content = file.read(-1 if math.isinf(max_bytes) else int(max_bytes) + 1)  # a pipe has no size to ask for
    if len(content) > max_bytes:
        raise ValueError(f"{path} is larger than the limit of {max_bytes / 2**20:.0f} MiB.")
    if content.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ValueError(f"{path} is a MATLAB v7.3 (HDF5) file. Save it again with save(..., '-v7').")
    if content.startswith(b"\x93NUMPY"):
        raise ValueError(f"{path} holds one unnamed array. Save named ones with numpy.savez(path, A=A, B=B, ...).")
    if content.startswith(b"PK") or path.suffix.lower() == ".npz":
        return _read_npz(path, content, max_bytes)
    if content.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        return _read_mat(path, content, max_bytes)
    return _read_json(path, content)


class _TooLarge(ValueError):
    pass


@contextlib.contextmanager
def _damage_explained(path: Path, kind: str) -> Iterator[None]:
    """Parsers of binary formats raise errors of almost any type on damaged input."""
    try:
        yield
    except _TooLarge:
        raise
    except Exception as error:
        raise ValueError(f"{path} is damaged or is not a {kind} file: {error or type(error).__name__}") from None


def _check_unpacked(path: Path, size: float, max_bytes: float) -> None:
    if size > max_bytes:
        raise _TooLarge(f"{path} unpacks to more than the limit of {max_bytes / 2**20:.0f} MiB.")


class Unreadable(str):
    """Stands for a variable that cannot be read safely, and says why. It matters only if it is needed."""


def _read_npz(path: Path, content: bytes, max_bytes: float) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    total = 0
    with _damage_explained(path, "NumPy .npz"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        for entry in archive.namelist():
            with archive.open(entry) as stream:
                is_old = np.lib.format.read_magic(stream) == (1, 0)
                read_header = np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0
                shape, _, dtype = read_header(stream)
                total += math.prod(shape) * max(dtype.itemsize, 1)
                _check_unpacked(path, total, max_bytes)
                stream.seek(0)
                variables[entry.removesuffix(".npy")] = (
                    Unreadable("holds pickled Python objects, which are never loaded; save it as a float array")
                    if dtype.hasobject
                    else np.lib.format.read_array(stream, allow_pickle=False)
                )
                stream.read(1)  # reaching the end makes zipfile verify the checksum
    return variables


def _read_mat(path: Path, content: bytes, max_bytes: float) -> dict[str, Any]:
    import scipy.io

    with _damage_explained(path, "MATLAB .mat"):
        if math.isfinite(max_bytes):
            _check_unpacked(path, _unpacked_mat_size(content, int(max_bytes)), max_bytes)
        listing = scipy.io.whosmat(io.BytesIO(content))
        plain = [name for name, _, kind in listing if kind not in ("struct", "cell", "object", "opaque", "function")]
        _check_unpacked(path, sum(8 * math.prod(shape) for name, shape, _ in listing if name in plain), max_bytes)
        loaded = scipy.io.loadmat(io.BytesIO(content), variable_names=plain)
    nested = Unreadable("is a struct, cell or object; save its matrices as plain variables, e.g. with save -struct")
    return {name: loaded[name] if name in plain else nested for name, _, _ in listing}


def _unpacked_mat_size(content: bytes, limit: int) -> int:
    """Walk the top-level elements of a level-5 file, inflating the compressed ones up to `limit`."""
    order = {b"IM": "<", b"MI": ">"}.get(content[126:128])
    position, total = 128, 0
    while order and position + 8 <= len(content) and total <= limit:
        kind, length = struct.unpack_from(f"{order}II", content, position)
        body = content[position + 8 : position + 8 + length]
        total += len(zlib.decompressobj().decompress(body, limit + 1)) if kind == 15 else len(body)
        position += 8 + length
    return total


def _read_json(path: Path, content: bytes) -> dict[str, Any]:
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")  # only names can be affected: numbers are ASCII
    text = text.strip("\ufeff\x1a \t\r\n")
    if not text:
        raise ValueError(f"{path} is empty.")
    _check_nesting(path, text)

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        variables: dict[str, Any] = {}
        for name, value in pairs:
            repeated = name in variables and variables[name] != value
            variables[name] = Unreadable("is given twice, with different values; keep one") if repeated else value
        return variables

    try:
        variables = json.loads(text, object_pairs_hook=without_repeats, parse_int=float)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{path} is not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}. "
            "Plant files are JSON (no comments or trailing commas), NumPy .npz or MATLAB .mat."
        ) from None
    if not isinstance(variables, dict):
        raise ValueError(f'{path} must hold one JSON object, such as {{"A": ..., "B": ..., "Q": ..., "R": ...}}.')
    return variables


def _check_nesting(path: Path, text: str) -> None:
    """Before parsing, which recurses and makes an object of every value."""
    outside_strings = re.sub(r'"(?:[^"\\]++|\\.)*+"?', "", text)
    marks = np.frombuffer(outside_strings.encode("ascii", "ignore"), np.uint8)
    if np.count_nonzero(marks == ord(",")) > 8 * MAX_DIMENSION**2:
        raise ValueError(f"{path} holds more than the limit of {8 * MAX_DIMENSION**2:,} values.")
    opens, closes = ((marks == ord(square)) | (marks == ord(curly)) for square, curly in ("[{", "]}"))
    if np.cumsum(np.where(opens[opens | closes], np.int8(1), np.int8(-1)), dtype=np.int32).max(initial=0) > MAX_NESTING:
        raise ValueError(f"{path} is nested deeper than the limit of {MAX_NESTING} levels.")
