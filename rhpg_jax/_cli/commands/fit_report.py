"""What `rhpg-jax fit` prints."""

import dataclasses
import functools
import math
import textwrap
from typing import NamedTuple

import numpy as np

from rhpg_jax._cli.tables import limits_row, number, table
from rhpg_jax._core.types import Numbers
from rhpg_jax._evaluation.evaluate import Evaluation, evaluate
from rhpg_jax._files.formats import FORMAT
from rhpg_jax._identification.fitted_model import FittedModel
from rhpg_jax._identification.log import Log
from rhpg_jax._lti.margins import margin_warning
from rhpg_jax._protocols.result import Result
from rhpg_jax._status import Status

_WIDTH = 100  # of a paragraph
_INFEASIBLE = 2  # a status of `linprog`


class Weights(NamedTuple):
    """As `lqg` takes them."""

    Q: Numbers
    R: Numbers
    integral: Numbers | None


@dataclasses.dataclass(frozen=True)
class Design:
    """Everything from the logs to the controller."""

    logs: dict[str, Log]  # by file
    model: FittedModel
    weights: Weights
    limits: np.ndarray | None  # (2, inputs)
    result: Result

    @functools.cached_property
    def evaluation(self) -> Evaluation:
        """On the fitted model."""
        return evaluate(self.model, self.result)

    @property
    def status(self) -> str:
        return Status(int(self.result.status)).name.lower()

    @property
    def message(self) -> str:
        """The model's verdict, unless it is the controller that fails."""
        message = self.result.message if self.model.ok and not self.result.ok else self.model.message
        return message.replace("feedthrough=True", "--feedthrough")

    @property
    def warnings(self) -> list[str]:
        if not self.result.ok:
            return []
        doubts = [margin_warning(float(self.evaluation.disk_margin))]
        if self.limits is not None:
            doubts += [
                f'"{name}" rests at {rest:.4g} at the operating point, which is outside its limits.'
                for name, rest, low, high in zip(self.model.inputs, self.model.u0, *self.limits, strict=True)
                if not low <= rest <= high
            ]
            if self.result.controller._wiring.sums:
                doubts += self._beyond_the_limits(*self.limits)
        return list(filter(None, doubts))

    def _beyond_the_limits(self, low: np.ndarray, high: np.ndarray) -> list[str]:
        """A warning if no steady input within the limits holds the model at the setpoint."""
        from scipy.optimize import linprog

        model, wiring = self.model, self.result.controller._wiring
        at_rest = np.hstack([model.A - np.eye(model.order), model.B])
        tracked = wiring.tracked @ np.hstack([model.C, model.D])
        wanted = np.concatenate([np.zeros(model.order), wiring.setpoint - wiring.tracked @ model.y0])
        bounds = [(None, None)] * model.order + list(zip(low - model.u0, high - model.u0, strict=True))
        found = linprog(np.zeros(len(bounds)), A_eq=np.vstack([at_rest, tracked]), b_eq=wanted, bounds=bounds)
        return ["No steady input within the limits holds the setpoint."] if found.status == _INFEASIBLE else []

    def report(self, doubts: list[str]) -> dict[str, object]:
        """For --json. `doubts` are the warnings from reading the logs."""
        model, controller = self.model, self.result.controller
        return {
            "format": FORMAT,
            "logs": [
                {"file": file, "rows": len(log.u), "dt": log.dt, "gaps": log.gaps, "notes": log.notes}
                for file, log in self.logs.items()
            ],
            **{
                name: getattr(model, name) for name in ("inputs", "outputs", "dt", "order", "delays", "score", "scores")
            },
            "model": {name: getattr(model, name) for name in ("A", "B", "C", "D", "L", "u0", "y0")},
            **self.weights._asdict(),
            "limits": None if self.limits is None else self.limits.T,
            "setpoint": controller._wiring.setpoint,
            "controller": controller.state_space()._asdict(),
            "stable_share": self.result.stable_share,
            "spectral_radius": self.evaluation.spectral_radius,
            "disk_margin": self.evaluation.disk_margin,
            "ok": bool(self.result.ok),
            "status": self.status,
            "message": self.message,
            "warnings": [*doubts, *self.warnings],
        }

    def describe(self, doubts: list[str]) -> str:
        """The notes that are among `doubts` have been told already."""
        paragraphs = []
        for file, log in self.logs.items():
            every = "" if log.dt is None else f", one every {log.dt:.4g} s"
            notes = [note for note in log.notes if f"{file}: {note}" not in doubts]
            paragraphs.append(textwrap.fill(" ".join([f"{file}: {len(log.u):,} rows{every}.", *notes]), _WIDTH))
        paragraphs.append(table([*self._model_rows(), *self._controller_rows(), ("status", self.status)]))
        if self.result.ok:
            paragraphs.append(textwrap.fill(self.message, _WIDTH))
        return "\n\n".join(paragraphs)

    def _model_rows(self) -> list[tuple[str, str]]:
        model = self.model
        rest = zip((*model.inputs, *model.outputs), (*model.u0, *model.y0), strict=True)
        scores = zip(model.outputs, model.scores, strict=True)
        delays = [f"{name} {delay}" for name, delay in zip(model.inputs, model.delays, strict=True) if delay]
        return [
            ("order", str(model.order) + ", with feedthrough" * bool(model.D.any())),
            ("steps of delay", ", ".join(delays) or "none"),
            ("operating point", ", ".join(f"{name} = {value:.4g}" for name, value in rest)),
            ("score on held-out data", ", ".join(f"{number(score, '.1f')}% for {name}" for name, score in scores)),
        ]

    def _controller_rows(self) -> list[tuple[str, str]]:
        weights = [
            f"{name} = {_compact(weight)}" for name, weight in self.weights._asdict().items() if weight is not None
        ]
        share = math.floor(100 * float(np.asarray(self.result.stable_share)) + 1e-9)
        rows = [("weights", ", ".join(weights))]
        if self.limits is not None:
            rows.append(limits_row(self.limits))
        if (wiring := self.result.controller._wiring).sums:
            rows.append(("setpoint", ", ".join(f"{value:.4g}" for value in np.asarray(wiring.setpoint))))
        return [
            *rows,
            ("closed-loop radius", number(self.evaluation.spectral_radius, ".5g")),
            ("disk margin at the input", number(self.evaluation.disk_margin, ".3g")),
            ("plausible models stabilised", f"{share}%"),
        ]


def _compact(weight: Numbers) -> str:
    return str(np.asarray(weight, float).tolist())
