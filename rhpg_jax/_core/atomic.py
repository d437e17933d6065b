"""Writes that never leave half a file, and never replace one unasked."""

import os
import uuid
from pathlib import Path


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
