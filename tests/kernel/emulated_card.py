"""The GPU's own function, compiled for this CPU and called for each thread of each block."""

import ctypes
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from rhpg_jax._kernel.backends import cpu, gpu, llvm
from rhpg_jax._kernel.operations.ahead import WARP

GUARD = b"\xff" * 4096  # on each side of a buffer. It is NaN as a float, so a stray read shows too.
WORD = ctypes.c_int32


class EmulatedCard:
    """Threads run as far apart as their shuffles allow, so code that needs them to keep in step would fail."""

    def __init__(self):
        self.launches = self.shuffles = 0
        self._own = threading.local()
        self._intrinsics = {
            "read.ptx.sreg.ctaid.x": ctypes.CFUNCTYPE(WORD)(lambda: self._own.block),
            "read.ptx.sreg.tid.x": ctypes.CFUNCTYPE(WORD)(lambda: self._own.thread),
            "shfl.sync.idx.i32": ctypes.CFUNCTYPE(*[WORD] * 5)(self._shuffle),
        }

    def call(self, task, operands, results):
        """In place of a backend's."""
        for name, function in self._intrinsics.items():
            llvm.binding().add_symbol(f"emulated.{name}", ctypes.cast(function, ctypes.c_void_p).value)
        text = gpu.source(task).replace("ptx_kernel ", "").replace("llvm.nvvm.", "emulated.")
        (address,) = llvm.load(llvm.object_file(text, cpu.host()), cpu.host(), gpu.NAME)
        function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * task.buffer_count)(address)
        assert task.runs % WARP  # so that some threads have no run

        def launch(*operands):
            arrays = [*map(np.asarray, operands), *(np.zeros(result.shape, result.dtype) for result in results)]
            buffers = [np.frombuffer(GUARD + array.tobytes() + GUARD, np.uint8).copy() for array in arrays]
            with ThreadPoolExecutor(WARP) as threads:
                for block in range(gpu.blocks(task)):
                    self._run_block(threads, block, function, [buffer.ctypes.data + len(GUARD) for buffer in buffers])
            assert all(b.tobytes().startswith(GUARD) and b.tobytes().endswith(GUARD) for b in buffers)
            inside = slice(len(GUARD), -len(GUARD))
            after = [b[inside].view(a.dtype).reshape(a.shape) for b, a in zip(buffers, arrays, strict=True)]
            assert all(a.tobytes() == b.tobytes() for a, b in zip(arrays[: len(operands)], after, strict=False))
            self.launches += 1
            return after[len(operands) :]

        return jax.pure_callback(launch, list(results), *operands)

    def _run_block(self, threads, block, function, addresses):
        self._offered = [[] for _ in range(WARP)]
        self._changed = [threading.Condition() for _ in range(WARP)]

        def run(thread):
            self._own.block, self._own.thread = block, thread
            function(*addresses)

        list(threads.map(run, range(WARP)))
        assert len({len(words) for words in self._offered}) == 1  # on a card, every thread must join every shuffle
        self.shuffles += len(self._offered[0])

    def _shuffle(self, mask, word, source, last):
        """The word that thread `source` offers at this same shuffle."""
        assert (mask, last) == (-1, WARP - 1)
        own, changed = self._offered[self._own.thread], self._changed[self._own.thread]
        with changed:
            own.append(word)
            changed.notify_all()
        with self._changed[source]:
            self._changed[source].wait_for(lambda: len(self._offered[source]) >= len(own), timeout=60)
        return self._offered[source][len(own) - 1]
