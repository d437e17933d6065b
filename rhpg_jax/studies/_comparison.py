"""The comparison of methods: how each one's error falls as its budget grows."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from rhpg_jax._core import checks
from rhpg_jax._core.progress import is_watched, progress_bar
from rhpg_jax._files.names import plain_text
from rhpg_jax._lti.host import spectral_radius
from rhpg_jax._problems.lqr import LQR, require_lqr
from rhpg_jax._protocols.method import Method
from rhpg_jax._solver.solve import solve
from rhpg_jax._tracing.surroundings import self_contained
from rhpg_jax.studies import _paper
from rhpg_jax.studies._checkpoint import Resumable, Subject
from rhpg_jax.studies._curve import Curve
from rhpg_jax.studies._entrants import METHODS, Factory, Field
from rhpg_jax.studies._fingerprint import fingerprint
from rhpg_jax.studies._released import CURVE_SETTINGS, released_hash
from rhpg_jax.studies._series import Settings

if TYPE_CHECKING:
    from tqdm import tqdm

BUDGETS = (100, 300, 1000, 3000, 10_000, 30_000, 100_000)
RUNS = 64


@self_contained
def compare(
    problem: LQR,
    methods: Sequence[str] | Mapping[str, Factory] | None = None,
    *,
    budgets: Sequence[int] = BUDGETS,
    runs: int = RUNS,
    seed: int = 0,
    horizon: int | None = None,
    plant_name: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> list[Curve]:
    """Run methods on one plant over a range of budgets. `plot_comparison` draws the curves, from one call or several.

    Under process noise each curve also holds the Cramer-Rao floor, the least median error that a learner who sees the
    states can reach in the long run. It is for one experiment: episodes of 8 steps under the optimal gain, with
    random inputs that cost ten times what x0 and the noise do. A method that explores harder can pass below it.

    Args:
        problem: an `LQR`, with or without noise.
        methods: names from "one-point", "one-point-baseline", "two-point", "least-squares", "identify",
            "policy-gradient-one-point", "policy-gradient" and "discount-annealing". By default all that apply; the
            others get a warning. Or a dict from names of your own to functions `steps -> method`, such as a subclass
            of `GradientMethod`.
        budgets: about how many episodes a run may play; for "identify", simulated steps. Those that are too small
            for a method are left out. A curve holds all that each run really used.
        runs: for each budget.
        horizon: for a `GradientMethod`, whose stages share the budget. By default the shortest whose optimal first
            gain is within 1e-5 of K*, relative to its norm.
        plant_name: for tables and figures.
        checkpoint: a folder, in which each curve is saved after each budget. The same arguments resume from it;
            others are refused.
        progress: show a progress bar in a terminal or a notebook.

    >>> import rhpg_jax as rhpg
    >>> (curve,) = rhpg.studies.compare(rhpg.load_plant("scalar"), ["one-point"], budgets=[1e3, 1e5], runs=16)
    >>> small, large = curve.summary()["median_error"]
    >>> curve.error.shape, large < small
    ((2, 16), True)
    """
    entries, left_out = plan_entries(problem, methods, budgets, runs, seed, horizon, plant_name)
    for name, reason in left_out.items():
        warnings.warn(f"{name} is left out. {reason}", stacklevel=2)
    if checkpoint is not None:
        for entry in entries:
            entry.keep_in(Path(checkpoint, entry.file_name))
    with progress_of(entries, shown=progress and is_watched()) as bar:
        return [entry.run(bar.update) for entry in entries]


class Entry(Resumable[Curve]):
    """A curve that is checked and planned, and the budgets of it that are done."""

    def __init__(
        self, field: Field, factory: Factory, budgets: Sequence[int], settings: Settings, is_named: bool
    ) -> None:
        self.field, problem = field, field.problem
        self.methods, horizon = _methods_by_budget(field, factory, budgets)
        method = list(self.methods.values())[-1]
        checked = method._checked()
        start = checked._init(checked._plan(problem._description, horizon)).stable_gain
        settings = settings | {
            "sees": method.sees,
            "needs_stable_start": start is not None,
            "budgets": list(self.methods),
            "horizon": horizon,
            "dtype": str(problem.dtype),
            "fingerprint": released_hash(problem, method, CURVE_SETTINGS),
        }
        shape = len(self.methods), settings["runs"]
        kinds = {"error": float, "stable": bool, "status": np.int32, "queries": np.int64, "simulated_steps": float}
        arrays: dict[str, np.ndarray] = {name: np.zeros(shape, kind) for name, kind in kinds.items()}
        arrays["K"] = np.zeros((*shape, problem.m, problem.n), problem.dtype)
        super().__init__(settings, Subject(problem, list(self.methods.values()), horizon, is_named), arrays)

    def run(self, report: Callable[[int], object]) -> Curve:
        """One call for each budget, all with one compilation. `report` hears of the runs that each adds."""
        field, runs, horizon = self.field, self.settings["runs"], self.settings["horizon"]
        for budget, method in list(self.methods.items())[self.done :]:
            key = jnp.array([budget, self.settings["seed"]], np.uint32)  # so that budgets share no noise
            result = jax.device_get(solve(field.problem, method, key, horizon=horizon, runs=runs, progress=False))
            K = np.asarray(result.K)
            error = np.linalg.norm(K - field.K_star, axis=(1, 2)) / np.linalg.norm(field.K_star)
            stable = np.isfinite(error) & (spectral_radius(field.model, np.where(np.isfinite(K), K, 0)) < 1)
            spent = {"queries": result.queries, "simulated_steps": result.simulated_steps}
            self._add({"error": error, "stable": stable, "status": result.status, "K": K, **spent})
            report(runs)
        return self.so_far()

    def _load(self, path: Path) -> Curve:
        return Curve.load(path)

    def _wrap(self, settings: Settings, **arrays: np.ndarray) -> Curve:
        floor = self.field.floor
        return Curve(settings | ({"cramer_rao": floor._asdict()} if floor else {}), **arrays)


def _methods_by_budget(field: Field, factory: Factory, budgets: Sequence[int]) -> tuple[dict[int, Method], int | None]:
    """And their horizon. A budget is left out if it is too small, or if the method has no use for it."""
    methods: dict[int, Method] = {}
    seen = []
    for budget in budgets:
        try:
            method, horizon = field.enter(factory, budget)
        except ValueError:
            if budget == budgets[-1]:
                raise
            continue
        if (mark := fingerprint(field.problem, [method], horizon)) not in seen:
            methods[budget] = method
        seen.append(mark)
    return methods, horizon


def plan_entries(
    problem: LQR,
    methods: Sequence[str] | Mapping[str, Factory] | None,
    budgets: Sequence[int],
    runs: int,
    seed: int,
    horizon: int | None,
    plant_name: str | None,
) -> tuple[list[Entry], dict[str, str]]:
    """The entries, and why any of the default methods does not apply. One that was asked for raises instead."""
    amounts = np.unique(checks.counts("budgets", budgets, max_ndim=1)).tolist()
    name = plain_text(plant_name or _paper.recognize(require_lqr(problem)) or "plant")
    for kind, scale in {"process": require_lqr(problem)._process_noise, "cost": problem._cost_noise}.items():
        name += "" if scale is None else f", {kind} noise" + (f" {float(scale):g}" if scale.ndim == 0 else "")
    shared = {"runs": checks.static_count("runs", runs), "seed": int(checks.whole_number("seed", seed))}
    field = Field(problem, None if horizon is None else checks.static_count("horizon", horizon))
    entries, left_out = [], {}
    for label, factory in _factories(field, METHODS if methods is None else methods).items():
        try:
            settings = {"plant": name, "method": plain_text(label), **shared}
            entries.append(Entry(field, factory, amounts, settings, is_named=not isinstance(methods, Mapping)))
        except ValueError as error:
            if methods is not None:
                raise ValueError(f"{label} does not apply. {error}") from None
            left_out[label] = str(error)
    return entries, left_out


def _factories(field: Field, methods: Sequence[str] | Mapping[str, Factory]) -> dict[str, Factory]:
    if isinstance(methods, Mapping) and methods:
        return {str(name): checks.function(f"methods[{name!r}]", factory) for name, factory in methods.items()}
    names = [methods] if isinstance(methods, str) else methods
    if not (isinstance(names, Sequence) and names and all(isinstance(n, str) and n in METHODS for n in names)):
        raise ValueError(f"methods must be names from {METHODS}, or a dict of functions, not {methods!r:.60}.")
    return {name: field.factory(name) for name in names}


def progress_of(entries: Sequence[Entry], *, shown: bool) -> "tqdm":
    """A bar over all the runs of these entries."""
    total = sum(len(entry.methods) * entry.settings["runs"] for entry in entries)
    done = sum(entry.done * entry.settings["runs"] for entry in entries)
    return progress_bar(total, "runs", "compare", done=done, shown=shown)
