"""Keep compiled programs between commands, in a folder private to the user. No fault in it may cost more than time."""

import contextlib
import os
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs

from rhpg_jax._tracing import hooks
from rhpg_jax._tracing.store import MAX_BYTES, make_private_folder


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """JAX's own cache, unless the user has set that up or switched it off. The solver's store goes inside it."""
    is_users = jax.config.values["jax_compilation_cache_dir"] or "JAX_COMPILATION_CACHE_DIR" in os.environ
    folder = None if is_users or not jax.config.values["jax_enable_compilation_cache"] else _private_folder()
    if folder is None:
        yield
        return
    settings = {"jax_compilation_cache_dir": str(folder), "jax_persistent_cache_min_compile_time_secs": 0.02}
    before = {name: jax.config.values[name] for name in settings}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        try:
            _configure(settings)
            yield
        finally:
            _configure(before)
            with contextlib.suppress(OSError):
                _seal_new_entries(folder)


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    hooks.reopen_compilation_cache()


def _private_folder() -> Path | None:
    """It holds machine code, so nobody else may be able to write to it."""
    try:
        folder = platformdirs.user_cache_path("rhpg-jax", appauthor=False)
        if not make_private_folder(folder):
            return None
        _drop_damaged_and_old_entries(folder)
    except (OSError, RuntimeError):  # no home, for one
        return None
    return folder


def _drop_damaged_and_old_entries(folder: Path) -> None:
    """JAX would neither notice every kind of damage, nor replace an entry that it cannot read."""
    room = MAX_BYTES
    for entry in sorted(folder.glob("*-cache"), key=lambda entry: -entry.stat().st_mtime):
        room -= entry.stat().st_size
        seal = _seal_of(entry)
        if room < 0 or not seal.is_file() or seal.read_bytes() != _checksum(entry):
            entry.unlink(missing_ok=True)
            seal.unlink(missing_ok=True)


def _seal_new_entries(folder: Path) -> None:
    for entry in folder.glob("*-cache"):
        if not _seal_of(entry).exists():
            _seal_of(entry).write_bytes(_checksum(entry))


def _seal_of(entry: Path) -> Path:
    return entry.with_name(f"{entry.name}.crc")


def _checksum(entry: Path) -> bytes:
    return b"%08x" % zlib.crc32(entry.read_bytes())
