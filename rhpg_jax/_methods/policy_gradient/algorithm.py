"""Model-free policy gradient on one gain, which is held for the whole rollout."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from rhpg_jax._core import checks
from rhpg_jax._core.pytree import frozen, is_traced
from rhpg_jax._methods.common import optimizers
from rhpg_jax._methods.common.settings import check_gain_fits, check_no_horizon, first_gain, settings_status
from rhpg_jax._methods.policy_gradient.scales import (
    EPISODES,
    LENGTHENING,
    SHORTEST,
    Scales,
    Spent,
    choose_length,
    measure_scales,
)
from rhpg_jax._numerics.linalg import all_finite, norm
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.loops import Recursion
from rhpg_jax._protocols.method import Conclusion, Method, Plan, Report, Stage, Start
from rhpg_jax._status import Status, first_fault

_LONGEST_MOVE = 0.2  # of a default step, in a survey's units; the edge of stability is at least about 1 away
_GROWTH = 0.3  # in the mean logarithm of the units; two surveys differ by about half of that by chance
_LOST = 32  # steps in a row without a finite cost, after which a run has diverged


class Course(NamedTuple):
    """What one stage hands to the next. A stage is a stretch of descent between two surveys."""

    gain: Array  # (m, n)
    last_move: Array  # (m, n) what the last stage added to it
    optimizer_state: Any
    step: Array  # steps taken
    span: Array  # the steps that the last stage was meant to take, as a float
    discount: Array
    length: Array  # of a rollout
    units: Array  # (m, n); see `Scales`


class _Iterate(NamedTuple):
    drift: Array  # (m, n) the gain minus the stage's first, small enough for the smallest step to register
    drift_sum: Array  # (m, n) over the stage's steps
    optimizer_state: Any
    lost: Array


class _State(NamedTuple):
    course: Course
    step: Array
    end: Array
    iterate: _Iterate
    scales: Scales
    radius: Array  # in `scales.units`
    rate: Array  # the share of a Newton step along the sampled direction that is taken


@frozen
class PolicyGradient(Method):
    """Descent on one gain, after Fazel, Ge, Kakade and Mesbahi (2018) and Malik et al. (2019). It sees costs.

        one point:   gradient = mn J(K + rU) U / r                      U uniform on the Frobenius sphere
        two points:  gradient = mn (J(K + rU) - J(K - rU)) U / 2r       on one x0 and the same disturbances

    It must start from a gain that stabilises the plant, and otherwise ends at once with status `UNSTABLE_START`.
    Given `radius`, `optimizer` and `rollout`, it is the algorithm as printed. Whatever is left out is set by surveys
    of counted queries, more and more rarely.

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

    steps: Any
    radius: Any
    optimizer: Any
    points: int
    initial_gain: Any
    rollout: Any
    batch: int
    _static = ("points", "batch")
    _max_stages = 64

    def __init__(
        self,
        steps: Any = 10_000,
        radius: Any = None,
        optimizer: optax.GradientTransformation | None = None,
        *,
        points: int = 2,
        initial_gain: Any = None,
        rollout: Any = None,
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

    def _step(self, state: _State, stage: Stage) -> tuple[_State, Report]:
        problem, oracle, course, scales = stage.problem, stage.oracle, state.course, state.scales

        def draw(step: Array, member: Array) -> tuple[Any, Array]:
            noise = stage.stream.at(step, member)
            direction = noise.normal(course.gain.shape, problem.dtype, skip=problem.n)
            return oracle.draw(noise), direction / norm(direction)

        def sample(iterate: _Iterate, drawn: Any) -> Array:
            """The gradient over mn, in the survey's units and as a share of its level."""
            episode, direction = drawn
            gain, change = course.gain + iterate.drift, state.radius * scales.units * direction
            ahead = oracle.hold(episode, gain + change, course.length, course.discount)[1]
            if self.points == 1:
                return (ahead - scales.mean) / (state.radius * scales.level) * direction
            behind = oracle.hold(episode, gain - change, course.length, course.discount)[1]
            return (ahead - behind) / (2 * state.radius * scales.level) * direction

        def update(step: Array, iterate: _Iterate, slope: Array) -> _Iterate:
            finite, kept = all_finite(slope), None
            if self.optimizer is None:
                move = -state.rate * jnp.where(finite, slope, 0)
                change = scales.units * move * jnp.minimum(1, _LONGEST_MOVE / norm(move))
            else:
                gradient = jnp.where(finite, slope, 0) * (slope.size * scales.level) / scales.units
                change, kept = optimizers.update(
                    self.optimizer, gradient, iterate.optimizer_state, course.gain + iterate.drift
                )
            drift = iterate.drift + change
            return _Iterate(drift, iterate.drift_sum + drift, kept, jnp.where(finite, 0, iterate.lost + 1))

        recursion = Recursion(
            lambda step, now: (step < state.end) & (now.lost < _LOST), draw, sample, update, self.batch
        )
        step, iterate = stage.loops.steps(recursion, state.step, state.iterate)
        queries = (step - state.step) * (self.batch * self.points)
        state = state._replace(step=step, iterate=iterate)
        gain = self._answer(state, problem)
        status = first_fault(((iterate.lost >= _LOST) | ~all_finite(gain), Status.DIVERGED))
        share = (step - course.step).astype(problem.dtype) / (state.end - course.step).astype(problem.dtype)
        progress = jnp.where(step < state.end, jnp.minimum(share, 1 - 1e-6), 1)
        steps = queries.astype(problem.dtype) * course.length.astype(problem.dtype)
        return state, Report(jnp.where(all_finite(gain), gain, course.gain), queries, status, progress, steps)

    def _answer(self, state: _State, problem: Description) -> Array:
        """Where estimates are noisy, the default steps end with their mean over the last stage (Polyak's)."""
        course, iterate = state.course, state.iterate
        if self.optimizer is not None:
            return optimizers.answer(iterate.optimizer_state, course.gain + iterate.drift)
        mean = iterate.drift_sum / (state.step - course.step).astype(problem.dtype)
        return course.gain + jnp.where((state.end == self.steps) & self._is_noisy(problem), mean, iterate.drift)

    def _is_noisy(self, problem: Description) -> bool:
        return self.points == 1 or problem.noisy

    def _begin(self, before: Course, stage: Stage) -> tuple[_State, Report]:
        problem, zero = stage.problem, jnp.zeros((), stage.problem.dtype)
        course, costs, spent = self._choose_rollouts(before, stage, Spent(jnp.int32(0), zero))
        scales = Scales(jnp.ones_like(course.gain), zero + 1, zero, zero, zero)
        if self.radius is None or self.optimizer is None:
            survey = stage, course.gain, course.length, course.discount, course.units
            scales, spent = measure_scales(*survey, costs if problem.on_host else None, spent)
        # Stages stay short while the units grow, as they do when the gain leaves the edge of stability.
        growing = jnp.log(scales.units / before.units).mean() > _GROWTH
        span = jnp.where(before.discount < 1, 0, jnp.where(growing, course.span, 2 * course.span))
        scales = scales._replace(level=jnp.where(scales.level == 0, 1, scales.level))
        course = course._replace(units=scales.units)
        scales, radius, rate, span = self._tune(scales, before, span, problem)

        left = self.steps - course.step
        is_last = (span * jnp.where(course.discount == 1, 2, 1).astype(problem.dtype) >= left.astype(problem.dtype)) | (
            stage.h == 0
        )
        end = course.step + jnp.where(is_last, left, span.astype(jnp.int32))
        iterate = _Iterate(zero * course.gain, zero * course.gain, course.optimizer_state, jnp.int32(0))
        lost = ~all_finite(scales.level, radius)
        status = first_fault((lost & (stage.depth == 0), Status.NON_FINITE_COST), (lost, Status.DIVERGED))
        state = _State(course._replace(span=span), course.step, end, iterate, scales, radius, rate)
        return state, Report(course.gain, spent.queries, status, jnp.zeros(()), spent.steps)

    def _tune(
        self, scales: Scales, before: Course, span: Array, problem: Description
    ) -> tuple[Scales, Array, Array, Array]:
        """The scales to use, the radius, the rate and the steps of a stage, by the rules in docs/methods.md."""
        entries, units = scales.units.size, scales.units
        noise = jnp.nan_to_num(jnp.maximum(scales.scatter, 0.5) if self.points == 1 else scales.jitter)
        if self.radius is None:
            # A slope is off by noise / radius, less as steps are averaged, and by radius^2.
            rounding = float(jnp.finfo(problem.dtype if problem.linear else jnp.float32).eps)
            radius = jnp.minimum(jnp.cbrt(noise * entries / jnp.sqrt(1 + span * self.batch) + rounding), 0.5)
        else:  # one sphere, in the gain's own units
            units, radius = jnp.full_like(units, units.min()), self.radius.astype(problem.dtype) / units.min()
        # The noise then makes the gain wander by about a sixth of a unit.
        rate = 1 / (1.5 + (2.5 + 20 * entries * (noise / radius) ** 2) / self.batch)
        settling = 6 * entries / rate  # steps that shrink the error about e^6 times, if the units fit
        span = jnp.maximum(span, settling)
        if self._is_noisy(problem):
            rate *= jnp.sqrt(settling / span)
        elif self.radius is None:  # a survey can miss some curvature, so the one before gives a second opinion
            units = jnp.where(span > 3 * settling, jnp.minimum(units, before.units), units)
        return scales._replace(units=units), radius, rate, span

    def _choose_rollouts(self, course: Course, stage: Stage, spent: Spent) -> tuple[Course, Array | None, Spent]:
        """The course with the next stage's length and discount, and a survey's costs with those, if it has any."""
        if self.rollout is not None:
            return course, None, spent
        longest = jnp.where(
            (stage.depth == 0) & (course.discount == 1), checks.MAX_COUNT // 2, LENGTHENING * course.length
        )
        share = jnp.where(course.discount == 1, 1e-3, 0.05).astype(stage.problem.dtype)
        length, costs, spent = choose_length(stage, course.gain, course.discount, course.length, longest, share, spent)
        return course._replace(length=length), costs, spent

    def _finish(self, memory: Course, state: _State, stage: Stage) -> tuple[Course, Conclusion]:
        course, iterate, last = state.course, state.iterate, state.end == self.steps
        course = course._replace(
            gain=course.gain + iterate.drift,
            last_move=iterate.drift,
            optimizer_state=iterate.optimizer_state,
            step=state.step,
        )
        status = first_fault((last & (course.discount < 1), Status.DISCOUNTED))
        return course, Conclusion(0.0, last, status)  # no stage's gain is held behind another's

    def _init(self, plan: Plan) -> Start[Course]:
        problem = plan.problem
        gain, none = first_gain(self.initial_gain, problem), jnp.int32(0)
        optimizer_state = None if self.optimizer is None else optimizers.start(self.optimizer, gain)
        length = jnp.asarray(SHORTEST if self.rollout is None else self.rollout, jnp.int32)
        one = jnp.ones((), problem.dtype)
        course = Course(gain, 0 * gain, optimizer_state, none, 0 * one, one, length, jnp.full_like(gain, 0.1))
        return Start(course, settings_status(self.steps, self.radius, self.rollout), stable_gain=gain)

    def _plan(self, problem: Description, horizon: int | None) -> Plan:
        problem = problem.with_feedforward()
        check_no_horizon(self, horizon, "it holds one gain, for as many steps as `rollout` says")
        check_gain_fits(self.initial_gain, problem)
        if self.rollout is not None and not is_traced(self.rollout) and self.rollout > problem.max_steps:
            raise ValueError(f"rollout is {self.rollout}, but the problem allows max_steps={problem.max_steps}.")
        entries = problem.m * problem.n
        return Plan(
            problem=problem,
            open_horizon=True,
            max_stages=self._max_stages,
            small_steps=True,
            numbers_per_run=8 * EPISODES * entries * problem.n * (problem.n + problem.m),
            numbers_per_step=self.batch * (problem.n + entries),
        )

    def _expected_queries(self, plan: Plan, horizon: int | None) -> int:
        problem = plan.problem
        surveys = int(self.steps).bit_length() * EPISODES * (2 * problem.m * problem.n + 4)
        return int(self.steps) * self.batch * self.points + surveys
