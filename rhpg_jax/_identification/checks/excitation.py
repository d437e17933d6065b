"""Where the inputs of a log came from: whether they vary enough by themselves, and whether they were fed back."""

import enum
from collections.abc import Sequence

import numpy as np

from rhpg_jax._identification.log import Experiment
from rhpg_jax._identification.signals import is_constant, spread
from rhpg_jax._identification.tuning import TUNING
from rhpg_jax._identification.varx import Windows, lag_criteria, regress


class SameRow(enum.Enum):
    """Why u[t] and y[t] are related, beyond what the past explains."""

    UNRELATED = enum.auto()
    FEEDTHROUGH = enum.auto()  # y[t] responds to u[t]
    FEEDBACK = enum.auto()  # u[t] was computed from y[t]


def explain_same_row(windows: Windows, experiments: Sequence[Experiment]) -> SameRow:
    """Feedthrough and feedback can give the very same data. So it takes evidence that the input was made freely.

    That is either an input made of steps, which the outputs do not predict or with which they jump; or a white input
    that is simpler to describe without y[t] than with it.
    """
    price, past = np.log(windows.rows), windows.past(windows.lag)

    def bic(targets: np.ndarray, present: Sequence[np.ndarray] = (), past: np.ndarray = past) -> np.ndarray:
        return lag_criteria(windows, targets, np.hstack([windows.constant, *present]), past, price)

    gain_for_y = bic(windows.y).min() - bic(windows.y, [windows.u]).min()
    if gain_for_y <= price:
        return SameRow.UNRELATED
    u_from_past, u_from_y = bic(windows.u), bic(windows.u, [windows.y])
    white = u_from_past.argmin() == 0
    simpler = white and u_from_y.argmin() > 0 and gain_for_y > u_from_past.min() - u_from_y.min()
    unpredicted = bic(windows.u, past=windows.past_of(range(windows.m))).min() <= u_from_past.min()
    held = _share_held(experiments)
    # Feedback tells nothing of y[t] in a step in which the input is held, so it leaves about that share unexplained.
    outputs_jump = np.exp(-gain_for_y / windows.rows / min(windows.m, windows.p)) < held / 2
    made_of_free_steps = held > TUNING.held_share and (unpredicted or outputs_jump)
    return SameRow.FEEDTHROUGH if simpler or made_of_free_steps else SameRow.FEEDBACK


def _share_held(experiments: Sequence[Experiment]) -> float:
    """Of the steps in which an output changed, the share in which the most restless input did not."""
    changes = [np.diff(u, axis=0)[np.diff(y, axis=0).any(axis=1)] for u, y in experiments]
    unchanged = np.concatenate(changes) == 0
    return float(unchanged.sum(axis=0).min() / max(len(unchanged), 1))


def excitation_fault(
    windows: Windows, experiments: Sequence[Experiment], names: Sequence[str], feedthrough: bool
) -> str:
    """Which input does not vary enough by itself, and why; or nothing."""
    u = np.concatenate([experiment.u for experiment in experiments])
    for name, constant in zip(names, is_constant(u), strict=True):
        if constant:
            return f"The input {name!r} never changes."
    outputs = [windows.past_of(range(windows.m, windows.m + windows.p)), *([] if feedthrough else [windows.y])]
    for index, name in enumerate(names):
        others = [other for other in range(windows.m) if other != index]
        target, own_past = windows.u[:, [index]], [windows.constant, windows.past_of([index])]
        other_inputs = [windows.u[:, others], windows.past_of(others)]
        fed_back = f"The input {name!r} follows from the outputs, as under feedback with nothing added to it."
        together = f"The input {name!r} moves together with {' and '.join(repr(names[other]) for other in others)}."
        for known, further, fault in (
            (own_past, outputs, fed_back),
            ([windows.constant], other_inputs[:1], together),
            (own_past, other_inputs, together),
            (own_past, outputs + other_inputs, fed_back),
        ):
            if _is_determined(target, known, further):
                return fault
        if _is_one_frequency(u[:, index]):
            return f"The input {name!r} holds one frequency only, as a sine or a ramp does."
    return ""


def _is_determined(target: np.ndarray, known: list[np.ndarray], further: list[np.ndarray]) -> bool:
    """Whether the further regressors explain nearly all that the known ones leave of the target."""
    before, after = (np.linalg.norm(regress(target, *blocks)[1]) for blocks in (known, known + further))
    return bool(after < TUNING.least_own_variation * before)


def _is_one_frequency(signal: np.ndarray) -> bool:
    """Whether nearly all the power lies under one peak. A Hann window spreads a sine over two bins either side."""
    power = np.abs(np.fft.rfft(np.hanning(len(signal)) * (signal - signal.mean()) / spread(signal[:, None]))) ** 2
    elsewhere = np.abs(np.arange(len(power)) - power.argmax()) > 3
    return bool(power[elsewhere].sum() < TUNING.least_own_variation**2 * power.sum())
