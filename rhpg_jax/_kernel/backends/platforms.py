"""Which backend serves a platform. One that no test has run on must first pass the self-check."""

import concurrent.futures
import functools
import platform as this_machine
import sys
import warnings

import jax
from jax.interpreters import mlir

from rhpg_jax._kernel.backends import cpu, gpu, llvm, self_check
from rhpg_jax._kernel.ir.code import Obstacle
from rhpg_jax._kernel.primitive import Backend
from rhpg_jax._tracing import hooks

_TESTED_CPUS = [("linux", "x86_64")]  # the tests run on ARM too, but only in an emulator


def backend_on(platform: str) -> Backend:
    """For "cpu", "cuda" or another platform. Raises `Obstacle` if a program for it cannot use the kernel."""
    if platform not in ("cpu", "cuda"):
        raise Obstacle(f"it compiles for CPUs and NVIDIA GPUs, not for {platform}")
    llvm.binding()
    backend = cpu.backend() if platform == "cpu" else gpu.backend()
    is_tested = platform == "cpu" and (sys.platform, this_machine.machine()) in _TESTED_CPUS
    if not is_tested and (fault := fault_in_self_check(platform, backend)):
        raise Obstacle(fault)
    return backend


def backend_for_lowering(context: mlir.LoweringRuleContext) -> Backend:
    """As `backend_on`, for the program that is being lowered."""
    module = context.module_context
    if hooks.is_for_export(module) or len(module.platforms) > 1:
        raise Obstacle("a program from jax.export must run without this package")
    return backend_on(module.platforms[0])


def platform_of(device: jax.Device) -> str | None:
    """None for a GPU, whose maker shows when the program is lowered."""
    return None if device.platform == "gpu" else device.platform


@functools.cache
def fault_in_self_check(platform: str, backend: Backend) -> str | None:
    """Compare the kernel with plain XLA on a small case, once in a process. Without a device, nothing will run."""
    if not (devices := _local_devices(platform)):
        return None
    try:
        with concurrent.futures.ThreadPoolExecutor(1) as thread:  # free of the caller's tracing and settings
            thread.submit(self_check.compare_with_xla, backend, devices[0]).result()
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip():.300}"
        fault = f"it failed its check against plain XLA on this {'CPU' if platform == 'cpu' else 'GPU'} ({cause})"
        warnings.warn(f"rhpg_jax uses plain XLA, which is slower, in place of its kernel: {fault}.", stacklevel=2)
        return fault
    return None


def _local_devices(platform: str) -> list[jax.Device]:
    try:
        return jax.local_devices(backend=platform)
    except RuntimeError:
        return []
