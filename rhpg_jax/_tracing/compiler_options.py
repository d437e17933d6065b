"""Options with which XLA compiles sooner for a CPU. They change results by rounding only."""

import functools
import os

import jax
import numpy as np

Options = tuple[tuple[str, bool | int], ...]

# The older of XLA's two code generators takes about half the time, and its code for our small arrays is as fast.
_ALWAYS: Options = (("xla_cpu_use_fusion_emitters", False),)
# These take another two thirds off, but XLA's loops then run up to eight times slower. The kernel is not affected.
_UNOPTIMIZED: Options = (("xla_backend_optimization_level", 0), ("xla_cpu_parallel_codegen_split_count", 1))


def cpu_options(*, optimize: bool) -> Options:
    """Those that this version of XLA has, and that the user has not set in XLA_FLAGS."""
    wanted = _ALWAYS if optimize else _ALWAYS + _UNOPTIMIZED
    return _known(tuple(option for option in wanted if option[0] not in os.environ.get("XLA_FLAGS", "")))


@functools.cache
def _known(options: Options) -> Options:
    if not options or _compiles_with(options):
        return options
    return tuple(option for option in options if _compiles_with((option,)))


def _compiles_with(options: Options) -> bool:
    """XLA does not list its options, but refuses an unknown one."""
    try:
        jax.jit(lambda x: x, compiler_options=dict(options)).lower(np.int32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
