"""Judge a gain or a controller against a model."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, overload

import jax
import numpy as np

from rhpg_jax._controllers import loop
from rhpg_jax._controllers.controller import Controller
from rhpg_jax._controllers.wiring import Wiring
from rhpg_jax._core import checks
from rhpg_jax._core.types import Numbers
from rhpg_jax._evaluation.closed_loop import judge_loop, worst_case_gain
from rhpg_jax._evaluation.state_feedback import judge_gains, judge_gains_in_game
from rhpg_jax._evaluation.truth import Truth, truth_of
from rhpg_jax._identification.fitted_model import FittedModel
from rhpg_jax._lti.host import optimum
from rhpg_jax._lti.margins import System
from rhpg_jax._lti.matrices import as_matrix
from rhpg_jax._problems.lqr import LQR
from rhpg_jax._problems.wrappers.augmented import Augmented
from rhpg_jax._problems.wrappers.worst_case import WorstCase
from rhpg_jax._protocols.problem import Problem
from rhpg_jax._protocols.result import Result

Figure: TypeAlias = np.ndarray  # over the leading axes of the gains; a NumPy number if there are none


class _Loops(NamedTuple):
    """The loops that were judged."""

    plant: loop.LinearPlant
    controller: Controller  # every array has the leading axes
    truth: Truth | None  # None for a fitted model

    def each(self, figure: Callable[[Controller], object]) -> Figure:
        """The leading axes come first."""
        runs = self.controller.K.shape[:-2]
        figures = np.array([figure(self.controller._of_run(index)) for index in np.ndindex(runs)], float)
        return figures.reshape((*runs, *figures.shape[1:]))[()]


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluation:
    """How good a gain is. Each figure is a number, or an array over the gains' leading axes.

    Attributes:
        gain_error: |K - K*| in the Frobenius norm.
        relative_error: `gain_error` / |K*|; NaN where K* is zero.
        cost_gap: the infinite-horizon cost above the optimum, without noise; infinity if K does not stabilise. For a
            `WorstCase` it is the cost against the worst disturbance, and infinity if K does not meet gamma.
        spectral_radius: of the closed loop A - BK, which is stable if this is below 1.
    """

    gain_error: Figure
    relative_error: Figure
    cost_gap: Figure
    spectral_radius: Figure

    # The two peaks over frequency take far longer than the rest, so they are found when they are first asked for.

    @functools.cached_property
    def disk_margin(self) -> Figure:
        """The disk margin a at the plant's input, from 0 for an unstable loop to 2.

        The loop survives, in all inputs at once, a gain that is off by a factor of up to (2 + a) / (2 - a), a phase
        that is off by up to 2 arctan(a / 2), and smaller mixtures of both. Below 0.25 it is thin.
        """
        loops: _Loops = vars(self)["_loops"]
        return loops.each(lambda controller: loop.disk_margin(controller, loops.plant))

    @functools.cached_property
    def worst_case_gain(self) -> Figure:
        """The H-infinity norm from w to the cost: no disturbance costs more than its energy times the square of this.

        w enters through the G of a `WorstCase`, and otherwise is added to each state. The norm is infinity for an
        unstable loop, and NaN for a fitted model, which has no cost.
        """
        loops: _Loops = vars(self)["_loops"]
        return loops.each(lambda one: np.nan if loops.truth is None else worst_case_gain(loops.truth, one))


@dataclasses.dataclass(frozen=True, eq=False)
class LoopEvaluation(Evaluation):
    """How good a controller with a memory is, beside LQR on the whole state. LQG has no `gain_error`: it is NaN.

    Attributes:
        cost: the total cost from the time that any window is full; or, if there is noise, the mean cost a step.
        lqr_cost: the same for LQR.
    """

    cost: Figure
    lqr_cost: Figure


@overload
def evaluate(problem: Augmented, K: Numbers | Controller | Result) -> LoopEvaluation: ...
@overload
def evaluate(problem: LQR | WorstCase | FittedModel, K: Numbers | Controller | Result) -> Evaluation: ...
def evaluate(problem: Problem | FittedModel, K: Numbers | Controller | Result) -> Evaluation:
    """Close the loop on a known model, and compare it with the Riccati optimum, in float64 on the host.

    The cost is averaged over the problem's x0 covariance, or over the identity if x0 comes from a sampler. Constant
    terms, setpoints and limits are left out.

    Args:
        problem: an `LQR`, any wrapper around one, or a model from `fit`. A fitted model has no cost and so no optimum:
            it gives `spectral_radius` and `disk_margin`, and the rest is NaN.
        K: a gain (m, n), gains (..., m, n), a controller, or a result. For LQG give the result or its controller,
            since its `K` means nothing without its filter.

    Returns:
        An `Evaluation`. For `OutputFeedback`, `IntegralAction` or a controller with a memory it has two more fields,
        `cost` and `lqr_cost`: the total cost of the controller and of LQR on the whole state, from the time that any
        window is full; or, if there is noise, their mean costs a step.

    >>> import rhpg_jax as rhpg
    >>> judged = rhpg.evaluate(rhpg.LQR(5, 0.33, 1, 1), [[15]])
    >>> print(f"{judged.spectral_radius:.2f} {judged.disk_margin:.2f}")
    0.05 0.19
    """
    given = K.controller if isinstance(K, Result) else K
    if isinstance(problem, WorstCase) and problem.gamma is None and isinstance(K, Result) and K.gamma is not None:
        problem = problem._with(gamma=np.asarray(K.gamma).max())
    plant, truth = _plant_and_truth(problem)
    controller = _checked(given, plant) if isinstance(given, Controller) else _from_gains(given, problem, plant)
    loops = _Loops(plant, controller, truth)
    evaluation = _judge(problem, loops)
    vars(evaluation)["_loops"] = loops
    return evaluation


def _plant_and_truth(problem: Problem | FittedModel) -> tuple[loop.LinearPlant, Truth | None]:
    if isinstance(problem, FittedModel):
        return System(problem.A, problem.B, problem.C, problem.D), None
    truth = truth_of(problem)
    return truth.plant, truth


def _judge(problem: object, loops: _Loops) -> Evaluation:
    truth, wiring = loops.truth, loops.controller._wiring
    if truth is None:
        radius = loops.each(lambda controller: loop.spectral_radius(controller, loops.plant))
        return Evaluation(np.nan * radius, np.nan * radius, np.nan * radius, radius)
    if isinstance(problem, Augmented) or wiring.memory_size:
        if isinstance(problem, Augmented):
            _check_same_sums(wiring, problem._wiring)
        K_star, P_star = optimum(truth.model)
        figures = loops.each(lambda controller: judge_loop(truth, controller, K_star, P_star))
        return LoopEvaluation(*np.moveaxis(figures, -1, 0))
    gains = np.asarray(loops.controller.K)
    if isinstance(problem, WorstCase):
        return Evaluation(*judge_gains_in_game(truth, problem.gamma, gains))
    return Evaluation(*judge_gains(truth, gains))


def _checked(controller: Controller, plant: loop.LinearPlant) -> Controller:
    checks.real_array("K", controller.K)
    has, needs = (controller._wiring.outputs, controller._wiring.inputs), np.shape(plant.D)
    if has != needs:
        raise ValueError(
            f"The controller is for {has[0]} outputs and {has[1]} inputs, but the plant has {needs[0]} and {needs[1]}. "
            "If it sees only some of the states, give OutputFeedback(problem, C)."
        )
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), controller)


def _check_same_sums(own: Wiring, wanted: Wiring) -> None:
    """The problem's cost weighs its sums, so the controller must keep those."""
    if wanted.sums and (own.sums != wanted.sums or not np.allclose(own.tracked, np.asarray(wanted.tracked), 1e-5)):
        raise ValueError(
            "The controller does not sum the errors that this IntegralAction weighs. Judge it on the problem inside."
        )


def _from_gains(K: Numbers, problem: object, plant: loop.LinearPlant) -> Controller:
    """The controllers that these gains define for the problem."""
    gains, (outputs, m) = np.asarray(checks.real_array("K", K), float), np.shape(plant.D)
    if not isinstance(problem, Augmented):
        if gains.shape[-2:] != (m, outputs):
            reason = (
                f"the model has {outputs} outputs"
                if isinstance(problem, FittedModel)
                else f"B has shape {plant.B.shape}"
            )
            gains = np.asarray(as_matrix("K", gains, (m, outputs), reason))
        return Controller(gains, np.zeros(gains.shape[:-1]), Wiring.plain(gains))
    gains, wiring = np.atleast_2d(gains), problem._wiring
    window, rest = divmod(gains.shape[-1] - wiring.sums + m, outputs + m)
    if rest or window < 1 or window != (problem.window or window) or gains.shape[-2] != m:
        wanted = f"{(m, problem.n)}" if problem.window else f"{m} rows, and columns for a whole window"
        raise ValueError(f"K has shape {gains.shape}, but it must have {wanted}. For LQG, give the controller.")
    for_each_gain = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (*gains.shape[:-2], *leaf.shape)), wiring)
    return Controller(gains, np.zeros(gains.shape[:-1]), for_each_gain._with(window=window))
