"""What `fit` returns."""

import dataclasses
from typing import NamedTuple

import numpy as np

from rhpg_jax._identification.checks.plausibility import varx_plant
from rhpg_jax._identification.delays import with_delay_states
from rhpg_jax._lti.lqg import InnovationModel
from rhpg_jax._status import Status


class HeldOut(NamedTuple):
    """An unbroken part of the log that the model was tested on, in the log's units."""

    u: np.ndarray  # (T, m)
    y: np.ndarray  # (T, p)
    simulated: np.ndarray  # (T, p)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FittedModel:
    """A linear model of a logged plant around an operating point, in the log's units.

        x[t+1] = A x[t] + B (u[t] - u0) + L e[t]
        y[t] - y0 = C x[t] + D (u[t] - u0) + e[t]

    The innovation e is the part of y that the past does not predict.

    Attributes:
        A: (n, n). The states have no physical meaning, but that the last `sum(delays)` hold earlier inputs.
        B: (n, m).
        C: (p, n).
        D: (p, m) exactly zero unless the log shows feedthrough.
        L: (n, p) the gain of the Kalman filter. A - LC is stable.
        u0: (m,) the input that holds the output at `y0`.
        y0: (p,) the operating point: of those at which the model can rest, the nearest to the log's means.
        innovation_covariance: (p, p) of e.
        delays: for each input, its dead time in steps, beyond the one step that every input takes.
        dt: the log's time between rows, or None.
        inputs: the names of the inputs.
        outputs: the names of the outputs.
        scores: (p,) the fit of each output in a simulation of the held-out data, in percent:
            100 (1 - |y - simulated| / |y - mean|).
        horizon: None if that simulation ran unbroken. An unstable or drifting plant is instead simulated for this many
            steps at a time, from the state that the filter gives.
        status: a `Status`: OK, POOR_EXCITATION or UNCONFIRMED.
        message: what the status means for this log, and what to record.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    L: np.ndarray
    u0: np.ndarray
    y0: np.ndarray
    innovation_covariance: np.ndarray
    delays: tuple[int, ...]
    dt: float | None
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    scores: np.ndarray
    horizon: int | None
    status: Status
    message: str
    _plausible: np.ndarray  # (draws, lags, p, m + p) the coefficients of plausible VARX models, without the delays
    _drift_rate: float  # a loop that grows by less than this a step only shares the plant's own drift
    _held_out: np.ndarray  # (T, m + 2p) the columns of `HeldOut`, side by side
    _held_out_gaps: tuple[int, ...]  # the rows at which another part starts

    @property
    def order(self) -> int:
        """n, the number of states, with those of the delays."""
        return len(self.A)

    @property
    def score(self) -> float:
        """The mean of `scores`: 100 is a perfect simulation, and 0 is no better than a constant."""
        return float(np.mean(self.scores))

    @property
    def ok(self) -> bool:
        """Whether the log supports a controller."""
        return self.status == Status.OK

    @property
    def held_out(self) -> tuple[HeldOut, ...]:
        """The parts of the log behind `score`, each with its `u`, its `y` and the `simulated` y."""
        p, m = self.D.shape
        return tuple(HeldOut(*np.hsplit(part, [m, m + p])) for part in np.split(self._held_out, self._held_out_gaps))

    def __repr__(self) -> str:
        return (
            f"FittedModel(order={self.order}, delays={self.delays}, score={self.score:.1f}, status={self.status.name})"
        )


def plausible_plants(model: FittedModel) -> list[InnovationModel]:
    """The models that the data leave plausible, with their delays but with no operating point."""
    units = np.ones(len(model.inputs))
    return [with_delay_states(varx_plant(draw), model.delays, units) for draw in model._plausible]
