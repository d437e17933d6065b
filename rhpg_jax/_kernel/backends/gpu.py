"""Compile a task to PTX, one run to a thread, and let XLA launch it on an NVIDIA GPU."""

import functools
import math
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from rhpg_jax._kernel.backends import llvm
from rhpg_jax._kernel.drivers import Task, run_in_thread
from rhpg_jax._kernel.ir.code import Code
from rhpg_jax._kernel.ir.values import INDEX, Value, convert
from rhpg_jax._kernel.primitive import Backend
from rhpg_jax._tracing import hooks

THREADS = 32  # in a block: one warp, so that a few hundred runs spread over several multiprocessors
_OLDEST_CARD = "sm_60"  # the P100; PTX for one generation assembles for all later ones
_NAME = "rhpg_jax_loop"


def source(task: Task) -> str:
    code = Code("cuda")

    def register(name: str) -> Value:
        function = f"i32 @llvm.nvvm.read.ptx.sreg.{name}.x()"
        code.declarations.add(f"declare {function}")
        return convert(Value(code, [code.assign(f"call {function}")], np.dtype(np.uint32), False), INDEX)

    run_in_thread(code, task, register("ctaid") * THREADS + register("tid"))
    parameters = ", ".join(f"i8* noalias %b{k}" for k in range(task.buffer_count))
    return code.text(f"ptx_kernel void @{_NAME}({parameters}) nounwind")


@functools.lru_cache(32)
def ptx(text: str) -> str:
    return llvm.assembly(text, llvm.Processor("nvptx64-nvidia-cuda", _OLDEST_CARD))


def blocks(runs: int) -> int:
    return -(-runs // THREADS)


def backend() -> Backend:
    hooks.ptx_launcher()
    return Backend(call, enough_runs=math.inf)


def call(task: Task, operands: Sequence[Array], results: Sequence[jax.ShapeDtypeStruct]) -> Sequence[Array]:
    launch = hooks.ptx_launcher()(_NAME, ptx(source(task)), blocks(task.runs), 1, results)
    return launch(*operands)
