"""A Kalman filter and a regulator, joined into a controller whose memory has the order of the model."""

import numpy as np

from rhpg_jax._controllers.controller import Controller
from rhpg_jax._controllers.labels import Labels
from rhpg_jax._controllers.wiring import KalmanFilter, Wiring
from rhpg_jax._lti.host import stationary_cost
from rhpg_jax._lti.lqg import InnovationModel, Regulator

# An input whose steady effect on the outputs is below this share of its passing effect cannot explain an output at
# rest: it would take a huge input, and so put the filter far from the truth.
_LEAST_STEADY_EFFECT = 0.05


def lqg_controller(model: InnovationModel, regulator: Regulator, labels: Labels | None = None) -> Controller:
    """If the model has a D, its y[t] exists only after u[t]. The newest output, which `step` takes, is then y[t-1]."""
    join = _after_the_output if model.D.any() else _with_the_present_output
    gain, feedforward, observer = join(model, regulator, _predictor(model))
    integral = regulator.integral
    return Controller(gain, feedforward, Wiring(1, len(gain), integral.tracked, integral.setpoint, observer), labels)


def _with_the_present_output(
    model: InnovationModel, regulator: Regulator, predictor: KalmanFilter
) -> tuple[np.ndarray, np.ndarray, KalmanFilter]:
    """The memory is (x, s), and the innovation is e = y - Cx - offset."""
    on_state, on_sums = np.hsplit(regulator.K, [len(model.A)])
    on_output = regulator.innovation_gain
    gain = np.hstack([on_output, on_state - on_output @ model.C, on_sums])
    return gain, regulator.feedforward + on_output @ model.offset, predictor


def _after_the_output(
    model: InnovationModel, regulator: Regulator, predictor: KalmanFilter
) -> tuple[np.ndarray, np.ndarray, KalmanFilter]:
    """The memory is (x, s) but for the share of y[t-1], which is still to come: x = memory + L (y - offset)."""
    (on_state, on_sums), integral, L = np.hsplit(regulator.K, [len(model.A)]), regulator.integral, model.L
    gain = np.hstack([on_state @ L + on_sums @ integral.tracked, regulator.K])
    resting_output = model.offset + model.D @ _operating_input(model)
    shift = L @ resting_output  # so that a memory of 0 is the operating point, as it is without a D
    observer = predictor._replace(
        L=predictor.A @ L,
        drift=predictor.drift + shift - predictor.A @ shift,
        rest_gain=predictor.rest_gain - L,
        rest_offset=predictor.rest_offset + shift,
    )
    return gain, regulator.feedforward + on_state @ shift + on_sums @ integral.setpoint, observer


def _predictor(model: InnovationModel) -> KalmanFilter:
    """The model with e = y - Cx - Du - offset put in, and its state at rest under the input that best explains y."""
    A, B, drift = model.A - model.L @ model.C, model.B - model.L @ model.D, model.drift - model.L @ model.offset
    p, u0 = len(model.C), _operating_input(model)
    # At rest, x = from_output y + from_input (u - u0) + constant.
    steady = np.linalg.lstsq(np.eye(len(A)) - A, np.column_stack([model.L, B, drift + B @ u0]))[0]
    from_output, from_input, constant = steady[:, :p], steady[:, p:-1], steady[:, -1]
    explain = from_input @ _inverse_where_steady(model.C @ from_input + model.D, _passing_effect(A, B, model))
    rest_gain = from_output + explain @ (np.eye(p) - model.C @ from_output)
    rest_offset = constant - explain @ (model.C @ constant + model.D @ u0 + model.offset)
    return KalmanFilter(A, B, model.L, drift, rest_gain, rest_offset)


def _operating_input(model: InnovationModel) -> np.ndarray:
    """The input that best holds x at 0."""
    return np.linalg.lstsq(model.B, -model.drift)[0]


def _passing_effect(A: np.ndarray, B: np.ndarray, model: InnovationModel) -> np.ndarray:
    """(p, m) the root of the energy of each predicted output after a pulse of each input."""
    gramians = stationary_cost(A.T, B.T[:, :, None] * B.T[:, None, :])
    energy = np.einsum("pi,mij,pj->pm", model.C, gramians, model.C) + model.D**2
    return np.sqrt(np.where(np.isfinite(energy), np.abs(energy), 0))


def _inverse_where_steady(steady: np.ndarray, passing: np.ndarray) -> np.ndarray:
    """(m, p) a pseudo-inverse of the steady effect (p, m), in the units that the passing effect sets."""
    columns = np.where(passing.any(axis=0), passing.max(axis=0), 1)
    rows = np.where(passing.any(axis=1), (passing / columns).max(axis=1), 1)
    left, sizes, right = np.linalg.svd(steady / np.outer(rows, columns), full_matrices=False)
    kept = sizes > _LEAST_STEADY_EFFECT
    return (right[kept].T / sizes[kept]) @ left[:, kept].T / np.outer(columns, rows)
