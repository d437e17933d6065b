"""What all gradient estimators share: their settings, and the calls that the outer loop makes for each stage."""

import abc
import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rhpg_jax._core import checks
from rhpg_jax._core.pytree import select
from rhpg_jax._core.types import AnyArray, Numbers, PyTree
from rhpg_jax._methods.common import optimizers, tolerances
from rhpg_jax._methods.common.quadratic import first_spread, uncentred
from rhpg_jax._methods.common.settings import (
    check_gain_fits,
    check_sigma_fits,
    checked_sigma,
    is_within,
    settings_status,
    stage_progress,
)
from rhpg_jax._methods.rhpg import tuning
from rhpg_jax._methods.rhpg.algorithm import InnerLoop, Iterate, initialize
from rhpg_jax._methods.rhpg.baseline import Baseline
from rhpg_jax._methods.rhpg.error_bar import Block, EarlierStages, GradientSums, Path, whole_error
from rhpg_jax._methods.rhpg.options import CostSums, Notes, Options, Query
from rhpg_jax._methods.rhpg.scales import Scales, design_for, measure_scales, scales_status
from rhpg_jax._methods.rhpg.step_rules import StepRule, for_descent_ascent, newton_rule, one_point_sigma
from rhpg_jax._numerics.linalg import all_finite
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.method import Conclusion, Method, Plan, Report, Stage, Start
from rhpg_jax._status import Status, first_fault

_SETTINGS = ("steps", "sigma", "optimizer", "step_scale", "batch", "baseline", "warm_start", "initial_gain")


@dataclasses.dataclass(frozen=True, kw_only=True)
class GradientPlan(Plan):
    measures_scales: bool  # each stage begins with a few queries that do not move the gain
    sigma_follows_costs: bool
    sums_costs: bool
    start_evidence: Callable[[Array], GradientSums | Path]  # gain -> what the error bar rests on
    recency: int  # the error bar weighs step i by i to this power
    overflow_status: Callable[[Array, Notes], Array]  # (gain, notes) -> the status after a block


class _Memory(NamedTuple):
    first_gain: Array  # (m, n) K_{h,0}
    spread: Array | None  # (m, m) the exploration with which scales are measured
    earlier: EarlierStages


class _State(NamedTuple):
    step: Array  # i
    iterate: Iterate
    anchor: Array  # (m, n)
    steps: Array  # T_h
    sigma: Array
    rule: StepRule | None  # in place of an optimizer
    scales: Scales | None
    evidence: GradientSums | Path | None  # of the error; None if a study's rule ends the stage
    next_spread: Array | None


class GradientMethod(Method[GradientPlan, _Memory, _State]):
    """Gradient descent on each stage, with the estimator that a subclass defines in `estimate`.

    Args:
        steps: gradient steps for each stage: one number, or (horizon,) numbers indexed by the stage h.
        sigma: the scale of the exploration, a number or (m,). By default a few counted queries measure the
            scales of the cost and set it, and it then follows the observed costs.
        optimizer: any optax optimizer; it restarts at each stage, and gets the stage h and the mean cost as
            the extra arguments `stage` and `value`. By default, steps of order 1/(i + theta), scaled by the
            measured curvature.
        step_scale: multiplies every update. Unlike the numbers inside an optimizer, it is traced.
        batch: how many estimates are averaged in a step.
        baseline: subtract from each cost a quadratic in x0 that is fitted to past queries only.
        warm_start: start each stage from the previous stage's gain.
        initial_gain: (m, n) where stages start; zero by default.
        tolerance: a relative error in the gain. A run whose `K_error` does not vouch for it, at two standard errors,
            is INACCURATE. Without it, OK means only that the gain stabilises.
        feedforward: whether to learn one on a simulator. If so, `estimate` and the optimizer get an x0 that ends in a
            1 and a gain with one more column. By default only with the default optimizer.

    On a `WorstCase` around an `LQR`, the gain has rows for the disturbance too, and those ascend.

    A subclass may be a dataclass, with any of these as fields. Text, functions and flags in it are not traced.

    >>> import jax, jax.numpy as jnp, rhpg_jax as rhpg
    >>> class CoinFlips(rhpg.GradientMethod):
    ...     def estimate(self, query, gain, noise, sigma):
    ...         x0, cost = query(gain, sigma * jnp.sign(noise))
    ...         return -cost * jnp.outer(jnp.sign(noise) / sigma, x0)
    >>> result = rhpg.solve(rhpg.LQR(2, 1, 1, 1), CoinFlips(20_000), jax.random.key(0), horizon=6)
    >>> print(f"{result.K[0, 0]:.1f}")
    1.6
    """

    _static = ("batch", "baseline", "warm_start")
    _is_one_point: ClassVar[bool] = True  # the whole cost is noise in an estimate, so sigma follows it

    steps: AnyArray
    sigma: AnyArray | None
    optimizer: optimizers.Optimizer | None
    step_scale: AnyArray
    batch: int
    baseline: bool
    warm_start: bool
    initial_gain: AnyArray | None
    _tolerance: AnyArray | None  # private, as a subclass may have its own use for these two names
    _feedforward: bool | None

    def __init__(
        self,
        steps: Numbers,
        sigma: Numbers | None = None,
        optimizer: optimizers.Optimizer | None = None,
        *,
        step_scale: Numbers = 1.0,
        batch: int = 1,
        baseline: bool = False,
        warm_start: bool = False,
        initial_gain: Numbers | None = None,
        tolerance: Numbers | None = None,
        feedforward: bool | None = None,
    ) -> None:
        self._set(
            steps=checks.counts("steps", steps, max_ndim=1),
            sigma=checked_sigma(sigma),
            optimizer=optimizers.checked_optimizer(optimizer),
            step_scale=checks.positive("step_scale", step_scale),
            batch=checks.static_count("batch", batch),
            baseline=bool(baseline),
            warm_start=bool(warm_start),
            initial_gain=None if initial_gain is None else checks.real_array("initial_gain", initial_gain),
            _tolerance=None if tolerance is None else checks.positive("tolerance", tolerance),
            _feedforward=None if feedforward is None else bool(feedforward),
        )
        if self.batch > tuning.MAX_BATCH:
            raise ValueError(f"batch must be at most {tuning.MAX_BATCH:,}, but it is {batch:,}.")

    def __setattr__(self, name: str, value: object) -> None:
        """Frozen, but not as a dataclass: a subclass would then have to be a frozen one too."""
        if type(self).__module__.startswith("rhpg_jax."):
            raise dataclasses.FrozenInstanceError(f"{name} cannot be changed: make a new {type(self).__name__}.")
        super().__setattr__(name, value)

    @abc.abstractmethod
    def estimate(self, query: Query, gain: Array, noise: Array, sigma: Array) -> Array:
        """One estimate (m, n) of the gradient of the stage's mean cost at `gain`.

        Args:
            query: `query(gain, offset=0)` applies u0 = -gain @ x0 + offset and returns x0 (n,) and the cost.
                Every call is counted, so call it directly, not inside `vmap` or `scan`. The calls of one
                estimate share their x0.
            gain: (m, n) the current gain.
            noise: standard normal numbers, in the shape that `noise_shape` gives.
            sigma: the scale of the exploration, a number or (m,).
        """

    def noise_shape(self, m: int, n: int) -> tuple[int, ...]:
        """The shape of the `noise` that `estimate` needs."""
        return (m,)

    def _default_sigma(self, scales: Scales) -> Array:
        return one_point_sigma(scales)

    def _default_rule(self, scales: Scales, sigma: Array, problem: Description) -> StepRule:
        return newton_rule(scales, sigma, self.batch, self.baseline)

    def _checked(self) -> Self:
        """A subclass may have set the settings itself, as a dataclass does."""
        if not hasattr(self, "steps"):
            raise TypeError(f"{type(self).__name__} has no steps: give it that field, or call super().__init__(steps).")
        settings = {name: getattr(self, name) for name in _SETTINGS if hasattr(self, name)}
        for name in ("tolerance", "feedforward"):
            settings[name] = getattr(self, f"_{name}", getattr(self, name, None))
        checked = copy.copy(self)
        GradientMethod.__init__(checked, **settings)
        return checked

    def _plan(self, problem: Description, horizon: int | None) -> GradientPlan:
        measures_scales = self.sigma is None or self.optimizer is None or self.baseline or self._tolerance is not None
        self._check_fit(problem, horizon, measures_scales)
        if problem.has_offset and self._learns_feedforward(problem):
            problem = problem.with_feedforward()
        m, n, design = problem.m, problem.n, design_for(problem)
        numbers_in_fit = 4 * design.queries * (design.terms + n) if measures_scales else 0
        sigma_follows_costs = self.sigma is None and self._is_one_point
        has_steady_noise = problem.noisy or (self._is_one_point and not self.baseline)
        return GradientPlan(
            problem=problem,
            open_horizon=False,
            gives_error=True,
            small_steps=True,
            numbers_per_run=max(numbers_in_fit, 4 * n * (n + self.batch * m)),
            numbers_per_step=self.batch * (n + math.prod(self.noise_shape(m, n))),
            measures_scales=measures_scales,
            sigma_follows_costs=sigma_follows_costs,
            sums_costs=sigma_follows_costs or not problem.exact,
            start_evidence=GradientSums.start if measures_scales else Path.start,
            recency=tuning.RECENCY_WITH_STEADY_NOISE if has_steady_noise else tuning.RECENCY_WITH_SHRINKING_NOISE,
            overflow_status=_gain_status if problem.exact else _host_status if problem.on_host else _cost_status,
        )

    def _check_fit(self, problem: Description, horizon: int | None, measures_scales: bool) -> None:
        if horizon is None:
            raise ValueError(f"{type(self).__name__} needs horizon=. LeastSquares and Identify do not.")
        if self.steps.shape not in [(), (horizon,)]:
            raise ValueError(f"steps has shape {self.steps.shape}, but it must be a number or {(horizon,)}.")
        if problem.maximizers and not problem.linear:
            raise ValueError(
                f"{type(self).__name__} solves a WorstCase only around an LQR: on a simulator, its fixed horizon "
                "cannot tell whether gamma can be met. Use LeastSquares or Identify."
            )
        check_sigma_fits(self.sigma, problem)
        check_gain_fits(self.initial_gain, problem)
        if measures_scales and problem.m > tuning.MAX_INPUTS:
            raise ValueError(
                f"The scales of a cost can be measured for at most {tuning.MAX_INPUTS} inputs, but the problem has "
                f"{problem.m}: give both the exploration and the optimizer, and no baseline or tolerance."
            )

    def _learns_feedforward(self, problem: Description) -> bool:
        """By default, unless the optimizer or the estimator may have been made for a gain of shape (m, n)."""
        if self._feedforward is not None or self.optimizer is not None:
            return bool(self._feedforward)
        m, n = problem.m, problem.n + 1
        try:
            shapes = (jax.ShapeDtypeStruct(shape, problem.dtype) for shape in [(n,), (m, n)])
            return jax.eval_shape(functools.partial(self._estimate_without_plant, problem), *shapes).shape == (m, n)
        except (TypeError, ValueError, IndexError):
            return False

    def _estimate_without_plant(self, problem: Description, x0: Array, gain: Array) -> Array:
        """`estimate` on made-up answers, to be traced for its shape or its operations."""

        def query(gain: Array, offset: ArrayLike = 0.0) -> tuple[Array, Array]:
            return x0, jnp.asarray(gain, problem.dtype).sum() + jnp.asarray(offset, problem.dtype).sum()

        noise = jnp.ones(self.noise_shape(*gain.shape), problem.dtype)
        scales = Scales(x0[0], jnp.eye(len(gain), dtype=problem.dtype), jnp.diag(x0), x0, x0[0])
        return self.estimate(query, gain, noise, self._first_sigma(scales, problem))

    def _expected_queries(self, plan: GradientPlan, horizon: int | None) -> int:
        steps = int(np.broadcast_to(self.steps, horizon or 1).sum(dtype=np.int64))
        for_scales = (horizon or 1) * design_for(plan.problem).queries * plan.measures_scales
        return steps * self.batch * (1 if self._is_one_point else 2) + for_scales + plan.problem.check_episodes

    def _init(self, plan: GradientPlan) -> Start[_Memory]:
        gain = initialize(self.initial_gain, plan.problem)
        memory = _Memory(gain, first_spread(plan.problem) if plan.measures_scales else None, EarlierStages.none(gain))
        return Start(memory, settings_status(self.steps, self.sigma, self.step_scale, self._tolerance))

    def _begin(self, memory: _Memory, stage: Stage[GradientPlan]) -> tuple[_State, Report]:
        """Measure the scales, if any setting needs them, and start the inner loop."""
        problem, gain = stage.problem, memory.first_gain
        report = Report(gain, queries=jnp.int32(0), status=jnp.int32(0), progress=jnp.zeros((), problem.dtype))
        if memory.spread is None:
            return self._first_state(gain, None, None, stage), report
        scales, next_spread, fits, _ = measure_scales(stage, gain, memory.spread)
        state = self._first_state(uncentred(gain, -scales.centre, problem), scales, next_spread, stage)
        return state, report._replace(queries=fits * design_for(problem).queries, status=scales_status(scales, problem))

    def _first_state(
        self, gain: Array, scales: Scales | None, next_spread: Array | None, stage: Stage[GradientPlan]
    ) -> _State:
        plan, zero = stage.plan, jnp.zeros((), gain.dtype)
        sigma = self._first_sigma(scales, plan.problem)
        notes = Notes(
            baseline=Baseline.zero(scales.moment) if scales and self.baseline else None,
            cost_sums=CostSums(zero, zero) if plan.sums_costs else None,
            gradient_sums=None,
        )
        return _State(
            step=jnp.int32(0),
            iterate=Iterate(jnp.zeros_like(gain), optimizers.start(self.optimizer, gain), notes),
            anchor=gain,
            steps=jnp.asarray(self.steps if self.steps.ndim == 0 else self.steps[stage.h]),
            sigma=sigma,
            rule=self._default_rule(scales, sigma, plan.problem) if scales and self.optimizer is None else None,
            scales=scales,
            evidence=plan.start_evidence(gain) if stage.stop is None else None,
            next_spread=next_spread,
        )

    def _first_sigma(self, scales: Scales | None, problem: Description) -> Array:
        if self.sigma is not None:
            return jnp.asarray(self.sigma, problem.dtype)
        assert scales is not None
        return self._default_sigma(scales)

    def _inner_loop(self, state: _State, stage: Stage[GradientPlan]) -> InnerLoop:
        return InnerLoop(
            stage,
            T=state.steps,
            sigma=state.sigma,
            anchor=state.anchor,
            estimate=self.estimate,
            eta_shape=self.noise_shape(stage.problem.m, stage.problem.n),
            batch=self.batch,
            step=functools.partial(self._change_of_gain, state.rule, stage),
            options=Options(stage, state.scales, state.steps, stage.plan.recency),
        )

    def _change_of_gain(
        self, rule: StepRule | None, stage: Stage, i: Array, gradient: Array, gain: Array, state: PyTree, cost: Array
    ) -> tuple[Array, PyTree]:
        """-alpha_{h,i} gradient, by the default rule or by the optimizer; and the optimizer's next state."""
        if rule is not None:
            change = rule.update(gradient, i)
        else:
            gradient = for_descent_ascent(gradient, stage.problem)
            change, state = optimizers.update(self.optimizer, gradient, state, gain, stage=stage.h, value=cost)
        return jnp.asarray(self.step_scale, change.dtype) * change, state

    def _step(self, state: _State, stage: Stage[GradientPlan]) -> tuple[_State, Report]:
        """A block of steps. If the gain overflows in it, the run keeps the gain from before."""
        loop, dtype = self._inner_loop(state, stage), stage.problem.dtype
        notes = state.iterate.notes._replace(gradient_sums=state.evidence.for_block() if state.evidence else None)
        step, moved = loop.run_block(state.step, state.iterate._replace(notes=notes))

        status = stage.plan.overflow_status(loop.answer(moved), moved.notes)
        gain = jnp.where(status == 0, loop.answer(moved), loop.answer(state.iterate))
        share_done = step.astype(dtype) / state.steps.astype(dtype)
        queries = (step - state.step) * (loop.options.queries_per_estimate * self.batch)
        progress = stage_progress(loop.unfinished(step, moved), share_done)

        after = _move_anchor(state._replace(step=step, iterate=moved), gain, share_done)
        return self._follow_costs(after, stage.plan), Report(loop.options.for_plant(gain), queries, status, progress)

    def _follow_costs(self, state: _State, plan: GradientPlan) -> _State:
        """At the end of an epoch, adapt the cost's constant and sigma to the costs just seen."""
        notes, scales, sigma = state.iterate.notes, state.scales, state.sigma
        if notes.cost_sums is None:
            return state
        if scales is not None and plan.sigma_follows_costs:
            rounding_floor = jnp.finfo(plan.problem.dtype).eps ** 2 * scales.level
            level = jnp.maximum(notes.cost_sums.absolute / tuning.EPOCH, rounding_floor)
            sigma = self._default_sigma(scales._replace(level=level))
        if scales is not None:
            scales = scales._replace(constant=scales.constant + notes.cost_sums.signed / tuning.EPOCH)
        iterate = state.iterate._replace(notes=notes._replace(cost_sums=jax.tree.map(jnp.zeros_like, notes.cost_sums)))
        return select(
            state.step % tuning.EPOCH == 0, state._replace(iterate=iterate, scales=scales, sigma=sigma), state
        )

    def _finish(self, memory: _Memory, state: _State, stage: Stage[GradientPlan]) -> tuple[_Memory, Conclusion]:
        """The error bar, and after the last stage whether it meets the tolerance."""
        loop = self._inner_loop(state, stage)
        gain = loop.answer(state.iterate)
        next_gain = loop.options.for_plant(gain) if self.warm_start else memory.first_gain
        if state.evidence is None:
            return _Memory(next_gain, state.next_spread, memory.earlier), Conclusion(error=jnp.full_like(gain, jnp.nan))

        distance = state.evidence.distance(gain, state.anchor, state.scales)
        error, earlier = whole_error(distance, memory.earlier, stage.depth, stage.h, stage.problem)
        error = jnp.maximum(error, jnp.finfo(gain.dtype).eps * jnp.abs(gain))
        status = jnp.int32(0)
        if self._tolerance is not None and state.scales is not None:
            tolerance = jnp.asarray(self._tolerance, gain.dtype)
            accurate = is_within(tolerance, gain, tolerances.SURE_ERRORS * error, state.scales.moment, stage.problem)
            status = first_fault(((stage.h == 0) & ~accurate, Status.INACCURATE))
        return _Memory(next_gain, state.next_spread, earlier), Conclusion(status=status, error=error)


def _move_anchor(state: _State, gain: Array, share_done: Array) -> _State:
    """After a block, add the drift to the anchor, and the block's sums to the evidence of the error."""
    iterate, anchor = state.iterate, state.anchor + state.iterate.drift
    shift = anchor - state.anchor
    block = Block(state.step, share_done, gain, shift, iterate.notes.gradient_sums)
    # What rounding kept out of the new anchor stays in the drift: compensated summation.
    iterate = iterate._replace(drift=iterate.drift - shift, notes=iterate.notes._replace(gradient_sums=None))
    return state._replace(iterate=iterate, anchor=anchor, evidence=state.evidence and state.evidence.after(block))


def _gain_status(gain: Array, notes: Notes) -> Array:
    """Exact costs overflow only because the gain does."""
    return first_fault((~all_finite(gain), Status.DIVERGED))


def _cost_status(gain: Array, notes: Notes) -> Array:
    assert notes.cost_sums is not None
    return first_fault((~all_finite(gain, notes.cost_sums.absolute), Status.NON_FINITE_COST))


def _host_status(gain: Array, notes: Notes) -> Array:
    """Only plain Python ends an episode early; elsewhere an infinite cost is an overflow."""
    assert notes.cost_sums is not None
    return first_fault((notes.cost_sums.absolute == jnp.inf, Status.ENDED_EARLY), (True, _cost_status(gain, notes)))
