"""All that this package takes from JAX beyond its public interface and `jax.extend.core`.

Any release of JAX may drop any of it. So each hook is looked up when it is needed, and either has a fallback or raises
`MissingHook`, which says what cannot be done without it.
"""

import contextlib
import functools
import importlib
import importlib.resources
import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Primitive

from rhpg_jax._core.types import PyTree


class MissingHook(RuntimeError):
    """This version of JAX lacks something that has no substitute."""

    def __init__(self, name: str, purpose: str) -> None:
        super().__init__(f"JAX {jax.__version__} lacks {name}, which rhpg_jax needs {purpose}")


def _require(module: str, name: str, purpose: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise MissingHook(f"{module}.{name}", purpose) from error


# Devices and settings


@functools.cache
def own_cpu_device() -> jax.Device:
    """A CPU with a pool of threads of its own, for a program that waits for Python. Failing that, an ordinary one.

    A waiting callback holds a thread of the pool. With few cores, a simulator that uses JAX would find none left.
    """
    try:
        make_client = _require("jaxlib.xla_client", "make_cpu_client", "to give the solver threads of its own")
        return make_client(num_devices=1).devices()[0]
    except (MissingHook, TypeError) as error:
        warnings.warn(f"{error}. A simulator in plain Python works, but one that calls JAX may hang.", stacklevel=2)
        return jax.local_devices(backend="cpu")[-1]


def thread_setting(name: str, value: object) -> contextlib.AbstractContextManager[object]:
    """Sets `jax_<name>` for this thread only. JAX 0.7 keeps some of these switches in `jax.experimental`."""
    home = "jax" if hasattr(jax, name) else "jax.experimental"
    return _require(home, name, f"to set jax_{name} for one thread")(value)


def without_shard_map_checks() -> contextlib.AbstractContextManager[object]:
    """Inside a `shard_map`, stop tracking which arrays vary between devices."""
    if not jax.config.values.get("check_vma", True):
        return contextlib.nullcontext()
    purpose = "inside a shard_map that checks its arrays. Pass check_vma=False to the shard_map"
    return _require("jax._src.config", "_check_vma", purpose)(False)


def outside_any_trace() -> contextlib.AbstractContextManager[object]:
    """Compute at once, even inside a caller's `jit`. The fallback also folds constants in what it compiles."""
    return getattr(jax.core, "eval_context", jax.ensure_compile_time_eval)()


# Traced functions


def bind(primitive: Primitive, operands: Sequence[object], params: Mapping[str, object]) -> PyTree:
    """Apply a primitive with the parameters of an equation. Only a few primitives need them translated."""
    translated = primitive.get_bind_params(params) if hasattr(primitive, "get_bind_params") else params
    functions, keywords = translated if isinstance(translated, tuple) else ((), translated)
    return primitive.bind(*functions, *operands, **keywords)


def source_of(jaxpr: Jaxpr) -> str:
    """The name and file of the function that was traced, or nothing."""
    return getattr(getattr(jaxpr, "debug_info", None), "func_src_info", None) or ""


def threefry_function(name: str) -> Callable[..., jax.Array]:
    """JAX's own "seed", "split", "fold_in" or "random_bits", on the words of a Threefry key."""
    return getattr(_require("jax.extend.random", "threefry_prng_impl", "to fuse jax.random"), name)


# Lowering and launching


def is_for_export(module_context: object) -> bool:
    """Whether `jax.export` is lowering this program."""
    answer = getattr(getattr(module_context, "lowering_parameters", None), "for_export", None)
    if answer is None:
        raise MissingHook("lowering_parameters.for_export", "to tell whether a program is being exported")
    return answer


def foreign_interface_header() -> str:
    """The text of the C header that lays out XLA's calls to a function on the CPU."""
    path = "include/xla/ffi/api/c_api.h"
    try:
        return importlib.resources.files("jaxlib").joinpath(path).read_text()
    except OSError as error:
        raise MissingHook(f"jaxlib/{path}", "to let XLA call a kernel") from error


def ptx_launcher() -> Callable[..., Callable[..., Sequence[jax.Array]]]:
    """A function (name, ptx, blocks, warps in a block, shapes of the results) -> the launch, for an NVIDIA GPU.

    Both targets are internal to XLA, and only a card can tell whether one works. The kernel's self-check asks it.
    """
    if jax.__version_info__ >= (0, 8):
        return _launch_through_xla
    _require("jaxlib.gpu_triton", "TritonKernel", "to launch PTX before JAX 0.8. Upgrade JAX and its CUDA plugin")
    return _launch_through_triton


def _launch_through_xla(
    name: str, ptx: str, blocks: int, warps: int, results: Sequence[jax.ShapeDtypeStruct]
) -> Callable[..., Sequence[jax.Array]]:
    grid = {"grid_x": blocks, "grid_y": 1, "grid_z": 1}
    block = {"block_x": 32 * warps, "block_y": 1, "block_z": 1, "shared_mem_bytes": 0}
    sizes = {key: np.int32(size) for key, size in (grid | block).items()}
    call = jax.ffi.ffi_call("__gpu$xla.gpu.ptx", results)
    return functools.partial(call, name=name, kernel_type="ptx", kernel_data=ptx, **sizes)


def _launch_through_triton(
    name: str, ptx: str, blocks: int, warps: int, results: Sequence[jax.ShapeDtypeStruct]
) -> Callable[..., Sequence[jax.Array]]:
    """The launcher for Triton's kernels takes any PTX, and assembles it for the generation that it is told."""
    triton = importlib.import_module("jaxlib.gpu_triton")
    try:
        generation = triton.get_compute_capability(0)
    except RuntimeError:  # no card, so the program is only being compiled
        generation = 60
    shared_bytes, triton_source, cluster = 0, "", (1, 1, 1)
    kernel = triton.TritonKernel(name, warps, shared_bytes, ptx, triton_source, generation, *cluster)

    def launch(*operands: jax.Array) -> Sequence[jax.Array]:
        buffers = [triton.create_array_parameter(0, 1) for _ in (*operands, *results)]  # not zeroed, any alignment
        message = triton.TritonKernelCall(kernel, blocks, 1, 1, buffers).to_proto(name, b"")
        options: dict[str, Any] = {"custom_call_api_version": 2, "legacy_backend_config": zlib.compress(message)}
        return jax.ffi.ffi_call("triton_kernel_call", results, **options)(*operands)

    return launch


# Programs on disk


def reopen_compilation_cache() -> None:
    """Make JAX read its cache's settings again. Without this, it keeps those of its first compilation."""
    with contextlib.suppress(MissingHook):
        _require("jax.experimental.compilation_cache.compilation_cache", "reset_cache", "to move its cache")()


def serialize(program: jax.stages.Compiled) -> tuple[bytes, object, object]:
    """The machine code, and the trees of the arguments and of the results."""
    return _require("jax.experimental.serialize_executable", "serialize", "to store a program")(program)


def deserialize(stored: tuple[bytes, object, object], devices: Sequence[jax.Device]) -> jax.stages.Compiled:
    load = _require("jax.experimental.serialize_executable", "deserialize_and_load", "to load a stored program")
    return load(*stored, backend=devices[0].client, execution_devices=devices)
