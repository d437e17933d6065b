"""A fused solve beside plain XLA, for `.ci/arm`. It is small, as the emulator is ten times slower than a processor."""

import platform

import jax
import numpy as np
import optax

import rhpg_jax as rhpg
from rhpg_jax._kernel.backends import cpu, platforms


def main():
    assert platform.machine() == "aarch64"
    problem = rhpg.LQR([[1.1, 0.3], [0, 0.9]], [0, 1], 1, 1, process_noise=0.01)
    method = rhpg.OnePoint(200, 1.0, optax.sgd(lambda i: 0.05 / (i + 200.0)))
    key = np.zeros(2, np.uint32)
    fused, plain = (
        jax.device_get(rhpg.solve(problem, method, key, horizon=2, runs=19, kernel=kernel)) for kernel in (True, False)
    )
    assert cpu.host().triple.startswith("aarch64")
    assert platforms.fault_in_self_check.cache_info().currsize == 1  # it ran, and kernel=True did not raise
    assert fused.kernel.all()
    assert not plain.kernel.any()
    assert np.abs(plain.gains).max() > 0.01
    np.testing.assert_allclose(fused.gains, plain.gains, atol=1e-5)
    np.testing.assert_array_equal(fused.queries, plain.queries)
    print(f"On {cpu.host().name}, the kernel and plain XLA differ by {np.abs(fused.gains - plain.gains).max():.1g}.")


if __name__ == "__main__":
    main()
