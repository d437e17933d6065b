"""What all gradient estimators share: their settings, and a stage from its pilot to its error bar."""

import abc
import copy
import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from rhpg_jax._core import checks
from rhpg_jax._core.pytree import select
from rhpg_jax._methods.common import optimizers
from rhpg_jax._methods.common.quadratic import first_spread, uncentred
from rhpg_jax._methods.common.settings import (
    check_gain_fits,
    check_sigma_fits,
    checked_sigma,
    first_gain,
    settings_status,
)
from rhpg_jax._methods.rhpg import error_bar as accuracy
from rhpg_jax._methods.rhpg.algorithm import Descent, Iterate, Query, Setting
from rhpg_jax._methods.rhpg.baseline import Baseline
from rhpg_jax._methods.rhpg.scales import MAX_INPUTS, Survey, pilot_design, run_pilot
from rhpg_jax._methods.rhpg.step_rules import StepRule, newton_rule, one_point_sigma
from rhpg_jax._numerics.linalg import all_finite
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.loops import LONGEST_BLOCK
from rhpg_jax._protocols.method import Conclusion, Method, Plan, Report, Stage, Start
from rhpg_jax._status import Status, first_fault

# A default sigma follows the costs of this many steps. Blocks divide it, so they do not affect results.
EPOCH = LONGEST_BLOCK
_MAX_BATCH = 2**20
_SETTINGS = ("steps", "sigma", "optimizer", "step_scale", "batch", "baseline", "warm_start", "initial_gain")


class _Memory(NamedTuple):
    first_gain: Array  # (m, n)
    pilot_spread: Array | None  # (m, m)
    trail: accuracy.Trail


class _State(NamedTuple):
    step: Array
    iterate: Iterate
    setting: Setting
    evidence: accuracy.Gradients | accuracy.Path | None  # of the error; None if a study's rule ends the stage
    pilot_spread: Array | None


class GradientMethod(Method):
    """Gradient descent on each stage, with the estimator that a subclass defines in `estimate`.

    Args:
        steps: gradient steps for each stage: one number, or (horizon,) numbers indexed by the stage h.
        sigma: the scale of the exploration, a number or (m,). By default pilot queries set it, and it then
            follows the observed costs.
        optimizer: any optax optimizer; it restarts at each stage, and gets the stage h and the mean cost as
            the extra arguments `stage` and `value`. By default, steps of order 1/(i + theta), scaled by the
            curvature that pilot queries measure.
        step_scale: multiplies every update. Unlike the numbers inside an optimizer, it is traced.
        batch: how many estimates are averaged in a step.
        baseline: subtract from each cost a quadratic in x0 that is fitted to past queries only.
        warm_start: start each stage from the previous stage's gain.
        initial_gain: (m, n) where stages start; zero by default.
        tolerance: a relative error in the gain. A run whose `K_error` does not vouch for it, at two standard errors,
            is INACCURATE. Without it, OK means only that the gain stabilises. It needs pilot queries.
        feedforward: whether to learn one on a simulator. If so, `estimate` and the optimizer get an x0 that ends in a
            1 and a gain with one more column. By default only with the default optimizer.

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

    steps: Any
    sigma: Any
    optimizer: Any
    step_scale: Any
    batch: int
    baseline: bool
    warm_start: bool
    initial_gain: Any
    _tolerance: Any  # private, as a subclass may have its own use for these two names
    _feedforward: bool | None

    def __init__(
        self,
        steps: Any,
        sigma: Any = None,
        optimizer: optax.GradientTransformation | None = None,
        *,
        step_scale: Any = 1.0,
        batch: int = 1,
        baseline: bool = False,
        warm_start: bool = False,
        initial_gain: Any = None,
        tolerance: Any = None,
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
        if self.batch > _MAX_BATCH:
            raise ValueError(f"batch must be at most {_MAX_BATCH:,}, but it is {batch:,}.")

    def __setattr__(self, name: str, value: Any) -> None:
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

    def _default_sigma(self, survey: Survey) -> Array:
        return one_point_sigma(survey)

    def _default_rule(self, survey: Survey, sigma: Array, problem: Description) -> StepRule:
        return newton_rule(survey, sigma, self.batch, self.baseline)

    def _recency(self, problem: Description) -> int:
        """The error bar weighs step i by i to this power. Where noise shrinks with the error, only late steps count."""
        return 1 if problem.noisy or (self._is_one_point and not self.baseline) else 8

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

    def _learns_feedforward(self, problem: Description) -> bool:
        """By default, unless the optimizer or the estimator may have been made for a gain of shape (m, n)."""
        if self._feedforward is not None or self.optimizer is not None:
            return bool(self._feedforward)
        m, n = problem.m, problem.n + 1

        def try_wider_gain(x0: Array, gain: Array) -> Array:
            noise = jnp.ones(self.noise_shape(m, n), problem.dtype)
            survey = Survey(x0[0], jnp.eye(m, dtype=problem.dtype), jnp.diag(x0), x0, x0[0])
            sigma = self._default_sigma(survey) if self.sigma is None else self.sigma.astype(problem.dtype)
            return self.estimate(lambda *_, **__: (x0, x0[0]), gain, noise, sigma)

        try:
            shapes = (jax.ShapeDtypeStruct(shape, problem.dtype) for shape in [(n,), (m, n)])
            return jax.eval_shape(try_wider_gain, *shapes).shape == (m, n)
        except (TypeError, ValueError, IndexError):
            return False

    @property
    def _needs_pilot(self) -> bool:
        return self.sigma is None or self.optimizer is None or self.baseline or self._tolerance is not None

    def _plan(self, problem: Description, horizon: int | None) -> Plan:
        m = problem.m
        if horizon is None:
            raise ValueError(f"{type(self).__name__} needs horizon=; only LeastSquares can choose its own.")
        if self.steps.shape not in [(), (horizon,)]:
            raise ValueError(f"steps has shape {self.steps.shape}, but it must be a number or {(horizon,)}.")
        check_sigma_fits(self.sigma, problem)
        check_gain_fits(self.initial_gain, problem)
        if self._needs_pilot and m > MAX_INPUTS:
            raise ValueError(
                f"Pilot queries handle at most {MAX_INPUTS} inputs, but the problem has {m}: give both the "
                "exploration and the optimizer, and no baseline or tolerance."
            )
        if problem.has_offset and self._learns_feedforward(problem):
            problem = problem.with_feedforward()
        design = pilot_design(problem)
        pilot = 4 * design.queries * (design.terms + problem.n) if self._needs_pilot else 0
        return Plan(
            problem=problem,
            open_horizon=False,
            gives_error=True,
            small_steps=True,
            numbers_per_run=max(pilot, 4 * problem.n * (problem.n + self.batch * m)),
            numbers_per_step=self.batch * (problem.n + math.prod(self.noise_shape(m, problem.n))),
        )

    def _expected_queries(self, plan: Plan, horizon: int | None) -> int:
        problem = plan.problem
        steps = int(np.broadcast_to(self.steps, horizon or 1).sum(dtype=np.int64))
        pilots = (horizon or 1) * pilot_design(problem).queries * self._needs_pilot
        return steps * self.batch * (1 if self._is_one_point else 2) + pilots + problem.check_episodes

    def _init(self, plan: Plan) -> Start[_Memory]:
        problem = plan.problem
        gain = first_gain(self.initial_gain, problem)
        memory = _Memory(gain, first_spread(problem) if self._needs_pilot else None, accuracy.Trail.start(gain))
        return Start(memory, settings_status(self.steps, self.sigma, self.step_scale, self._tolerance))

    def _begin(self, memory: _Memory, stage: Stage) -> tuple[_State, Report]:
        problem, gain, spread, zero = (
            stage.problem,
            memory.first_gain,
            memory.pilot_spread,
            jnp.zeros((), stage.problem.dtype),
        )
        survey: Any = None
        queries = status = jnp.int32(0)
        evidence: Any = accuracy.Path.start(gain)
        if spread is not None:
            survey, spread, queries, status = run_pilot(stage, gain, spread)
            gain, evidence = uncentred(gain, -survey.centre, problem), accuracy.Gradients.none(gain)
        evidence = evidence if stage.stop is None else None
        sigma = self._default_sigma(survey) if self.sigma is None else self.sigma.astype(problem.dtype)
        rule = self._default_rule(survey, sigma, problem) if self.optimizer is None else None
        iterate = Iterate(
            drift=jnp.zeros_like(gain),
            optimizer_state=None if self.optimizer is None else optimizers.start(self.optimizer, gain),
            baseline=Baseline.zero(survey.moment) if self.baseline else None,
            cost_sums=(zero, zero) if self._sigma_follows_costs or not problem.exact else None,
            gradients=None,
        )
        setting = Setting(gain, self.steps if self.steps.ndim == 0 else self.steps[stage.h], sigma, rule, survey)
        return _State(jnp.int32(0), iterate, setting, evidence, spread), Report(
            memory.first_gain, queries, status, zero
        )

    def _step(self, state: _State, stage: Stage) -> tuple[_State, Report]:
        """A block of steps. If the gain overflows in it, the run keeps the gain from before."""
        setting, iterate, evidence, dtype = state.setting, state.iterate, state.evidence, stage.problem.dtype
        descent = Descent(self, setting, stage)
        if isinstance(evidence, accuracy.Gradients):
            iterate = iterate._replace(gradients=evidence.none(setting.anchor))
        step, moved = stage.loops.steps(descent.recursion(), state.step, iterate)

        share = step.astype(dtype) / setting.steps.astype(dtype)
        progress = jnp.where(descent.unfinished(step, moved), jnp.minimum(share, 1 - 1e-6), 1)
        status = _overflow(descent.answer(moved), moved.cost_sums, stage.problem)
        gain = jnp.where(status == 0, descent.answer(moved), descent.answer(iterate))
        anchor = setting.anchor + moved.drift
        if isinstance(evidence, accuracy.Gradients):
            assert moved.gradients is not None
            evidence = evidence.merge(moved.gradients, anchor - setting.anchor)
        elif evidence is not None:
            evidence = select(step % EPOCH == 0, evidence.visit(gain, share), evidence)
        # What rounding kept out of the new anchor stays in the drift: compensated summation.
        moved = moved._replace(drift=moved.drift - (anchor - setting.anchor), gradients=None)
        after = self._follow_costs(_State(step, moved, setting._replace(anchor=anchor), evidence, state.pilot_spread))
        return after, Report(descent.for_plant(gain), (step - state.step) * descent.queries_per_step, status, progress)

    @property
    def _sigma_follows_costs(self) -> bool:
        return self.sigma is None and self._is_one_point

    def _follow_costs(self, state: _State) -> _State:
        """At the end of an epoch, adapt to the costs just seen. Past queries cannot bias an estimate."""
        sums, setting, survey = state.iterate.cost_sums, state.setting, state.setting.survey
        if sums is None:
            return state
        if survey is not None:
            setting = setting._replace(survey=survey._replace(constant=survey.constant + sums[1] / EPOCH))
        if survey is not None and self._sigma_follows_costs:
            level = jnp.maximum(sums[0] / EPOCH, jnp.finfo(sums[0].dtype).eps ** 2 * survey.level)
            setting = setting._replace(sigma=self._default_sigma(survey._replace(level=level)))
        iterate = state.iterate._replace(cost_sums=jax.tree.map(jnp.zeros_like, sums))
        return select(state.step % EPOCH == 0, state._replace(setting=setting, iterate=iterate), state)

    def _finish(self, memory: _Memory, state: _State, stage: Stage) -> tuple[_Memory, Conclusion]:
        setting, evidence, survey = state.setting, state.evidence, state.setting.survey
        descent = Descent(self, setting, stage)
        gain = descent.answer(state.iterate)
        memory = _Memory(
            descent.for_plant(gain) if self.warm_start else memory.first_gain, state.pilot_spread, memory.trail
        )
        if evidence is None:
            return memory, Conclusion(error=jnp.full_like(gain, jnp.nan))
        if isinstance(evidence, accuracy.Path):
            distance = accuracy.distance_by_path(gain, evidence)
        else:
            assert survey is not None
            distance = accuracy.distance_by_gradients(gain, gain - setting.anchor, evidence, survey)
        error, trail = accuracy.whole_error(distance, memory.trail, stage.depth, stage.problem)
        error = jnp.maximum(error, jnp.finfo(gain.dtype).eps * jnp.abs(gain))
        missed: Any = False
        if self._tolerance is not None and survey is not None:
            missed = (stage.h == 0) & ~accuracy.is_accurate(gain, error, self._tolerance, survey, stage.problem)
        return memory._replace(trail=trail), Conclusion(status=first_fault((missed, Status.INACCURATE)), error=error)


def _overflow(gain: Array, cost_sums: tuple[Array, Array] | None, problem: Description) -> Array:
    if problem.exact or cost_sums is None:
        return first_fault((~all_finite(gain), Status.DIVERGED))
    # Only plain Python ends an episode early; elsewhere an infinite cost is an overflow.
    ended_early = problem.on_host & (cost_sums[0] == jnp.inf)
    return first_fault((ended_early, Status.ENDED_EARLY), (~all_finite(gain, cost_sums[0]), Status.NON_FINITE_COST))
