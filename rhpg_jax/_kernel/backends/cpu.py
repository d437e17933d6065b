"""Compile a task for this processor, and let XLA call it through its foreign function interface."""

import ctypes
import functools
import hashlib
import math
import re
import sys
import threading
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from rhpg_jax._kernel import tuning
from rhpg_jax._kernel.backends import llvm
from rhpg_jax._kernel.backends.llvm import Processor
from rhpg_jax._kernel.drivers import Task, run_in_lanes, run_in_thread
from rhpg_jax._kernel.ir.code import Code, Obstacle
from rhpg_jax._kernel.ir.memory import counting
from rhpg_jax._kernel.primitive import Backend
from rhpg_jax._tracing import hooks


@functools.cache
def host() -> Processor:
    binding = llvm.binding()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return Processor(binding.get_process_triple(), binding.get_host_cpu_name(), features)


def backend() -> Backend:
    """Raises `Obstacle` if XLA could not call a kernel."""
    _interface_version()
    return Backend(call, enough_runs=tuning.RUNS_THAT_FILL_A_CPU)


def vector_shape(task: Task, processor: Processor) -> tuple[int, int]:
    """The lanes in a register, and the registers in a vector."""
    itemsize = max((result.dtype.itemsize for result in task.results if result.dtype.kind == "f"), default=4)
    allowed = 2 ** math.floor(math.log2(task.most_lanes))
    needed = 2 ** math.ceil(math.log2(max(task.runs, 1)))
    width = min(processor.vector_bytes // itemsize, allowed, needed)

    most_parts = max((parts for size, parts in tuning.REGISTERS_BELOW.items() if task.instructions < size), default=1)
    most_lanes = min(task.most_lanes, tuning.MOST_LANES)

    def duration(parts: int) -> float:
        """Idle lanes take as long as busy ones."""
        return math.ceil(task.runs / width / parts) * (parts + tuning.OVERHEAD_IN_REGISTERS)

    return width, min(range(1, min(most_parts, most_lanes // width) + 1), key=duration)


def source(task: Task, width: int, parts: int) -> tuple[str, int]:
    """The function @kernel, whose last parameter is scratch space; and the bytes of that."""
    code, scratch = Code("cpu", width, parts), 0
    if code.lanes == 1:
        with counting(code, task.runs) as run:
            run_in_thread(code, task, run)
    else:
        scratch = run_in_lanes(code, task, f"%b{task.buffer_count}")
    # Without these, LLVM splits 512-bit vectors in two on most processors that have them.
    wide = '"min-legal-vector-width"="512" "prefer-vector-width"="512"'
    return code.text(f"void @kernel({task.parameters(scratch)}) noinline nounwind {wide}"), scratch


def call(task: Task, operands: Sequence[Array], results: Sequence[jax.ShapeDtypeStruct]) -> Sequence[Array]:
    text, scratch = source(task, *vector_shape(task, host()))
    name = _compile(text + _handler(len(operands), len(results) + 1), host())
    shapes = [*results, jax.ShapeDtypeStruct((max(scratch, 1),), np.uint8)]
    return jax.ffi.ffi_call(name, shapes)(*operands, _busywork(operands))[:-1]


def _busywork(operands: Sequence[Array]) -> Array:
    """An operand that the kernel ignores, but that takes XLA 2,048 operations to compute.

    XLA runs a program of under 1,000 on the caller's thread, where Ctrl-C cannot reach it. It counts none in a kernel.
    """
    seed = next(operand for operand in reversed(operands) if operand.size).ravel()[0].astype(np.float32)
    return seed * jax.lax.iota(np.float32, 2048)


object_files: dict[str, bytes] = {}  # of every kernel that XLA can call, by name
_lock = threading.RLock()


def _compile(text: str, processor: Processor) -> str:
    """The kernel's name. It follows from the code, so a program from JAX's persistent cache finds its kernel again."""
    name = f"rhpg_jax_{hashlib.sha256(f'{processor}{text}'.encode()).hexdigest()[:32]}"
    with _lock:
        if name not in object_files:
            register(name, llvm.object_file(text, processor))
    return name


def register(name: str, object_file: bytes) -> None:
    """Let XLA call the handler in an object file by this name."""
    with _lock:
        if name not in object_files:
            (address,) = llvm.load(object_file, host(), "handler")
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(ctypes.c_void_p(address)), platform="cpu")
            object_files[name] = object_file


@functools.cache
def _interface_version() -> tuple[int, int]:
    """From jaxlib's own header. A new major version may lay out its structures in another way."""
    header = hooks.foreign_interface_header()
    version = tuple(map(int, re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header)))
    if len(version) != 2 or version[0] != 0 or sys.maxsize < 2**32 or sys.byteorder != "little":
        raise Obstacle("it does not know this version of XLA's foreign function interface")
    return version


def _handler(operands: int, results: int) -> str:
    """@handler, which unpacks an XLA_FFI_CallFrame, or answers XLA's question about its version.

    Offsets count 8-byte words in the structures of c_api.h.
    """
    code = Code("cpu")

    def address(structure: str, word: int, kind: str, byte: int = 0) -> str:
        place = code.assign(f"getelementptr i8, i8* {structure}, i64 {8 * word + byte}")
        return f"{kind}* " + code.assign(f"bitcast i8* {place} to {kind}*")

    def field(structure: str, word: int, kind: str = "i8*") -> str:
        return code.assign(f"load {kind}, {address(structure, word, kind)}")

    extension = field("%frame", 1)
    with code.loop() as leave_if:  # runs at most once
        leave_if(code.assign(f"icmp eq i8* {extension}, null"))
        leave_if(code.assign(f"icmp ne i32 {field(extension, 1, 'i32')}, 1"))  # XLA_FFI_Extension_Metadata
        metadata, (major, minor) = field(extension, 3), _interface_version()
        for word, byte, kind, value in [
            (1, 0, "i64", 24),
            (3, 0, "i32", major),
            (3, 4, "i32", minor),
            (4, 0, "i32", 0),
        ]:
            code.write(f"store {kind} {value}, {address(metadata, word, kind, byte)}")  # api_version and traits
        code.write("ret i8* null\nanswered:")
    lists = (field("%frame", 9), operands), (field("%frame", 14), results)
    buffers = [f"i8* {field(field(listed, k), 3)}" for listed, count in lists for k in range(count)]
    code.write(f"call void @kernel({', '.join(buffers)})")
    return code.text("i8* @handler(i8* %frame) nounwind", returns="i8* null")
