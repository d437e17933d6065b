"""Read the named variables of a file, within limits. Nothing in it is ever unpickled or run."""

import gzip
import io
import json
import math
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from rhpg_jax._files.limits import MAX_NESTING, MAX_PLANT_BYTES, MAX_VALUES, Budget, damage_explained
from rhpg_jax._files.readers import matlab, octave
from rhpg_jax._files.readers.contents import Unreadable
from rhpg_jax._files.readers.matlab_values import INSTALL, quietly

_CODE_PAGES = ("cp1252", "cp932", "gbk", "cp950")
_SAVE_AGAIN = "In Octave, save it again with save -text or save -v7."
_SAVE_AS_CSV = "is a spreadsheet or another office document. Save its table as CSV."
_OPENING = 2**14  # the bytes that tell a file's format
_SPREADSHEET = re.compile(rb"\[Content_Types\]\.xml|opendocument")
_TWO_NUMBERS = re.compile(rb'\d"?[,;\t| ]{1,40}"?[-+]?\d')
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": _SAVE_AS_CSV,
    b"PAR1": "is a Parquet file. Save its table as CSV.",
    b"\x93NUMPY": "holds one unnamed array. Save named ones with numpy.savez(path, A=A, B=B, ...).",
    b"Octave-1-": f"is in Octave's binary format. {_SAVE_AGAIN}",
    b"\x89HDF": f"is an HDF5 file without the header of MATLAB v7.3. {_SAVE_AGAIN}",
    b"version https://git-lfs": "is only a Git LFS pointer. Fetch the file with git lfs pull.",
}


def read_variables(path: Path, max_bytes: float = MAX_PLANT_BYTES) -> dict[str, Any]:
    """The file's variables by name. The content, not the suffix, tells the format."""
    content = read_content(path, max_bytes)
    if is_table(path, content) and _has_rows_of_numbers(content):
        raise ValueError(
            f"{path} is a table of numbers, not a file with named matrices. If it is a log of a plant's inputs and "
            "outputs, fit a model to it: rhpg-jax fit FILE --inputs ... --outputs ..., or load_log and fit in Python. "
            "If MATLAB's save -ascii wrote it, leave out -ascii."
        )
    return variables_in(path, content, max_bytes)


def read_content(path: Path, max_bytes: float) -> bytes:
    """The file's bytes, unpacked if it is gzipped."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder; give one file.")
    most = -1 if math.isinf(max_bytes) else int(max_bytes) + 1  # a pipe has no size to ask for
    with path.open("rb") as file:
        content = file.read(most)
    if len(content) > max_bytes:
        raise ValueError(f"{path} is larger than the limit of {max_bytes / 2**20:.0f} MiB.")
    if content.startswith(b"\x1f\x8b"):
        with damage_explained(path, "a gzip"), gzip.open(io.BytesIO(content)) as unpacked:
            Budget(max_bytes).charge(len(content := unpacked.read(most)))
    return content


def is_table(path: Path, content: bytes) -> bool:
    """Whether it is text, and neither JSON nor Octave's."""
    opening = _opening(content)
    is_binary = (
        content.startswith((*_OTHER_FORMATS, b"PK\x03", b"PK\x05"))
        or _is_version_5(content)
        or _is_version_4(path, content)
    )
    if is_binary or path.suffix.lower() in (".npz", ".json") or re.match(rb"MATLAB \d\.\d MAT", content):
        return False
    return not (re.match(rb'\{\s*["}]', opening) or octave.VARIABLE.search(opening))


def variables_in(path: Path, content: bytes, max_bytes: float) -> dict[str, object]:
    budget = Budget(max_bytes)
    if content.startswith(b"PK") and _SPREADSHEET.search(content[:_OPENING] + content[-_OPENING:]):
        raise ValueError(f"{path} {_SAVE_AS_CSV}")
    for mark, complaint in _OTHER_FORMATS.items():
        if content.startswith(mark):
            raise ValueError(f"{path} {complaint}")
    if content.startswith(b"MATLAB 7.3") or content[512:516] == b"\x89HDF":
        return _read_hdf5(path, content, budget)
    if content.startswith(b"PK") or path.suffix.lower() == ".npz":
        return _read_npz(path, content, budget)
    if _is_version_5(content):
        return matlab.read_version_5(path, content, budget)
    if content.startswith(b"MATLAB"):
        raise ValueError(f"{path} is damaged: its MATLAB header is cut short or altered.")
    opening = _opening(content)
    is_commented = opening.startswith((b"#", b"%")) or octave.VARIABLE.search(opening)
    if is_commented and octave.VARIABLE.search(text := _as_plain_bytes(content)):
        return octave.read_octave_text(path, text, budget)
    if path.suffix.lower() != ".mat" or not content or opening.startswith(b"{"):
        return _read_json(path, content)
    if _is_version_4(path, content):
        return matlab.read_version_4(path, content, budget)
    raise ValueError(
        f"{path} is not a MATLAB or Octave file with named variables. If save -ascii wrote it, leave out -ascii."
    )


def _has_rows_of_numbers(content: bytes) -> bool:
    lines = _opening(content).splitlines()
    rows = [line for line in lines if _TWO_NUMBERS.search(line) and not re.search(rb"[\[\]{}=]", line)]
    return len(rows) > 1


def _is_version_4(path: Path, content: bytes) -> bool:
    return path.suffix.lower() == ".mat" and 0 in content[:4]


def _is_version_5(content: bytes) -> bool:
    return content[126:128] in matlab.BYTE_ORDERS and 0 in content[124:126] and 0 not in content[:4]


def _opening(content: bytes) -> bytes:
    return _as_plain_bytes(content[:_OPENING]).lstrip()


def _as_plain_bytes(content: bytes) -> bytes:
    """Text as Octave wrote it, before an editor gave it a byte-order mark, UTF-16 or other line ends."""
    if (encoding := json.detect_encoding(content)) != "utf-8":
        content = content.decode(encoding, "replace").encode()
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a")


def _read_hdf5(path: Path, content: bytes, budget: Budget) -> dict[str, object]:
    try:
        with quietly():
            from rhpg_jax._files.readers.matlab_hdf5 import read_version_7_3
    except ImportError:
        raise ValueError(
            f"{path} is a MATLAB v7.3 file, which needs mat-io: {INSTALL}. Or save it again with save(..., '-v7')."
        ) from None
    return read_version_7_3(path, content, budget)


def _read_npz(path: Path, content: bytes, budget: Budget) -> dict[str, object]:
    variables: dict[str, object] = {}
    with damage_explained(path, "a NumPy .npz"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        for entry in archive.namelist():
            with archive.open(entry) as stream:
                is_old = np.lib.format.read_magic(stream) == (1, 0)
                read_header = np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0
                shape, _, dtype = read_header(stream)
                budget.charge(math.prod(shape) * max(dtype.itemsize, 1))
                stream.seek(0)
                variables[entry.removesuffix(".npy")] = (
                    Unreadable("holds pickled Python objects, which are never loaded; save it as a float array")
                    if dtype.hasobject
                    else np.lib.format.read_array(stream, allow_pickle=False)
                )
                stream.read(1)  # reaching the end makes zipfile verify the checksum
    return variables


def _read_json(path: Path, content: bytes) -> dict[str, object]:
    try:
        return _parse_json(path, content.decode(json.detect_encoding(content)))
    except UnicodeDecodeError:
        pass
    # Only names can be affected, as numbers are ASCII. But the second byte of an Asian character may be a backslash.
    failures = []
    for code_page in _CODE_PAGES:
        try:
            return _parse_json(path, content.decode(code_page, "replace" if code_page == "cp1252" else "strict"))
        except ValueError as error:
            failures.append(error)
    raise ValueError(f"{failures[0]} Its encoding is not UTF-8, which may be the cause: save it as UTF-8.")


def _parse_json(path: Path, text: str) -> dict[str, object]:
    text = text.strip("\ufeff\x1a \t\r\n")
    if not text:
        raise ValueError(f"{path} is empty.")
    _check_nesting(path, text)

    def without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
        variables: dict[str, object] = {}
        for name, value in pairs:
            repeated = name in variables and variables[name] != value
            variables[name] = Unreadable("is given twice, with different values; keep one") if repeated else value
        return variables

    try:
        variables = json.loads(text, object_pairs_hook=without_repeats, parse_int=float)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{path} is not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}. "
            "Plant files are JSON (no comments or trailing commas), NumPy .npz, MATLAB .mat or Octave text."
        ) from None
    if not isinstance(variables, dict):
        raise ValueError(f'{path} must hold one JSON object, such as {{"A": ..., "B": ..., "Q": ..., "R": ...}}.')
    return variables


def _check_nesting(path: Path, text: str) -> None:
    """Before parsing, which recurses and makes an object of every value."""
    outside_strings = re.sub(r'"(?:[^"\\]++|\\.)*+"?', "", text)
    marks = np.frombuffer(outside_strings.encode("ascii", "ignore"), np.uint8)
    if np.count_nonzero(marks == ord(",")) > MAX_VALUES:
        raise ValueError(f"{path} holds more than the limit of {MAX_VALUES:,} values.")
    opens, closes = ((marks == ord(square)) | (marks == ord(curly)) for square, curly in ("[{", "]}"))
    if np.cumsum(np.where(opens[opens | closes], np.int8(1), np.int8(-1)), dtype=np.int32).max(initial=0) > MAX_NESTING:
        raise ValueError(f"{path} is nested deeper than the limit of {MAX_NESTING} levels.")
