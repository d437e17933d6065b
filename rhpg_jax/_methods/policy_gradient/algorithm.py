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

`DiscountAnnealing` also raises a discount before each stage, and so needs no stabilising start.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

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
from rhpg_jax._methods.policy_gradient import step_rules, tuning
from rhpg_jax._methods.policy_gradient.descent import Descent, Iterate, Slope, Steps, one_point_slope, two_point_slope
from rhpg_jax._methods.policy_gradient.measurements import Objective, Spent
from rhpg_jax._methods.policy_gradient.rollout_length import choose_length, longest_rollout
from rhpg_jax._methods.policy_gradient.scales import Scales, measure_scales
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
    units: Array  # (m, n); see `Scales`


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
        radius: r. By default each entry of the gain has its own.
        optimizer: any optax optimizer. By default a share of the Newton step in each entry, of bounded length.
        points: 1 or 2 queries an estimate.
        initial_gain: (m, n), zero by default.
        rollout: the steps of an episode. By default enough for the cost to settle.
        batch: how many estimates are averaged in a step.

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
        )

    def _plan(self, problem: Description, horizon: int | None) -> HeldGainPlan:
        problem = problem.with_feedforward()
        check_no_horizon(self, horizon, "it holds one gain, for as many steps as `rollout` says")
        check_no_maximizers(self, problem)
        check_gain_fits(self.initial_gain, problem)
        if self.rollout is not None and not is_traced(self.rollout) and self.rollout > problem.max_steps:
            raise ValueError(f"rollout is {self.rollout}, but the problem allows max_steps={problem.max_steps}.")
        entries = problem.m * problem.n
        return HeldGainPlan(
            problem=problem,
            open_horizon=True,
            max_stages=self._max_stages,
            small_steps=True,
            numbers_per_run=8 * tuning.EPISODES * entries * problem.n * (problem.n + problem.m),
            numbers_per_step=self.batch * (problem.n + entries),
            measures_scales=self.radius is None or self.optimizer is None,
            slope=one_point_slope if self.points == 1 else two_point_slope,
            noise_of=step_rules.one_point_noise if self.points == 1 else step_rules.two_point_noise,
            noisy_estimates=self.points == 1 or problem.noisy,
        )

    def _expected_queries(self, plan: HeldGainPlan, horizon: int | None) -> int:
        per_stage = tuning.EPISODES * (2 * plan.problem.m * plan.problem.n + 4)
        return int(self.steps) * self.batch * self.points + int(self.steps).bit_length() * per_stage

    def _init(self, plan: HeldGainPlan) -> Start[Memory]:
        gain = first_gain(self.initial_gain, plan.problem)
        length = jnp.asarray(tuning.FIRST_LENGTH if self.rollout is None else self.rollout, jnp.int32)
        memory = Memory(
            gain,
            last_move=jnp.zeros_like(gain),
            optimizer_state=optimizers.start(self.optimizer, gain),
            step=jnp.int32(0),
            stage_steps=jnp.zeros((), gain.dtype),
            objective=Objective(length, discount=jnp.ones((), gain.dtype)),
            units=jnp.full_like(gain, tuning.FIRST_UNIT),
        )
        return Start(memory, settings_status(self.steps, self.radius, self.rollout), stable_gain=gain)

    def _begin(self, memory: Memory, stage: Stage[HeldGainPlan]) -> tuple[_State, Report]:
        problem, gain, zero = stage.problem, memory.gain, jnp.zeros((), stage.problem.dtype)
        objective, costs, spent = self._choose_objective(memory, stage, Spent(jnp.int32(0), zero))
        scales = Scales.unmeasured(gain)
        if stage.plan.measures_scales:
            replayed = costs if problem.on_host else None  # only plain Python may hide noise
            scales, spent = measure_scales(stage, gain, objective, memory.units, replayed, spent)
        steps, stage_steps = self._choose_steps(scales, memory, stage.plan)

        start = memory._replace(objective=objective, units=scales.units, stage_steps=stage_steps)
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
        cap = longest_rollout(stage.problem)
        longest = jnp.where(is_known_stable, cap, jnp.minimum(tuning.LENGTHENING * last.length, cap))
        length, costs, spent = choose_length(stage, memory.gain, last, longest, spent)
        return last._replace(length=length), costs, spent

    def _choose_steps(self, scales: Scales, last: Memory, plan: HeldGainPlan) -> tuple[Steps, Array]:
        """The stage's steps, and how many it is meant to take."""
        units, noise = scales.units, plan.noise_of(scales)
        count = step_rules.wanted_stage(last.stage_steps, last.objective.discount, last.units, units)
        if self.radius is None:
            radius = step_rules.default_radius(noise, count * self.batch, plan.problem)
        else:  # one sphere, in the gain's own units
            units, radius = jnp.full_like(units, units.min()), jnp.asarray(self.radius, units.dtype) / units.min()
        rate = step_rules.default_rate(noise, radius, units.size, self.batch)
        shortest = step_rules.shortest_stage(rate, units.size)
        count = jnp.maximum(count, shortest)
        if plan.noisy_estimates:
            rate *= jnp.sqrt(shortest / count)
        elif self.radius is None:
            units = jnp.where(count > tuning.LONG_STAGE * shortest, jnp.minimum(units, last.units), units)
        return Steps(units, radius, rate), count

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
        memory = start._replace(
            gain=start.gain + iterate.drift,
            last_move=iterate.drift,
            optimizer_state=iterate.optimizer_state,
            step=state.step,
        )
        status = first_fault((is_last & (start.objective.discount < 1), Status.DISCOUNTED))
        return memory, Conclusion(repeats=0.0, last=is_last, status=status)  # no stage's gain is held behind another's
