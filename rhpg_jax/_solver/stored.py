"""Compiled programs on disk, with the kernels that they call. A later process then neither traces nor compiles."""

import contextlib
import pickle
import re
import threading
import uuid
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from rhpg_jax._core.types import PyTree
from rhpg_jax._kernel.backends import cpu
from rhpg_jax._kernel.ir.code import Obstacle
from rhpg_jax._tracing import hooks
from rhpg_jax._tracing.compiler_options import Options
from rhpg_jax._tracing.program_key import program_key, source_is_as_imported
from rhpg_jax._tracing.store import Store

# Any other call out of a program, such as one to Python, would not find its target in another process.
_PORTABLE_CALLS = re.compile(r"lapack_|rhpg_jax_|Sharding$|SPMD|xla\.sdy\.|mhlo\.")
_MOST_IN_MEMORY = 64

_in_memory: dict[str, jax.stages.Compiled] = {}
_lock = threading.Lock()


class _Entry(NamedTuple):
    executable: tuple[bytes, object, object]
    kernels: dict[str, bytes]  # object files by name
    calls_lapack: bool


def stored_program(
    function: Callable[..., PyTree],
    arguments: Sequence[PyTree],
    settings: object,
    options: Callable[[], Options],
    devices: Sequence[jax.Device],
) -> jax.stages.Compiled | None:
    """`function`, compiled for such arguments, from the store if it is there. None without a store or a safe key.

    `settings` must hold all else that the function and the compiler's options depend on.
    """
    store = Store.beside_jaxs_cache()
    if store is None or jax.process_count() > 1 or devices[0].platform != "cpu":
        return None
    try:
        key = program_key(arguments, (settings, cpu.host()))
    except Obstacle:  # without LLVM the processor is unknown
        return None
    if key is None:
        return None
    program = _in_memory.get(key) or _load(store, key, devices)
    if program is None:
        program = _compile_and_save(store, key, _lower_afresh(function, arguments, options()))
    with _lock:
        _in_memory[key] = program
        if len(_in_memory) > _MOST_IN_MEMORY:
            del _in_memory[next(iter(_in_memory))]
    return program


def _load(store: Store, key: str, devices: Sequence[jax.Device]) -> jax.stages.Compiled | None:
    if (content := store.read(key)) is None:
        return None
    with contextlib.suppress(Exception):  # whatever went wrong, compiling mends it
        entry: _Entry = pickle.loads(zlib.decompress(content))
        for name, object_file in entry.kernels.items():
            cpu.register(name, object_file)
        if entry.calls_lapack:  # JAX links LAPACK when it first lowers a call to it
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
        return hooks.deserialize(entry.executable, devices)
    return None


def _lower_afresh(function: Callable[..., PyTree], arguments: Sequence[PyTree], options: Options) -> jax.stages.Lowered:
    """Under a name that JAX's own cache has never seen. A program from there would be saved without its code."""

    def renamed(*arguments: PyTree) -> PyTree:
        return function(*arguments)

    renamed.__name__ = f"stored_{uuid.uuid4().hex}"
    return jax.jit(renamed, compiler_options=dict(options)).lower(*arguments)


def _compile_and_save(store: Store, key: str, lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    program = lowered.compile()
    calls = set(re.findall(r'custom_call @"?([^"(]+)', lowered.as_text()))
    with contextlib.suppress(Exception):
        if all(map(_PORTABLE_CALLS.match, calls)) and source_is_as_imported():
            kernels = {name: cpu.object_files[name] for name in calls if name.startswith("rhpg_jax_")}
            entry = _Entry(hooks.serialize(program), kernels, any(name.startswith("lapack_") for name in calls))
            store.write(key, zlib.compress(pickle.dumps(entry), level=1))
    return program
