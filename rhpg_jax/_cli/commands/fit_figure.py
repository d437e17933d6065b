"""The figure of `rhpg-jax fit --plot`: the held-out data beside the model, and the closed loop's response to a step."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rhpg_jax._cli.commands.fit_report import Design
from rhpg_jax._plotting import describe, grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SHOWN = 4  # of the outputs, and of the inputs
_MOST_POINTS = 5000  # of the held-out data; more cannot be told apart
_STEPS = (60, 20_000)  # the shortest and the longest simulation
_TIME_CONSTANTS = 15  # of the slowest mode: five to settle, and more for the time spent at a limit
_SETTLED = 0.02  # of a signal's range
_STEP_SIZES = (1, -1, 0.25, -0.25)  # times the log's spread; the first that the limits allow is drawn
_MEASURED, _MODEL, _INPUT, _LIMIT = "0.72", "#0072B2", "#009E73", "#D55E00"


class Response(NamedTuple):
    u: np.ndarray  # (T, m)
    y: np.ndarray  # (T, p)
    target: np.ndarray  # (p,) the setpoint, or NaN for an output without one


def plot_design(design: Design, setpoint: list[float] | None) -> "Figure":
    """A row for each output and then each input; the held-out data on the left, and the step on the right."""
    model = design.model
    outputs, inputs = model.outputs[:_MOST_SHOWN], model.inputs[:_MOST_SHOWN]
    figure, axes = grid(len(outputs) + len(inputs), 2)
    u, y, simulated = _held_out(design)
    response = step_response(design, setpoint)
    unit = "step" if model.dt is None else "time (s)"
    logged, stepped = ((model.dt or 1) * np.arange(len(signal)) for signal in (u, response.u))

    for output, (name, (left, right)) in enumerate(zip(outputs, axes, strict=False)):
        left.plot(logged, y[:, output], color=_MEASURED, linewidth=3, label="measured")
        left.plot(logged, simulated[:, output], color=_MODEL, label=f"model, score {model.scores[output]:.0f}%")
        right.plot(stepped, response.y[:, output], color=_MODEL)
        if not np.isnan(response.target[output]):
            right.axhline(response.target[output], color="black", linestyle=":", label="setpoint")
        describe(left, _held_out_title(design) if output == 0 else "", "", name)
        describe(right, _step_title(design, response) if output == 0 else "", "", name)
    for index, (name, (left, right)) in enumerate(zip(inputs, axes[len(outputs) :], strict=True)):
        left.step(logged, u[:, index], where="post", color=_INPUT)
        right.step(stepped, response.u[:, index], where="post", color=_INPUT)
        if design.limits is not None:
            _draw_limits(right, design.limits[:, index])
        for axis in (left, right):
            describe(axis, "", unit if index == len(inputs) - 1 else "", name)
    if not design.result.ok:
        figure.suptitle(f"Do not use this controller: its status is {design.status}", color=_LIMIT, fontweight="bold")
    return figure


def step_response(design: Design, setpoint: list[float] | None) -> Response:
    """From the operating point to a new setpoint; or, without integral action, under a steady load on the inputs."""
    model, wiring = design.model, design.result.controller._wiring
    u_spread, y_spread = (_spread([getattr(log, name) for log in design.logs.values()]) for name in "uy")
    no_load, tracked = np.zeros_like(model.u0), np.asarray(wiring.tracked)
    if wiring.sums and setpoint is not None:
        return _until_settled(_simulate(design, np.array(setpoint), no_load))
    for size in _STEP_SIZES:
        if wiring.sums:
            response = _simulate(design, tracked @ (model.y0 + size * y_spread), no_load)
        else:
            response = _simulate(design, None, size * u_spread)
        if design.limits is None or not (response.u[-1] == design.limits).any():
            break
    return _until_settled(response)


def _simulate(design: Design, setpoint: np.ndarray | None, load: np.ndarray) -> Response:
    """The limited controller on the model, without noise. The first row is the operating point, before the step."""
    model, controller = design.model, design.result.controller
    radius = max(float(design.evaluation.spectral_radius), 1e-9)
    steps = int(np.clip(_TIME_CONSTANTS / -np.log(radius), *_STEPS)) if radius < 1 else _STEPS[0]
    x, memory, inputs, outputs = np.zeros(model.order), controller.reset(), [model.u0], [model.y0]
    with np.errstate(all="ignore"):
        for _ in range(steps):
            # With feedthrough, an output exists only after its input, so the newest is that of the step before.
            newest = outputs[-1] if model.D.any() else model.y0 + model.C @ x
            memory, u = controller.step(memory, newest, setpoint)
            applied = np.asarray(u) + load - model.u0
            inputs.append(np.asarray(u))
            outputs.append(model.y0 + model.C @ x + model.D @ applied)
            x = model.A @ x + model.B @ applied
    target = np.full(len(model.y0), np.nan)
    if setpoint is not None:
        target[np.argmax(np.asarray(controller._wiring.tracked), axis=1)] = setpoint
    return Response(np.array(inputs), np.array(outputs), target)


def _until_settled(response: Response) -> Response:
    """Cut off where half as long again has passed as the signals took to settle."""
    signals = np.hstack([response.u, response.y])
    with np.errstate(all="ignore"):
        is_moving = (np.abs(signals - signals[-1]) > _SETTLED * np.ptp(signals, axis=0)).any(axis=1)
    end = max(int(1.5 * np.flatnonzero(is_moving).max(initial=0)), _STEPS[0] // 3)
    return Response(response.u[:end], response.y[:end], response.target)


def _held_out(design: Design) -> list[np.ndarray]:
    """u, y and the simulated y of all held-out parts, with a row of NaN between them to break the lines."""
    return [
        np.concatenate([np.vstack([part, np.nan * part[:1]]) for part in parts])[:-1][:_MOST_POINTS]
        for parts in zip(*design.model.held_out, strict=True)
    ]


def _spread(signals: list[np.ndarray]) -> np.ndarray:
    spread = np.concatenate(signals).std(axis=0)
    return np.where(spread > 0, spread, 1)


def _held_out_title(design: Design) -> str:
    model = design.model
    is_cut = sum(len(part.u) + 1 for part in model.held_out) > _MOST_POINTS + 1
    data = "start of the held-out data" if is_cut else "held-out data"
    restarts = "" if model.horizon is None else f",\nrestarted every {model.horizon} step{'s' * (model.horizon > 1)}"
    return f"{data} and the model of order {model.order}{restarts}"


def _step_title(design: Design, response: Response) -> str:
    step = "a steady load on the input" if np.isnan(response.target).all() else "a step in the setpoint"
    return f"closed loop on the model: {step}"


def _draw_limits(axis: "Axes", limits: np.ndarray) -> None:
    for place, limit in enumerate(limits[np.isfinite(limits)]):
        axis.axhline(limit, color=_LIMIT, linestyle="--", linewidth=1, label="limits" if place == 0 else None)
