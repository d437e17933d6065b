"""How the errors of the stages add up as the horizon grows."""

import dataclasses
import functools
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpg_jax._core import checks
from rhpg_jax._files.formats import write_arrays
from rhpg_jax._lti.host import float64_on_cpu
from rhpg_jax._lti.model import Model
from rhpg_jax._problems.lqr import LQR, require_lqr
from rhpg_jax._tracing.surroundings import self_contained
from rhpg_jax.theory._constants import Constants


@dataclasses.dataclass(frozen=True)
class ErrorPropagation:
    """How far the last stage's optimum lies from K*_0 when each earlier stage leaves an error of one size.

    Attributes:
        horizons: (H,) from 2 up.
        error: (runs, H) measured, in the spectral norm.
        linear_bound: (H,) from the paper's theorem; NaN where `stage_error` is too large for it.
        exponential_bound: (H,) from the prior result's recursion, as the paper corrects it.
        stage_error: the Frobenius norm of each stage's error.
        seed: of the errors' directions.
    """

    horizons: np.ndarray
    error: np.ndarray
    linear_bound: np.ndarray
    exponential_bound: np.ndarray
    stage_error: float
    seed: int

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fields atomically to a .npz or .mat file."""
        write_arrays(Path(path), "propagation", dataclasses.asdict(self), {}, overwrite=overwrite)


@self_contained
def error_propagation(
    problem: LQR, *, max_horizon: int = 20, stage_error: float | None = None, runs: int = 300, seed: int = 0
) -> ErrorPropagation:
    """Put errors of one size and random direction into exact stages. One batched call, in float64 on the host.

    Args:
        max_horizon: the longest horizon, at least 2.
        stage_error: by default the largest that the paper's theorem admits at `max_horizon`.

    >>> import rhpg_jax as rhpg
    >>> found = rhpg.studies.error_propagation(rhpg.load_plant("two-state"), runs=10)
    >>> bool((found.error <= found.linear_bound).all())
    True
    """
    longest, runs = checks.static_count("max_horizon", max_horizon), checks.static_count("runs", runs)
    seed = int(checks.whole_number("seed", seed))
    if checks.horizon("max_horizon", longest) < 2:
        raise ValueError(f"max_horizon must be at least 2, but it is {max_horizon}.")
    constants = Constants(require_lqr(problem))
    if failures := constants.failed_assumptions():
        raise ValueError(f"The bounds do not apply to this plant. {' '.join(failures)}")
    size = float(
        constants.tolerance_limit(longest) if stage_error is None else checks.positive("stage_error", stage_error)
    )

    _, _, _, gains, costs = constants.for_horizon(longest)
    with float64_on_cpu():
        optima = np.asarray(
            _stage_optima(constants.model, constants.terminal, size, jax.random.key(seed), runs, longest)
        )
    horizons = np.arange(2, longest + 1)
    tables = [constants.along(gains[-horizon:], costs[-horizon - 1 :]) for horizon in horizons]
    admitted = np.array([size <= constants.tolerance_limit(int(horizon)) for horizon in horizons])
    # Both theorems allow eps / 4 for what the earlier stages pass on.
    with np.errstate(over="ignore"):
        linear = np.array([constants.amplification(table)[1:].max() for table in tables]) * size**2 / 4
        exponential = np.array([constants.prior_amplification(table)[1:].max() for table in tables]) * size**2 / 4
    error = np.linalg.norm(optima - gains[::-1], 2, axis=(2, 3))[:, 1:]
    return ErrorPropagation(horizons, error, np.where(admitted, linear, np.nan), exponential, size, seed)


@functools.partial(jax.jit, static_argnames=("runs", "stages"))
def _stage_optima(model: Model, terminal: Array, size: Array, key: Array, runs: int, stages: int) -> Array:
    """(runs, stages, m, n) each stage's exact optimum, given the errors of those learnt before it."""

    def stage(P: Array, direction: Array) -> tuple[Array, Array]:
        best = model.greedy_gain(P)
        return model.cost_to_go(best + size * direction / jnp.linalg.norm(direction), P), best

    directions = jax.random.normal(key, (runs, stages, *model.B.T.shape))
    return jax.vmap(lambda one_run: lax.scan(stage, terminal, one_run)[1])(directions)
