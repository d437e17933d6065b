"""The LQG controller of a fitted model, checked against the models that the data leave plausible."""

import warnings

import numpy as np

from rhpg_jax._controllers import loop
from rhpg_jax._controllers.controller import Controller
from rhpg_jax._controllers.labels import Labels
from rhpg_jax._controllers.lqg import lqg_controller
from rhpg_jax._core import checks
from rhpg_jax._core.types import Numbers
from rhpg_jax._identification.fitted_model import FittedModel, plausible_plants
from rhpg_jax._identification.tuning import TUNING
from rhpg_jax._lti.lqg import InnovationModel, Integral, Regulator, design_regulator, output_weight
from rhpg_jax._lti.margins import margin_warning
from rhpg_jax._lti.matrices import as_weight
from rhpg_jax._protocols.result import Result
from rhpg_jax._status import Status


def lqg(model: FittedModel, Q: Numbers, R: Numbers, *, integral: Numbers | None = None) -> Result:
    """The controller with the least mean cost on a fitted model: its Kalman filter, and a gain on the filter's state.

    A step costs (y - y0)'Q(y - y0) + (u - u0)'R(u - u0), around the model's operating point and in the log's units.
    To retune, call it again with the same model. A thin disk margin gets a warning.

    Args:
        model: what `fit` returned.
        Q: the weight of the outputs: a number, one for each output, or a (p, p) matrix.
        R: the weight of the inputs, likewise.
        integral: the weight of the summed errors of the outputs, likewise. An output whose weight is 0 is not summed,
            and each input can hold one output. The setpoint is y0 until `controller.step` is given another.

    Returns:
        A `Result` with a `controller`. It is OK if the model is, and if the controller also stabilises at least 95% of
        the models that the data leave plausible; `stable_share` is that share.

    Raises:
        ValueError: if a weight is not valid, or if no controller stabilises a model that is OK.

    Example:
        >>> import numpy as np, scipy.signal, rhpg_jax as rhpg
        >>> rng = np.random.default_rng(0)
        >>> u = np.repeat(rng.uniform(0, 100, 60), 10)
        >>> y = 20 + scipy.signal.lfilter([0, 0.05], [1, -0.9], u) + rng.normal(0, 0.1, 600)
        >>> result = rhpg.lqg(rhpg.fit(rhpg.Log(u, y)), Q=1, R=0.1, integral=0.01)
        >>> print(result.ok, result.stable_share)
        True 1.0
    """
    if not isinstance(model, FittedModel):
        raise TypeError(f"model must be what `fit` returns, but it is {model!r:.60}.")
    p, m = model.D.shape
    Q, R = _weight("Q", Q, p, "output"), _weight("R", R, m, "input", definite=True)
    sums = None if integral is None else _integral(_weight("integral", integral, p, "output"), model)
    plant = InnovationModel.around(model.A, model.B, model.C, model.D, model.L, model.u0, model.y0)
    labels = Labels(model.inputs, model.outputs, model.dt)
    try:
        regulator = design_regulator(plant, output_weight(plant, Q, R, y0=model.y0, u0=model.u0), sums)
    except ValueError:
        if model.ok:
            raise
        # The log is at fault, and the model's status says how. All that can be done is to hold the input.
        regulator = _constant_input(model)
    controller = lqg_controller(plant, regulator, labels)

    share = _stable_share(controller, model)
    stabilizes = loop.spectral_radius(controller, model) < 1
    robust = stabilizes and share >= TUNING.least_stable_share
    status = model.status if not model.ok else Status.OK if robust else Status.NOT_ROBUST
    note = (
        margin_warning(loop.disk_margin(controller, model))
        if model.ok
        else model.message.replace(status.message, "").strip()
    )
    if model.ok and note:
        warnings.warn(note, stacklevel=2)
    return Result._of_design(
        controller,
        regulator.K,
        regulator.feedforward,
        status,
        stabilizes=stabilizes and robust,
        stable_share=share,
        note=note,
    )


def _stable_share(controller: Controller, model: FittedModel) -> float:
    """Of the plausible models. Where the outputs drift by themselves, a loop need only be no worse than that drift."""
    matrices, stable = controller.state_space(), []
    for plant in plausible_plants(model):
        radius = loop.input_sensitivity(matrices, plant).spectral_radius()
        stable.append(radius < 1 + model._drift_rate)
    return float(np.mean(stable))


def _weight(name: str, value: Numbers, size: int, signal: str, *, definite: bool = False) -> np.ndarray:
    array = np.asarray(checks.real_array(name, value), float)
    reason = f"the model has {size} {signal}{'s' * (size > 1)}"
    matrix = np.diag(array) if array.shape == (size,) else array
    return np.asarray(as_weight(name, matrix, size, reason, definite=definite))


def _integral(weight: np.ndarray, model: FittedModel) -> Integral | None:
    """The sums of the outputs that have a weight."""
    summed, m = np.flatnonzero(np.diag(weight)), len(model.inputs)
    if len(summed) > m:
        raise ValueError(
            f"integral weighs {len(summed)} outputs, but {m} input{'s' * (m > 1)} can hold only {m} at a setpoint. "
            f"Give a weight for each of {model.outputs}, with 0 for those that need not be held."
        )
    return (
        Integral(np.eye(len(weight))[summed], weight[np.ix_(summed, summed)], model.y0[summed]) if len(summed) else None
    )


def _constant_input(model: FittedModel) -> Regulator:
    p, m = model.D.shape
    no_sums = Integral(np.zeros((0, p)), np.zeros((0, 0)), np.zeros(0))
    return Regulator(np.zeros((m, model.order)), np.zeros((m, p)), model.u0, no_sums)
