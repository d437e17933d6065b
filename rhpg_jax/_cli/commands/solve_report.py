"""What `rhpg-jax solve` prints."""

import dataclasses
import sys

import numpy as np

from rhpg_jax._cli.commands.solve_problem import Task
from rhpg_jax._cli.plants import reading_report, reading_rows
from rhpg_jax._cli.tables import limits_row, number, table
from rhpg_jax._evaluation.evaluate import LoopEvaluation, evaluate
from rhpg_jax._files.formats import FORMAT
from rhpg_jax._lti.game import saddle_point, stack
from rhpg_jax._lti.host import optimum
from rhpg_jax._lti.margins import margin_warning
from rhpg_jax._problems.wrappers.output_feedback import OutputFeedback
from rhpg_jax._problems.wrappers.worst_case import WorstCase
from rhpg_jax._protocols.result import Result
from rhpg_jax._status import Status

_WITHOUT_STAGES = ("identify", "policy-gradient", "discount-annealing")


class Run:
    """A finished run, judged on the true plant."""

    def __init__(self, task: Task, method: str, seed: int, result: Result, limits: np.ndarray | None) -> None:
        self.plant, self.problem = task
        self.method, self.seed, self.result, self.limits = method, seed, result, limits
        self.controller = result.controller
        self.evaluation = evaluate(self.problem, self.controller)
        thin_margin = margin_warning(float(self.evaluation.disk_margin)) if result.ok else ""
        self.warnings = [thin_margin] if thin_margin else []
        self.status = Status(int(result.status)).name.lower()
        self.stages = int(np.count_nonzero(result.repeats))

    def report(self) -> dict[str, object]:
        """For --json."""
        result = self.result
        report: dict[str, object] = {
            "format": FORMAT,
            "plant": self.plant.name,
            **reading_report(self.plant),
            "warnings": [*self.plant.warnings, *self.warnings],
            "method": self.method,
            "seed": self.seed,
            "convention": self._convention(),
            "K": result.K,
            "K_error": result.K_error,
            "kernel": bool(result.kernel),
            "ok": bool(result.ok),
            "status": self.status,
            "message": result.message,
            "queries": result.queries,
            "simulated_steps": float(result.simulated_steps),
            "stages": self.stages,
            "horizon": int(result.horizon),
            "K_optimal": self._optimal_gain(),
            **dataclasses.asdict(self.evaluation),
            "disk_margin": self.evaluation.disk_margin,
            "limits": None if self.limits is None else self.limits.T,
        }
        if isinstance(self.problem, WorstCase):
            report["gamma"], report["worst_case_gain"] = self.problem._given_gamma, self.evaluation.worst_case_gain
            report["K_disturbance"] = result.K_disturbance
        if self._has_memory:
            report["window"], report["controller"] = self.controller.window, self.controller.state_space()._asdict()
        return report

    def describe(self) -> str:
        result, judged, problem = self.result, self.evaluation, self.plant.problem
        stages = f", {self.stages} stages that cover {int(result.horizon):,} steps"
        error = None if result.K_error is None else np.linalg.norm(result.K_error)
        rows = [
            ("plant", f"{self.plant.name} (n = {problem.n}, m = {problem.m})"),
            *reading_rows(self.plant),
            ("method", self.method + ("" if self.method in _WITHOUT_STAGES else stages)),
            ("status", self.status),
            ("standard error, without the model", number(error, ".2g")),
            ("ran as", "a fused kernel" if result.kernel else "plain XLA"),
            ("queries", f"{result.queries:,}"),
            ("simulated steps", f"{float(result.simulated_steps):,.0f}"),
            ("closed-loop radius", number(judged.spectral_radius, ".9g")),
            ("disk margin at the input", number(judged.disk_margin, ".3g")),
        ]
        if not np.isnan(judged.gain_error):
            relative = "" if np.isnan(judged.relative_error) else f" ({judged.relative_error:.2g} of its norm)"
            rows.append(("distance from the Riccati optimum", f"{judged.gain_error:.2g}{relative}"))
        if isinstance(judged, LoopEvaluation):
            rows.append(("cost", f"{number(judged.cost, '.7g')}, and {judged.lqr_cost:.7g} with the whole state"))
        if isinstance(self.problem, WorstCase):
            rows.append(("worst-case gain", f"{judged.worst_case_gain:.5g}, for gamma = {self.problem._given_gamma:g}"))
        if self.limits is not None:
            rows.append(limits_row(self.limits))
        gain = np.array2string(np.asarray(result.K), precision=7, threshold=sys.maxsize, max_line_width=100)
        return f"K, for {self._convention()}:\n{gain}\n\n{table(rows)}"

    @property
    def _has_memory(self) -> bool:
        return isinstance(self.problem, OutputFeedback) or self.controller.window is None

    def _optimal_gain(self) -> np.ndarray | None:
        """On the whole state. None if no gain meets gamma."""
        plant = self.plant.problem
        if not isinstance(self.problem, WorstCase):
            return optimum(plant._model)[0]
        solution = saddle_point(stack(plant._model, self.problem.G, self.problem._given_gamma), self.problem.G.shape[1])
        return None if solution is None else solution[0][: plant.m]

    def _convention(self) -> str:
        if self.controller.window is None:
            return "u = -Kz with z the Kalman filter's estimate of the fitted model's state"
        if not self._has_memory:
            return "u = -Kx"
        terms = _past("y", 0, self.controller.window) + _past("u", 1, self.controller.window)
        return f"u = -Kz with z = ({', '.join(terms)})"


def _past(name: str, first: int, window: int) -> list[str]:
    terms = [f"{name}[t-{lag}]" if lag else f"{name}[t]" for lag in range(first, window)]
    return terms if len(terms) < 4 else [terms[0], "...", terms[-1]]
