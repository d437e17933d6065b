"""Compile a task to PTX, and let XLA launch it on an NVIDIA GPU. Each block of threads is one warp."""

import functools
import math
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from rhpg_jax._kernel import tuning
from rhpg_jax._kernel.backends import llvm
from rhpg_jax._kernel.drivers import Task, run_in_thread, run_in_warp
from rhpg_jax._kernel.ir.code import Code
from rhpg_jax._kernel.ir.values import INDEX, Value, convert
from rhpg_jax._kernel.operations.ahead import WARP
from rhpg_jax._kernel.primitive import Backend
from rhpg_jax._tracing import hooks

NAME = "rhpg_jax_loop"
_OLDEST_CARD = "sm_60"  # the P100; PTX for one generation assembles for all later ones


def backend() -> Backend:
    """Raises `MissingHook` if this version of JAX cannot launch a kernel."""
    hooks.ptx_launcher()
    return Backend(call, enough_runs=math.inf)


def call(task: Task, operands: Sequence[Array], results: Sequence[jax.ShapeDtypeStruct]) -> Sequence[Array]:
    launch = hooks.ptx_launcher()(NAME, ptx(source(task)), blocks(task), 1, results)
    return launch(*operands)


def has_warp_for_each_run(task: Task) -> bool:
    """Otherwise each run has one thread."""
    return task.runs <= tuning.MOST_RUNS_WITH_A_WARP and task.loop.body.draws_ahead


def blocks(task: Task) -> int:
    return task.runs if has_warp_for_each_run(task) else math.ceil(task.runs / WARP)


def source(task: Task) -> str:
    code = Code("cuda")
    block, thread = _special_register(code, "ctaid"), _special_register(code, "tid")
    if has_warp_for_each_run(task):
        run_in_warp(code, task, block, thread)
    else:
        run_in_thread(code, task, block * WARP + thread)
    return code.text(f"ptx_kernel void @{NAME}({task.parameters()}) convergent nounwind")


@functools.lru_cache(32)
def ptx(text: str) -> str:
    return llvm.assembly(text, llvm.Processor("nvptx64-nvidia-cuda", _OLDEST_CARD, "+ptx60"))  # 6.0 has the shuffle


def _special_register(code: Code, name: str) -> Value:
    function = f"i32 @llvm.nvvm.read.ptx.sreg.{name}.x()"
    code.declarations.add(f"declare {function}")
    return convert(Value(code, [code.assign(f"call {function}")], np.dtype(np.uint32), False), INDEX)
