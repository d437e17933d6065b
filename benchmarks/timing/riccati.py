"""Time `dare` on 1,000 random four-state problems, beside a loop over SciPy's solver."""

import jax
import numpy as np
import scipy.linalg

import rhpg_jax as rhpg
from rhpg_jax._cli.commands.benchmark import timed


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    A, B, Q, R = rng.normal(size=(1000, 4, 4)) / 2, rng.normal(size=(1000, 4, 2)), np.eye(4), np.eye(2)
    batched = jax.jit(jax.vmap(lambda A, B: rhpg.dare(A, B, Q, R)))

    def loop() -> np.ndarray:
        return np.array([scipy.linalg.solve_discrete_are(*pair, Q, R) for pair in zip(A, B, strict=True)])

    first = timed(lambda: batched(A, B))
    ours, theirs = np.min([(timed(lambda: batched(A, B)), timed(loop)) for _ in range(10)], axis=0)
    reference = loop()
    gap = (np.linalg.norm(batched(A, B).P - reference, axis=(1, 2)) / np.linalg.norm(reference, axis=(1, 2))).max()
    print(f"dare:  {ours * 1e3:.1f} ms, after {first - ours:.1f} s of compilation")
    print(f"SciPy: {theirs * 1e3:.1f} ms, {theirs / ours:.1f} times as long")
    print(f"largest relative difference in P: {gap:.1e}")
    if not gap < 1e-8:
        raise SystemExit("The solvers disagree.")


if __name__ == "__main__":
    main()
