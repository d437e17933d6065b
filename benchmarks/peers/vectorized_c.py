"""C, vectorised across runs and spread over all cores, compiled for this machine and this plant."""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.workloads import Workload

_FLAGS = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-fPIC"]


def prepare(work: Workload) -> Callable[[], np.ndarray]:
    n, m = work.B.shape
    with tempfile.TemporaryDirectory() as folder:
        source, compiled, library = Path(__file__).with_name("vectorized.c"), f"{folder}/peer.o", f"{folder}/peer.so"
        sizes = [f"-DN={n}", f"-DM={m}", f"-DHORIZON={work.horizon}"]
        subprocess.run(["cc", *_FLAGS, *sizes, "-c", source, "-o", compiled], check=True)
        # Linked without fast math, which would change the whole process's handling of tiny numbers.
        subprocess.run(["cc", "-shared", "-fopenmp", compiled, "-o", library, "-lm"], check=True)
        function = ctypes.CDLL(library).learn

    def learn() -> np.ndarray:
        learnt = np.empty((work.runs, m, n), np.float32)
        seeds = np.random.default_rng(0).integers(2**32, size=work.runs, dtype=np.uint32)
        arrays = work.closed_form, np.hstack([work.A, work.B]), work.Q, work.R, work.terminal, seeds, learnt
        numbers = map(ctypes.c_float, (work.sigma, work.rate, work.theta))
        function(work.runs, work.steps, *numbers, *(array.ctypes.data_as(ctypes.c_void_p) for array in arrays))
        return learnt

    return learn
