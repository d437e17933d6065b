"""The public entry to the solver."""

from collections.abc import Sequence
from typing import Any, NoReturn

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rhpg_jax._core import checks
from rhpg_jax._core.progress import is_watched
from rhpg_jax._core.pytree import is_traced
from rhpg_jax._core.types import AnyArray
from rhpg_jax._numerics.random_stream import key_words
from rhpg_jax._protocols.method import Method
from rhpg_jax._protocols.problem import Problem
from rhpg_jax._protocols.result import Result
from rhpg_jax._solver.batch import run_batch
from rhpg_jax._solver.layout import choose_layout
from rhpg_jax._solver.program import Job, Program
from rhpg_jax._solver.progress import showing_progress
from rhpg_jax._tracing.surroundings import has_mesh, is_transformed, self_contained

_MAX_HISTORY = 2**28  # numbers: 1 GiB in float32, and several times that while the batch is assembled


@self_contained
def solve(
    problem: Problem,
    method: Method,
    key: Array,
    *,
    horizon: int | None = None,
    runs: int | None = None,
    first_run: ArrayLike = 0,
    history: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    lanes: int | None = None,
    block: int | None = None,
    unroll: int | None = None,
    kernel: bool | None = None,
    progress: bool | None = None,
) -> Result:
    """Learn a gain K, for u = -Kx, by playing episodes of the problem. No method is shown its model.

    The stages are learnt backwards, each with the gains of the later ones frozen; the last gain learnt is
    the answer. The call is jitted, and composes with `jit` and `vmap` over keys, plants and settings. A run
    that fails freezes and says why in its status, and the others go on.

    Args:
        problem: an `LQR`, a `Simulator` or a `PythonSimulator`, or one of the wrappers around it.
        method: `LeastSquares`, `OnePoint`, `TwoPoint`, `Identify`, `PolicyGradient`, `DiscountAnnealing`, or a
            `GradientMethod` of your own.
        key: a JAX random key. Run i depends on the key and on i alone.
        horizon: the number of stages N, at most 100,000. `LeastSquares` chooses it if it is left out.
        runs: the number of independent runs. Without it there is one, and the result has no axis for runs.
        first_run: the index i of the first run, to continue a batch or to repeat one run of it.
        history: how many evenly spaced snapshots of the gain to keep from each stage; 2^28 numbers in all.
        kernel: None fuses the inner loop into one kernel where that is possible and pays, and otherwise runs it as
            plain XLA. True raises if it cannot be fused, and says why; False never fuses. `result.kernel` tells.
        progress: show the queries made and the time left. By default only for a simulator in plain Python, in a
            terminal or a notebook. Inside your own `jit` or `vmap` nothing is shown.
        devices: the devices to spread the runs over; all by default.
        lanes: the most runs that step side by side on a device.
        block: gradient steps between two checks for divergence, a power of two up to 128. Plain XLA draws their
            noise at once.
        unroll: gradient steps in one iteration of plain XLA's loop.

    The last four default by backend, and change speed and memory only.

    >>> import jax, rhpg_jax as rhpg
    >>> problem = rhpg.LQR([[1, 1], [0, 1]], [0, 1], Q=1, R=1)
    >>> result = rhpg.solve(problem, rhpg.LeastSquares(), jax.random.key(0), runs=4)
    >>> result.K.shape, bool(result.ok.all())
    ((4, 1, 2), True)
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an LQR, a Simulator or a PythonSimulator, but it is {problem!r:.60}.")
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as rhpg.LeastSquares(), but it is {method!r:.60}.")
    method = method._checked()
    if method.sees == "outputs":
        problem, tracking = problem._without_memory()
        method = method._with(_tracking=tracking)
    if has_mesh(problem, method, key, first_run):  # meshes do not nest
        devices = jax.local_devices()[:1]
    spread = {"devices": devices, "lanes": lanes, "block": block, "unroll": unroll, "kernel": kernel}
    settings = (method, key, horizon, runs, first_run, history, progress, spread)
    traced = is_transformed(problem, settings)
    return problem._solve(lambda ready: _learn(ready, *settings), traced=traced, open_horizon=horizon is None)


def _learn(
    problem: Problem,
    method: Method,
    key: Array,
    horizon: int | None,
    runs: int | None,
    first_run: ArrayLike,
    history: int | None,
    progress: bool | None,
    spread: dict[str, Any],
) -> Result:
    if horizon is not None:
        horizon = checks.horizon("horizon", checks.static_count("horizon", horizon))
        if horizon > problem.max_steps:
            raise ValueError(f"horizon is {horizon}, but the problem allows rollouts of max_steps={problem.max_steps}.")
    plan, on_host = method._plan(problem._description, horizon), problem._description.on_host
    stages = plan.max_stages if horizon is None else horizon
    count = None if runs is None else checks.static_count("runs", runs)
    layout = choose_layout(plan, count or 1, stages, **spread)
    snapshots = 0 if history is None else checks.static_count("history", history)
    if (kept := (count or 1) * stages * snapshots * (plan.problem.m * plan.problem.n + 1)) > _MAX_HISTORY:
        raise ValueError(
            f"history={snapshots:,} would keep {kept:,} numbers over all runs and stages, and the limit is "
            f"{_MAX_HISTORY:,}. Ask for fewer snapshots, or split the runs with first_run=."
        )
    if is_traced((problem, method)):
        problem, method = jax.tree.map(
            lambda leaf: _refuse_derivatives(leaf) if is_traced(leaf) else leaf, (problem, method)
        )
    cell = jax.tree.map(_with_leading_axis, Job(key_words(key), method, np.array(stages, np.int32), None))
    first_run = checks.whole_number("first_run", first_run)
    shown = on_host and is_watched() if progress is None else bool(progress)
    shown = shown and not is_traced((problem, cell, first_run))
    per_run = method._expected_queries(plan, horizon) if shown else None
    program = Program(plan, stages, snapshots, layout, progress=shown and not on_host)
    expected = None if per_run is None else (count or 1) * per_run
    with showing_progress(expected, "episodes" if on_host else "queries"):
        return method._present(run_batch(problem, cell, first_run, count, program))


def _with_leading_axis(leaf: ArrayLike) -> AnyArray:
    return jax.lax.expand_dims(leaf, [0]) if isinstance(leaf, Array) else np.asarray(leaf)[None]


@jax.custom_jvp
def _refuse_derivatives(leaf: Array) -> Array:
    return leaf


@_refuse_derivatives.defjvp
def _explain(*_: object) -> NoReturn:
    raise TypeError("solve is not differentiable; dare is. Or wrap its inputs in jax.lax.stop_gradient.")
