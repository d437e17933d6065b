"""Files of machine code, kept between processes in a folder private to the user. No fault costs more than time."""

import contextlib
import hashlib
import os
from pathlib import Path
from typing import NamedTuple

import jax

from rhpg_jax._core.atomic import write_atomically

MAX_BYTES = 2**25  # some dozens of programs
_SUFFIX = ".program"
_DIGEST_BYTES = 32


class Store(NamedTuple):
    """Each file starts with a digest of its key and content, so that neither damage nor another name goes unseen."""

    folder: Path

    @classmethod
    def beside_jaxs_cache(cls) -> "Store | None":
        """None unless JAX's persistent cache is on: a library writes no files unasked."""
        cache = jax.config.values["jax_compilation_cache_dir"]
        if not cache or "://" in str(cache) or not jax.config.values["jax_enable_compilation_cache"]:
            return None
        folder = Path(cache) / "rhpg_jax"
        return cls(folder) if make_private_folder(folder) else None

    def read(self, key: str) -> bytes | None:
        path = self.folder / f"{key}{_SUFFIX}"
        try:
            data = path.read_bytes()
        except OSError:
            return None
        with contextlib.suppress(OSError):
            os.utime(path)  # the longest unused go first
        digest, content = data[:_DIGEST_BYTES], data[_DIGEST_BYTES:]
        return content if digest == _digest(key, content) else None

    def write(self, key: str, content: bytes) -> None:
        with contextlib.suppress(OSError):
            write_atomically(self.folder / f"{key}{_SUFFIX}", _digest(key, content) + content, overwrite=True)
            self._drop_old_files()

    def _drop_old_files(self) -> None:
        room = MAX_BYTES
        for path in sorted(self.folder.glob(f"*{_SUFFIX}"), key=lambda path: -path.stat().st_mtime):
            room -= path.stat().st_size
            if room < 0:
                path.unlink(missing_ok=True)


def make_private_folder(folder: Path) -> bool:
    """Whether it now exists, and nobody else can write to it."""
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        facts = folder.stat()
    except OSError:
        return False
    return not hasattr(os, "getuid") or (facts.st_uid == os.getuid() and not facts.st_mode & 0o022)


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()
