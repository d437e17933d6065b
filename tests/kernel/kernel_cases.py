"""Runs a function of rows as a kernel, beside XLA."""

import jax
import numpy as np

from rhpg_jax._kernel.choice import Kernel
from rhpg_jax._kernel.loops import AroundKernel


def as_kernel(function, lanes=8):
    return jax.jit(lambda *rows: AroundKernel(1, 1, Kernel(True, "cpu", lanes), True).map(function, *rows))


def assert_agrees(function, *rows, lanes=8, ulps=0, atol=0.0):
    """Integers exactly; floats to `ulps`, with the same NaNs, infinities and signs of zero."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        assert_same(as_kernel(function, lanes)(*rows), jax.jit(jax.vmap(function))(*rows), ulps, atol)


def assert_same(ours, theirs, ulps=0, atol=0.0):
    for (path, found), expected in zip(jax.tree.leaves_with_path(ours), jax.tree.leaves(theirs), strict=True):
        found, expected, name = np.asarray(found), np.asarray(expected), jax.tree_util.keystr(path)
        if expected.dtype.kind != "f":
            np.testing.assert_array_equal(found, expected, name, strict=True)
            continue
        info = np.finfo(expected.dtype)
        np.testing.assert_allclose(found, expected, ulps * info.eps, atol + 4 * info.tiny, err_msg=name, strict=True)
        if not atol:
            zeros = (expected == 0) & (found == 0)
            np.testing.assert_array_equal(np.signbit(found[zeros]), np.signbit(expected[zeros]), name)
