"""Certainty-equivalent LQG for a plant with hidden states, from no stabilising start.

    begin     a few pulses measure the scale of the inputs and of the outputs              (`input_scale`)
    step      one round: play episodes under the newest controller, with random inputs     (`episodes`)
              fit a model with its Kalman filter, and the cost; design their LQG controller (`rounds`, `cost`)
              The first rounds are in open loop, and each episode ends before it strays far.
              The last round keeps the controller as it is, to validate it.                (`status_rules`)
    finish    hand over that controller

Episodes are compiled. The fits are those of `fit`, in NumPy's float64, and compiled code calls out to them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rhpg_jax._core import words
from rhpg_jax._core.pytree import frozen, is_traced
from rhpg_jax._core.types import AnyArray, PyTree
from rhpg_jax._methods.common.settings import check_no_horizon, check_sigma_fits, settings_status
from rhpg_jax._methods.identify.hidden_states import padding, rounds
from rhpg_jax._methods.identify.hidden_states.episodes import Record, Round, empty_record, has_failed, play_round
from rhpg_jax._methods.identify.hidden_states.input_scale import measure_scales
from rhpg_jax._methods.identify.hidden_states.plan import HiddenStatesPlan, default_steps, make_plan
from rhpg_jax._methods.identify.hidden_states.tuning import TUNING
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.method import Conclusion, LQGDesign, Method, Report, Stage, Start
from rhpg_jax._protocols.problem import Tracking
from rhpg_jax._protocols.result import Result
from rhpg_jax._status import Status, first_fault


class _State(NamedTuple):
    """Between two rounds."""

    record: Record
    round: Round  # the next
    design: LQGDesign  # the newest


@frozen
class HiddenStates(Method[HiddenStatesPlan, None, _State]):
    """What `Identify` runs when it is given an order. The settings are those of `Identify`, already checked."""

    order: int | str
    steps: AnyArray | None
    sigma: AnyArray | None
    rollout: int | None
    tolerance: AnyArray | None
    _tracking: Tracking | None
    _static = ("order", "rollout")
    sees = "outputs"

    def __init__(
        self,
        order: int | str,
        steps: AnyArray | None,
        sigma: AnyArray | None,
        rollout: int | None,
        tolerance: AnyArray | None,
    ) -> None:
        self._set(order=order, steps=steps, sigma=sigma, rollout=rollout, tolerance=tolerance, _tracking=None)

    def _plan(self, problem: Description, horizon: int | None) -> HiddenStatesPlan:
        check_no_horizon(self, horizon, "it solves for the infinite horizon")
        check_sigma_fits(self.sigma, problem)
        if is_traced(self.steps):
            raise ValueError("With order=, steps cannot be traced: it sizes the table in which all steps are kept.")
        order = self.order if isinstance(self.order, int) else None
        sums = 0 if self._tracking is None else len(self._tracking.setpoint)
        steps = default_steps(problem) if self.steps is None else int(self.steps)
        return make_plan(problem, order, sums, steps, self.rollout, tunes_sigma=self.sigma is None)

    def _init(self, plan: HiddenStatesPlan) -> Start[None]:
        return Start(None, settings_status(self.sigma, self.tolerance), design=padding.no_design(plan))

    def _begin(self, memory: None, stage: Stage[HiddenStatesPlan]) -> tuple[_State, Report]:
        plan = stage.plan
        design = padding.no_design(plan)
        scales = measure_scales(stage, design.law, self.sigma)
        record = empty_record(plan)._replace(steps=scales.steps, episodes=scales.episodes)
        state = _State(record, rounds.first_round(plan, scales, self._goals(plan).steps), design)
        status = first_fault((scales.broken, Status.NON_FINITE_COST))
        return state, _report(plan, empty_record(plan), record, status, progress=0.0)

    def _step(self, state: _State, stage: Stage[HiddenStatesPlan]) -> tuple[_State, Report]:
        plan, goals = stage.plan, self._goals(stage.plan)
        record = play_round(stage, state.record, state.round, state.design.law)
        decide = functools.partial(rounds.after_round, plan)
        unchanged = rounds.Decision(state.round, state.design, jnp.int32(0))
        decision = _on_host(decide, unchanged, goals, record, state.round, state.design)
        done = state.round.validates & ~has_failed(record, state.round)
        progress = jnp.where(done, 1, record.steps.astype(float) / (goals.steps + 1).astype(float))
        after = _State(record, decision.round, decision.design)
        return after, _report(plan, state.record, record, decision.status, progress)

    def _finish(self, memory: None, state: _State, stage: Stage[HiddenStatesPlan]) -> tuple[None, Conclusion]:
        return None, Conclusion(last=True, design=state.design)

    def _present(self, result: Result) -> Result:
        return result if isinstance(self.order, int) or is_traced(result) else padding.trim(result)

    def _goals(self, plan: HiddenStatesPlan) -> rounds.Goals:
        steps = default_steps(plan.problem) if self.steps is None else self.steps
        tolerance = TUNING.tolerance if self.tolerance is None else self.tolerance
        tracking = self._tracking or Tracking(np.zeros((0, plan.problem.n)), np.zeros(0), np.zeros((0, 0)))
        tolerance, tracking = jax.tree.map(lambda leaf: jnp.asarray(leaf, plan.problem.dtype), (tolerance, tracking))
        return rounds.Goals(jnp.asarray(steps, jnp.int32), jnp.asarray(tolerance), tracking)


def _report(plan: HiddenStatesPlan, before: Record, after: Record, status: ArrayLike, progress: ArrayLike) -> Report:
    """The gain on the outputs alone stays zero: the answer is the conclusion's design."""
    problem = plan.problem
    steps = (after.steps - before.steps).astype(problem.dtype)
    no_gain = jnp.zeros((problem.m, problem.n), problem.dtype)
    return Report(no_gain, after.episodes - before.episodes, status, progress, steps)


def _on_host(
    function: functools.partial[rounds.Decision], like: rounds.Decision, *arguments: PyTree
) -> rounds.Decision:
    """Call a NumPy function from compiled code, one run after another. Its answer has the shapes of `like`."""

    def shapes_of(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)), tree)

    given, answer = shapes_of(arguments), shapes_of(like)

    def call(packed: Array) -> np.ndarray:
        return words.to_words(function(*words.from_words(np.asarray(packed), given)), answer)

    size = jax.eval_shape(words.pack, answer)
    return words.from_words(jax.pure_callback(call, size, words.pack(arguments), vmap_method="sequential"), answer)
