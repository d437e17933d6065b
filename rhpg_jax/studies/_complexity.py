"""The sample-complexity study: how the queries needed grow as eps shrinks."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from rhpg_jax._core import checks
from rhpg_jax._core.progress import is_watched, progress_bar
from rhpg_jax._files.names import plain_text
from rhpg_jax._lti.host import optimum
from rhpg_jax._problems.lqr import LQR, require_lqr
from rhpg_jax._solver.batch import compile_batch, run_batch
from rhpg_jax._solver.layout import choose_layout
from rhpg_jax._solver.program import Program
from rhpg_jax._tracing.surroundings import self_contained
from rhpg_jax.studies import _paper
from rhpg_jax.studies._checkpoint import Resumable, Subject
from rhpg_jax.studies._plan import MethodFactory, make_plan
from rhpg_jax.studies._released import SERIES_SETTINGS, released_hash
from rhpg_jax.studies._series import Series, Settings, load_series

if TYPE_CHECKING:
    from tqdm import tqdm


@self_contained
def sample_complexity(
    problem: LQR,
    method: str | MethodFactory = "one-point",
    *,
    rule: str = "first-hit",
    eps: Sequence[float] | None = None,
    runs: int = 300,
    seed: int = 0,
    horizon: int | Sequence[int] | None = None,
    step_cap: int | None = None,
    tolerance_exponent: float = 0.5,
    plant_name: str | None = None,
    method_name: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    runs_per_call: int | None = None,
    progress: bool = True,
    kernel: bool | None = None,
) -> Series:
    """Measure the queries that a method needs for each eps. All eps values and runs are one compiled call.

    Args:
        method: "one-point", "one-point-baseline", "two-point" (with the paper's step of order eps^2),
            "two-point-tuned", "least-squares", or a function `(eps, steps) -> method`.
        rule: "first-hit" ends each stage when its gain first comes near that stage's true optimum, which takes
            the model. "budget" stops nothing, and finds the queries with which 90% of runs end within eps.
        eps: the errors to reach, in the Frobenius norm. By default the paper's on its plants (their first decade
            under a budget), and elsewhere 30% to 3% of |K*|.
        horizon: one, or one for each eps. By default the paper's on its plants, and elsewhere the shortest whose
            optimal first gain is within eps / 2 of K*.
        step_cap: the cap on a stage's steps, or the largest budget. By default several times the expected need.
        tolerance_exponent: under first-hit, all stages but the last end within eps to this power.
        plant_name, method_name: for tables and figures.
        checkpoint: a .npz file that is saved after each call. The same arguments resume from it, and end with
            the numbers of an unbroken study. A file that was made with other settings is refused.
        runs_per_call: split a long study into calls of this many runs, all with one compilation. By default up
            to 300 on a CPU, fewer if their budgets are large, and up to 10,000 on an accelerator.
        progress: show a progress bar in a terminal or a notebook.
        kernel: as for `solve`. Either path can resume the other's checkpoint.

    >>> import rhpg_jax as rhpg
    >>> series = rhpg.studies.sample_complexity(rhpg.load_plant("scalar"), eps=[0.3, 0.03], runs=30)
    >>> series.queries.shape, bool(series.mean[0] < series.mean[1])
    ((30, 2, 1), True)
    """
    study = Study(
        problem,
        method,
        rule=rule,
        eps=eps,
        runs=runs,
        seed=seed,
        horizon=horizon,
        step_cap=step_cap,
        tolerance_exponent=tolerance_exponent,
        plant_name=plant_name,
        method_name=method_name,
        kernel=kernel,
    )
    if checkpoint is not None:
        study.keep_in(Path(checkpoint))
    with progress_bar(study.runs, "runs", study.label, done=study.done, shown=progress and is_watched()) as bar:
        return study.run(runs_per_call, bar)


class Study(Resumable[Series]):
    """A series that is checked and planned, and the runs of it that are done."""

    def __init__(
        self,
        problem: LQR,
        method: str | MethodFactory,
        *,
        rule: str,
        eps: Sequence[float] | None,
        runs: int,
        seed: int,
        horizon: int | Sequence[int] | None,
        step_cap: int | None,
        tolerance_exponent: float,
        plant_name: str | None,
        method_name: str | None = None,
        kernel: bool | None = None,
    ) -> None:
        self._kernel = kernel
        self.problem = require_lqr(problem)
        self.runs = checks.static_count("runs", runs)
        seed = int(checks.whole_number("seed", seed))
        exponent = float(checks.positive("tolerance_exponent", tolerance_exponent))
        self.plan = plan = make_plan(problem, method, rule, eps, horizon, step_cap, exponent, seed)
        settings = {
            "plant": plain_text(plant_name or _paper.recognize(problem) or "plant"),
            "method": plain_text(method_name or (method if isinstance(method, str) else "custom")),
            "rule": rule,
            "eps": plan.eps.tolist(),
            "horizons": plan.horizons.tolist(),
            "steps": plan.steps.tolist(),
            "tolerance_exponent": exponent,
            "runs": self.runs,
            "seed": seed,
            "dtype": str(problem.dtype),
            "fingerprint": released_hash(problem, plan.cells.method, SERIES_SETTINGS),
        }
        shape = (self.runs, *plan.steps.shape)
        arrays: dict[str, np.ndarray] = {
            "queries": np.zeros(shape, np.int64),
            "error": np.zeros(shape),
            "status": np.zeros(shape, np.int32),
            "K": np.zeros((*shape, problem.m, problem.n), problem.dtype),
        }
        subject = Subject(problem, plan.methods, int(plan.horizons[0]), is_named=isinstance(method, str))
        super().__init__(settings, subject, arrays)

    def compile(self, runs_per_call: int | None) -> None:
        """Ahead of `run`, in any thread."""
        if self.done < self.runs:
            compile_batch(self.problem, self.plan.cells, self._program(runs_per_call)[1])

    def _program(self, runs_per_call: int | None) -> tuple[int, Program]:
        """The runs in a call, and what makes them."""
        size = self._call_size() if runs_per_call is None else checks.static_count("runs_per_call", runs_per_call)
        size = math.ceil(self.runs / math.ceil(self.runs / size))
        stages, count = int(self.plan.horizons.max()), size * self.plan.steps.size
        plan = self.plan.methods[0]._plan(self.problem._description, stages)
        layout = choose_layout(plan, count, stages, uneven=True, kernel=self._kernel)
        return size, Program(plan, stages, 0, layout)

    def run(self, runs_per_call: int | None, bar: "tqdm") -> Series:
        problem, plan, (size, program) = self.problem, self.plan, self._program(runs_per_call)
        count = size * plan.steps.size
        K_star = optimum(problem._model)[0]
        while self.done < self.runs:
            result = jax.device_get(run_batch(problem, plan.cells, np.int32(self.done), count, program))
            error = np.linalg.norm(result.K - K_star, axis=(1, 2))
            fresh = {"queries": result.queries, "error": error, "status": result.status, "K": result.K}
            added = min(size, self.runs - self.done)
            self._add({name: array[: added * plan.steps.size] for name, array in fresh.items()})
            bar.update(added)
        return self.so_far()

    def _load(self, path: Path) -> Series:
        return load_series(path)

    def _wrap(self, settings: Settings, **arrays: np.ndarray) -> Series:
        return Series(settings, **arrays)

    def _call_size(self) -> int:
        """Small enough to save every minute or so, large enough to keep the lanes full."""
        if jax.default_backend() != "cpu":
            return 10_000
        if self.settings["rule"] == "first-hit":
            return 300
        work = float((self.plan.steps * self.plan.horizons[:, None]).sum()) * self.problem.n * self.problem.m
        return int(np.clip(1e10 / work, 64, 300))
