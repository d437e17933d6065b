"""Where the kernel may run. Nobody has seen it run on a GPU, so there it must first prove itself."""

import concurrent.futures
import functools
import threading
import warnings
from collections.abc import Callable
from typing import Any

import jax

from rhpg_jax._kernel.backends import cpu, llvm
from rhpg_jax._kernel.ir.code import Obstacle

_examining = threading.local()


def obstacle_on(platform: str) -> str | None:
    """Why a program for "cpu", "cuda" or another platform cannot use the kernel, if there is a reason."""
    try:
        if platform == "cpu":
            cpu.check_available()
            return None
        llvm.binding()
    except Obstacle as obstacle:
        return str(obstacle)
    if platform != "cuda":
        return f"it compiles for CPUs and NVIDIA GPUs, not for {platform}"
    return None if getattr(_examining, "now", False) else gpu_fault()


def obstacle_to_lowering(context: Any) -> str | None:
    module = context.module_context
    if module.lowering_parameters.for_export or len(module.platforms) > 1:
        return "a program from jax.export must run without this package"
    return obstacle_on(module.platforms[0])


def platform_of(device: Any) -> str | None:
    """None for a GPU, whose maker shows when the program is lowered."""
    return None if device.platform == "gpu" else device.platform


@functools.cache
def gpu_fault() -> str | None:
    """Compare the kernel with plain XLA on a small case, once in a process. Without a card, nothing will run."""
    from rhpg_jax._kernel.backends.self_check import compare_with_xla

    if not (cards := _local_cards()):
        return None

    def examine(check: Callable[[Any], None]) -> None:
        _examining.now = True
        check(cards[0])

    try:
        with concurrent.futures.ThreadPoolExecutor(1) as thread:  # free of the caller's tracing and settings
            thread.submit(examine, compare_with_xla).result()
    except Exception as error:
        fault = f"it failed its check against plain XLA on this GPU ({type(error).__name__}: {str(error).strip():.300})"
        warnings.warn(f"rhpg_jax uses plain XLA, which is slower, in place of its kernel: {fault}.", stacklevel=2)
        return fault
    return None


def _local_cards() -> list[Any]:
    try:
        return jax.local_devices(backend="cuda")
    except RuntimeError:
        return []
