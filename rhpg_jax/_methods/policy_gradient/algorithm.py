"""Model-free policy gradient on one gain, which is held for the whole rollout.

    K = a gain that stabilises the plant
    repeat, in stages that double in length:
        choose the length of a rollout                          `_choose_objective`, and rollout_length.py
        measure the scales of the cost J near K                 scales.py
        set the radius r and the step size from them            `_choose_steps`, and step_rules.py
        repeat:                                                 descent.py
            draw a direction U, and an episode
            estimate the gradient from J(K + rU), and J(K - rU)
            K = K - step size * gradient
        now and then, and at the end:                           `_review`
            measure the curvature, and turn the axes to it      curvature.py, axes.py
            measure the error, and the rollout's bias           error_bar.py, status_rules.py

`DiscountAnnealing` also raises a discount before each stage, and so needs no stabilising start.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rhpg_jax._core import checks
from rhpg_jax._core.pytree import frozen, is_traced
from rhpg_jax._core.types import AnyArray, Numbers, PyTree
from rhpg_jax._methods.common import optimizers
from rhpg_jax._methods.common.settings import (
    check_gain_fits,
    check_no_horizon,
    check_no_maximizers,
    first_gain,
    settings_status,
    stage_progress,
)
from rhpg_jax._methods.policy_gradient import error_bar, step_rules, tuning
from rhpg_jax._methods.policy_gradient.axes import Axes, is_weak
from rhpg_jax._methods.policy_gradient.curvature import Curvature, curvature_queries, measure_curvature
from rhpg_jax._methods.policy_gradient.descent import Descent, Iterate, Slope, Steps, one_point_slope, two_point_slope
from rhpg_jax._methods.policy_gradient.measurements import InitialStates, Objective, Spent, measure_initial_states
from rhpg_jax._methods.policy_gradient.rollout_length import choose_length, limits_for, longest_rollout
from rhpg_jax._methods.policy_gradient.scales import Scales, measure_scales
from rhpg_jax._methods.policy_gradient.status_rules import Accuracy, final_status, shortest_next_rollout
from rhpg_jax._numerics.linalg import all_finite
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.method import Conclusion, Method, Plan, Report, Stage, Start
from rhpg_jax._status import Status, first_fault


@dataclasses.dataclass(frozen=True, kw_only=True)
class HeldGainPlan(Plan):
    measures_scales: bool
    slope: Slope
    noise_of: Callable[[Scales], Array]  # in the costs of one estimate
    noisy_estimates: bool  # their noise does not vanish at the optimum


class Memory(NamedTuple):
    """What one stage hands to the next. A stage is a stretch of descent between two measurements."""

    gain: Array  # (m, n)
    last_move: Array  # (m, n) what the last stage added to it
    optimizer_state: PyTree
    step: Array  # steps taken
    stage_steps: Array  # those that the last stage was meant to take, as a float
    objective: Objective
    needed_length: Array  # of a rollout, as a measured bias has shown; otherwise 0
    initial: InitialStates
    axes: Axes  # with the units of `Scales`
    axes_turned: Array  # by the last review
    level: Array  # of the cost
    unreviewed: Array  # the queries of descent since the last review, as a float


class _State(NamedTuple):
    start: Memory  # with this stage's objective and units
    step: Array
    end: Array  # the step at which the stage ends
    iterate: Iterate
    scales: Scales
    steps: Steps


@frozen
class PolicyGradient(Method[HeldGainPlan, Memory, _State]):
    """Descent on one gain, after Fazel, Ge, Kakade and Mesbahi (2018) and Malik et al. (2019). It sees costs.

        one point:   gradient = mn J(K + rU) U / r                      U uniform on the Frobenius sphere
        two points:  gradient = mn (J(K + rU) - J(K - rU)) U / 2r       on one x0 and the same disturbances

    It must start from a gain that stabilises the plant, and otherwise ends at once with status `UNSTABLE_START`.
    Given `radius`, `optimizer` and `rollout`, it is the algorithm as printed. Whatever is left out is set from
    counted queries that measure the cost, more and more rarely.

    Args:
        steps: gradient steps in all.
        radius: r. By default each direction has its own, from the curvature of the cost.
        optimizer: any optax optimizer. By default a share of the Newton step, of bounded length.
        points: 1 or 2 queries an estimate.
        initial_gain: (m, n), zero by default.
        rollout: the steps of an episode. By default enough for the cost to settle.
        batch: how many estimates are averaged in a step.
        tolerance: a relative error in the gain. A run whose `K_error` does not vouch for it, at two standard errors,
            is `INACCURATE`. Without it, OK means that the gain stabilises, and that no limit on the rollouts was found
            to bias it by over 5%. If `max_steps` does that, the status is `TOO_SHORT`.

    >>> import jax, rhpg_jax as rhpg
    >>> problem, key = rhpg.LQR(2, 1, 1, 1), jax.random.key(0)
    >>> print(f"{rhpg.solve(problem, rhpg.PolicyGradient(200, initial_gain=2.5), key).K[0, 0]:.3f}")
    1.618
    >>> rhpg.Status(int(rhpg.solve(problem, rhpg.PolicyGradient(200, initial_gain=0), key).status)).name
    'UNSTABLE_START'
    """

    steps: AnyArray
    radius: AnyArray | None
    optimizer: optimizers.Optimizer | None
    points: int
    initial_gain: AnyArray | None
    rollout: AnyArray | None
    batch: int
    tolerance: AnyArray | None
    _static = ("points", "batch")
    _max_stages = tuning.MAX_STAGES

    def __init__(
        self,
        steps: Numbers = 10_000,
        radius: Numbers | None = None,
        optimizer: optimizers.Optimizer | None = None,
        *,
        points: int = 2,
        initial_gain: Numbers | None = None,
        rollout: Numbers | None = None,
        batch: int = 1,
        tolerance: Numbers | None = None,
    ) -> None:
        if checks.static_count("points", points) > 2:
            raise ValueError(f"points must be 1 or 2, but it is {points}.")
        self._set(
            steps=checks.counts("steps", steps),
            radius=None if radius is None else checks.positive("radius", radius),
            optimizer=optimizers.checked_optimizer(optimizer),
            points=int(points),
            initial_gain=None if initial_gain is None else checks.real_array("initial_gain", initial_gain),
            rollout=None if rollout is None else checks.counts("rollout", rollout),
            batch=checks.static_count("batch", batch),
            tolerance=None if tolerance is None else checks.positive("tolerance", tolerance),
        )

    def _plan(self, problem: Description, horizon: int | None) -> HeldGainPlan:
        problem = problem.with_feedforward()
        check_no_horizon(self, horizon, "it holds one gain, for as many steps as `rollout` says")
        check_no_maximizers(self, problem)
        check_gain_fits(self.initial_gain, problem)
        if self.rollout is not None and not is_traced(self.rollout) and self.rollout > problem.max_steps:
            raise ValueError(f"rollout is {self.rollout}, but the problem allows max_steps={problem.max_steps}.")
        if self.rollout is None and problem.max_steps < 2:
            raise ValueError(
                "A rollout of max_steps=1 cannot show what a held gain does: raise it, or use LeastSquares."
            )
        entries = problem.m * problem.n
        all_given = all(setting is not None for setting in (self.radius, self.optimizer, self.rollout))
        is_as_printed = all_given and self.tolerance is None
        affords_curvature = self.tolerance is not None or problem.m + problem.n <= tuning.LARGEST_CURVATURE_FIT
        return HeldGainPlan(
            problem=problem,
            open_horizon=True,
            max_stages=self._max_stages,
            gives_error=affords_curvature and not is_as_printed,
            small_steps=True,
            numbers_per_run=8 * tuning.EPISODES * entries * problem.n * (problem.n + problem.m),
            numbers_per_step=self.batch * (problem.n + entries),
            measures_scales=not is_as_printed,
            slope=one_point_slope if self.points == 1 else two_point_slope,
            noise_of=step_rules.one_point_noise if self.points == 1 else step_rules.two_point_noise,
            noisy_estimates=self.points == 1 or problem.noisy,
        )

    def _expected_queries(self, plan: HeldGainPlan, horizon: int | None) -> int:
        descent = int(self.steps) * self.batch * self.points
        per_stage = tuning.EPISODES * (2 * plan.problem.m * plan.problem.n + 4)
        per_stage += plan.gives_error * curvature_queries(plan.problem)
        measuring = int(self.steps).bit_length() * per_stage + int(tuning.ERROR_BAR_SHARE * descent / 2)
        return descent + plan.measures_scales * measuring

    def _init(self, plan: HeldGainPlan) -> Start[Memory]:
        gain = first_gain(self.initial_gain, plan.problem)
        length = jnp.asarray(tuning.FIRST_LENGTH if self.rollout is None else self.rollout, jnp.int32)
        origin = jnp.zeros_like(gain[0])
        memory = Memory(
            gain,
            last_move=jnp.zeros_like(gain),
            optimizer_state=optimizers.start(self.optimizer, gain),
            step=jnp.int32(0),
            stage_steps=jnp.zeros((), gain.dtype),
            objective=Objective(length, discount=jnp.ones((), gain.dtype)),
            needed_length=jnp.int32(0),
            initial=InitialStates(origin, jnp.outer(origin, origin)),
            axes=Axes.plain(tuning.FIRST_UNIT, origin, plan.problem),
            axes_turned=jnp.array(False),
            level=jnp.zeros((), gain.dtype),
            unreviewed=jnp.zeros((), gain.dtype),
        )
        return Start(memory, settings_status(self.steps, self.radius, self.rollout, self.tolerance), stable_gain=gain)

    def _begin(self, memory: Memory, stage: Stage[HeldGainPlan]) -> tuple[_State, Report]:
        problem, gain, zero = stage.problem, memory.gain, jnp.zeros((), stage.problem.dtype)
        spent = Spent.nothing(problem)
        if stage.plan.measures_scales:
            later = memory, spent
            memory, spent = lax.cond(stage.depth == 0, lambda: _first_memory(later[0], stage, later[1]), lambda: later)
        objective, costs, spent = self._choose_objective(memory, stage, spent)
        scales = Scales.unmeasured(gain)
        if stage.plan.measures_scales:
            replayed = costs if problem.on_host else None  # only plain Python may hide noise
            scales, spent = measure_scales(stage, gain, objective, memory.axes, replayed, spent)
        steps, stage_steps = self._choose_steps(scales, memory, stage.plan)

        axes = memory.axes._replace(units=scales.units)
        start = memory._replace(objective=objective, axes=axes, level=scales.level, stage_steps=stage_steps)
        iterate = Iterate.start(gain, memory.optimizer_state)
        state = _State(start, start.step, self._end_of_stage(start, stage), iterate, scales, steps)
        lost = ~all_finite(scales.level, steps.radius)
        status = first_fault((lost & (stage.depth == 0), Status.NON_FINITE_COST), (lost, Status.DIVERGED))
        return state, Report(gain, spent.queries, status, zero, spent.steps)

    def _choose_objective(
        self, memory: Memory, stage: Stage[HeldGainPlan], spent: Spent
    ) -> tuple[Objective, Array | None, Spent]:
        """The next stage's, and the costs (EPISODES,) of the gain under it, if they were measured."""
        last = memory.objective
        if self.rollout is not None:
            return last, None, spent
        is_known_stable = (stage.depth == 0) & (last.discount == 1)
        tolerance = self._tolerance_in(stage.problem)
        limits = limits_for(last, memory.needed_length, is_known_stable, tolerance, stage.problem)
        length, costs, spent = choose_length(stage, memory.gain, last, limits, spent)
        return last._replace(length=length), costs, spent

    def _choose_steps(self, scales: Scales, last: Memory, plan: HeldGainPlan) -> tuple[Steps, Array]:
        """The stage's steps, and how many it is meant to take."""
        axes, noise, entries = last.axes._replace(units=scales.units), plan.noise_of(scales), scales.units.size
        is_changing = last.axes_turned | step_rules.is_changing(last.axes.units, last.level, scales)
        count = step_rules.wanted_stage(last.stage_steps, last.objective.discount, is_changing)
        if self.radius is None:
            radius = step_rules.default_radius(noise, count * self.batch, plan.problem)
        else:  # one sphere, in the gain's own units
            unit = axes.smallest_unit(Axes.plain(1, last.initial.centre, plan.problem))
            axes = Axes.plain(unit, last.initial.centre, plan.problem)
            radius = jnp.asarray(self.radius, unit.dtype) / unit
        rate = step_rules.default_rate(noise, radius, entries, self.batch)
        shortest = step_rules.shortest_stage(rate, entries)
        count = jnp.maximum(count, shortest)
        if plan.noisy_estimates:
            rate *= jnp.sqrt(shortest / count)
        elif self.radius is None:
            cautious = jnp.minimum(axes.units, last.axes.units)
            axes = axes._replace(units=jnp.where(count > tuning.LONG_STAGE * shortest, cautious, axes.units))
        return Steps(axes, axes.dual(), radius, rate), count

    def _end_of_stage(self, start: Memory, stage: Stage[HeldGainPlan]) -> Array:
        """Without a discount, a stage takes all the steps that are left rather than leave fewer than its own."""
        needed = jnp.where(start.objective.discount == 1, 2 * start.stage_steps, start.stage_steps)
        left = self.steps - start.step
        is_last = (needed >= left.astype(needed.dtype)) | (stage.h == 0)
        return start.step + jnp.where(is_last, left, start.stage_steps.astype(jnp.int32))

    def _step(self, state: _State, stage: Stage[HeldGainPlan]) -> tuple[_State, Report]:
        start, dtype = state.start, stage.problem.dtype
        descent = Descent(
            stage, start.gain, start.objective, state.scales, state.steps, stage.plan.slope, self.optimizer
        )
        step, iterate = descent.run_block(state.step, state.end, state.iterate, self.batch)
        queries = (step - state.step) * (self.batch * self.points)
        simulated_steps = queries.astype(dtype) * start.objective.length.astype(dtype)

        state = state._replace(step=step, iterate=iterate)
        gain = self._answer(state, stage.plan)
        status = first_fault(((iterate.lost >= tuning.LOST_STEPS) | ~all_finite(gain), Status.DIVERGED))
        share_done = (step - start.step).astype(dtype) / (state.end - start.step).astype(dtype)
        progress = stage_progress(step < state.end, share_done)
        return state, Report(jnp.where(all_finite(gain), gain, start.gain), queries, status, progress, simulated_steps)

    def _answer(self, state: _State, plan: HeldGainPlan) -> Array:
        """Where estimates are noisy, the default steps end with their mean over the last stage (Polyak's)."""
        start, iterate = state.start, state.iterate
        if self.optimizer is not None or not plan.noisy_estimates:
            return optimizers.answer(iterate.optimizer_state, start.gain + iterate.drift)
        mean_drift = iterate.drift_sum / (state.step - start.step).astype(plan.problem.dtype)
        return start.gain + jnp.where(state.end == self.steps, mean_drift, iterate.drift)

    def _finish(self, memory: Memory, state: _State, stage: Stage[HeldGainPlan]) -> tuple[Memory, Conclusion]:
        start, iterate, is_last = state.start, state.iterate, state.end == self.steps
        queries = (state.step - start.step).astype(stage.problem.dtype) * (self.batch * self.points)
        memory = start._replace(
            gain=start.gain + iterate.drift,
            last_move=iterate.drift,
            optimizer_state=iterate.optimizer_state,
            step=state.step,
            unreviewed=start.unreviewed + queries,
        )
        conclusion = Conclusion(repeats=0.0, last=is_last)  # no stage's gain is held behind another's
        if stage.plan.measures_scales:
            memory, conclusion = self._review(memory, conclusion, queries, state, stage)
        status = first_fault((is_last & (start.objective.discount < 1), Status.DISCOUNTED), (True, conclusion.status))
        return memory, conclusion._replace(status=status)

    def _review(
        self, memory: Memory, conclusion: Conclusion, queries: Array, state: _State, stage: Stage[HeldGainPlan]
    ) -> tuple[Memory, Conclusion]:
        """Correct the axes and the length for the next stage; and after the last, judge the gain.

        A review waits until descent has made as many queries as the curvature takes. Without noise the cost shows
        when a rollout is long enough, so its bias is then measured only at the end.
        """
        problem, objective, is_last = stage.problem, memory.objective, jnp.asarray(conclusion.last)
        has_run = (state.step == state.end) & (queries > 0) & all_finite(memory.gain)
        is_due = has_run & (is_last | (memory.unreviewed >= curvature_queries(problem)))
        gain = self._answer(state, stage.plan)
        curvature, spent = _curvature_if(is_due, gain, state, stage)
        needs_error = is_due & (objective.discount == 1) & (is_last | (problem.noisy and self.rollout is None))
        batches = jnp.where(needs_error, error_bar.batches_for(queries, objective.length, problem), 0)
        accuracy, spent = _accuracy(gain, curvature, batches, spent, state, stage)

        tolerance = self._tolerance_in(problem)
        needed = shortest_next_rollout(accuracy, objective.length, tolerance)
        memory = memory._replace(
            axes=memory.axes.decorrelated(curvature.of_inputs, curvature.of_states),
            axes_turned=jnp.where(
                is_due, is_weak(curvature.of_inputs) | is_weak(curvature.of_states), memory.axes_turned
            ),
            needed_length=jnp.maximum(memory.needed_length, jnp.where(needs_error, needed, 0)),
            unreviewed=jnp.where(is_due, 0, memory.unreviewed),
        )
        can_lengthen = (objective.length < longest_rollout(problem)) & (self.rollout is None)
        status = final_status(accuracy, tolerance, self.rollout is not None, can_lengthen)
        return memory, conclusion._replace(
            status=jnp.where(is_last, status, 0),
            error=accuracy.error if stage.plan.gives_error else None,
            queries=spent.queries,
            simulated_steps=spent.steps,
        )

    def _tolerance_in(self, problem: Description) -> Array | None:
        return None if self.tolerance is None else jnp.asarray(self.tolerance, problem.dtype)


def _first_memory(memory: Memory, stage: Stage[HeldGainPlan], spent: Spent) -> tuple[Memory, Spent]:
    """With axes that count x from the centre of x0."""
    initial, spent = measure_initial_states(stage, memory.gain, spent)
    return memory._replace(initial=initial, axes=Axes.plain(tuning.FIRST_UNIT, initial.centre, stage.problem)), spent


def _curvature_if(is_due: Array, gain: Array, state: _State, stage: Stage[HeldGainPlan]) -> tuple[Curvature, Spent]:
    """In a loop of one turn or none, which unlike `lax.cond` under `vmap` is skipped unless some run needs it."""
    problem, start = stage.problem, state.start
    assumed, nothing = Curvature.as_units_say(problem), Spent.nothing(problem)
    if not stage.plan.gives_error:
        return assumed, nothing

    def measure(_: tuple[Array, Curvature]) -> tuple[Array, Curvature]:
        return jnp.array(False), measure_curvature(stage, gain, start.objective, state.scales, start.axes)

    _, curvature = stage.while_loop(lambda carry: carry[0], measure, (is_due, assumed))
    return curvature, nothing.plus(jnp.where(is_due, curvature_queries(problem), jnp.int32(0)), start.objective.length)


def _accuracy(
    gain: Array, curvature: Curvature, batches: Array, spent: Spent, state: _State, stage: Stage[HeldGainPlan]
) -> tuple[Accuracy, Spent]:
    start, problem = state.start, stage.problem
    newton = error_bar.Newton(start.axes, curvature, start.initial.centre, problem)
    found, spent = error_bar.central_differences(stage, gain, start.objective, state.scales, newton, batches, spent)
    steps = (state.step - start.step).astype(problem.dtype)
    own = error_bar.by_own_gradients(state.iterate, steps, gain - start.gain, state.steps.dual, newton)
    error = jnp.maximum(error_bar.whole_error(found, own), jnp.finfo(problem.dtype).eps * jnp.abs(gain))
    return Accuracy(newton.centred(gain), error, found.bias, start.initial.moment, problem), spent
