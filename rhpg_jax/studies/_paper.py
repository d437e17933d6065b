"""What the paper states about its experiments."""

import functools
import math

import numpy as np

from rhpg_jax._core.types import AnyArray
from rhpg_jax._files.plants import PAPER_PLANTS, load_plant
from rhpg_jax._problems.lqr import LQR

EPS = {"scalar": tuple(10 ** (-k / 2) for k in range(1, 7)), "two-state": tuple(10 ** (-k / 2) for k in range(5))}
SLOPES = {("scalar", "one-point"): 0.67, ("scalar", "two-point"): 2.01, ("two-state", "one-point"): 1.55}


def horizon(eps: float) -> int:
    return max(math.ceil(math.log(1 / eps) / 2) + 1, 1)


def recognize(problem: LQR) -> str | None:
    """The name of the paper's plant that has these matrices and this terminal cost, if there is one."""
    given = (*problem._model, problem.terminal)
    for name, matrices in _paper_matrices().items():
        pairs = zip(given, matrices, strict=True)
        if all(ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-6, atol=0) for ours, theirs in pairs):
            return name
    return None


@functools.cache
def _paper_matrices() -> dict[str, tuple[AnyArray, ...]]:
    plants = {name: load_plant(name) for name in PAPER_PLANTS}
    return {name: (*plant._model, plant.terminal) for name, plant in plants.items()}
