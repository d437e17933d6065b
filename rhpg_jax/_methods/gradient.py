"""Stochastic gradient descent on one stage: the inner loop that all gradient estimators share."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from rhpg_jax._core import checks
from rhpg_jax._core.fusion import computed_once
from rhpg_jax._core.linalg import all_finite, diagonal, every
from rhpg_jax._core.pytree import as_pytree, select
from rhpg_jax._core.status import Status, first_fault
from rhpg_jax._methods.base import PERTURBATIONS, Conclusion, Method, Report, Sizes, Stage
from rhpg_jax._methods.baseline import Baseline
from rhpg_jax._methods.pilot import MAX_INPUTS, Survey, pilot_design, run_pilot
from rhpg_jax._methods.quadratic import first_spread, is_degenerate
from rhpg_jax._methods.settings import all_positive, check_sigma_fits, checked_sigma
from rhpg_jax._methods.step_rules import StepRule, newton_rule, one_point_sigma

Query = Callable[..., tuple[Array, Array]]

# A default sigma follows the costs of this many steps. Blocks divide it, so they do not affect results.
EPOCH = 128
_MAX_BATCH = 2**20


class _Iterate(NamedTuple):
    """What changes at every step."""

    drift: Array  # (m, n) the gain minus its anchor, small enough for the smallest step to register
    optimizer_state: Any
    baseline: Baseline | None
    cost_sum: Array | None  # of |cost - baseline| in this epoch, if sigma follows it


class _Memory(NamedTuple):
    first_gain: Array  # (m, n)
    pilot_spread: Array | None  # (m, m)


class _State(NamedTuple):
    anchor: Array  # (m, n)
    step: Array
    iterate: _Iterate
    sigma: Array
    rule: StepRule | None
    survey: Survey | None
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
    _sigma_follows_costs: ClassVar[bool] = True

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
    ) -> None:
        self.steps = checks.counts("steps", steps, max_ndim=1)
        self.sigma = checked_sigma(sigma)
        self.step_scale = checks.positive("step_scale", step_scale)
        self.batch = checks.static_count("batch", batch)
        if self.batch > _MAX_BATCH:
            raise ValueError(f"batch must be at most {_MAX_BATCH:,}, but it is {batch:,}.")
        self.baseline = bool(baseline)
        self.warm_start = bool(warm_start)
        self.initial_gain = None if initial_gain is None else checks.real_array("initial_gain", initial_gain)
        self.optimizer: Any = None
        if isinstance(optimizer, optax.GradientTransformation):
            self.optimizer = type(optimizer)(*map(as_pytree, optimizer))
        elif optimizer is not None:
            raise TypeError(f"optimizer must be an optax optimizer such as optax.sgd(0.01), not {optimizer!r:.60}.")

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

    def _default_rule(self, survey: Survey, sigma: Array, sizes: Sizes) -> StepRule:
        return newton_rule(survey, sigma, self.batch, self.baseline)

    @property
    def _needs_pilot(self) -> bool:
        return self.sigma is None or self.optimizer is None or self.baseline

    def _check(self, sizes: Sizes, horizon: int | None) -> None:
        m, n = sizes.m, sizes.n
        if horizon is None:
            raise ValueError(f"{type(self).__name__} needs horizon=; only LeastSquares can choose its own.")
        if self.steps.shape not in [(), (horizon,)]:
            raise ValueError(f"steps has shape {self.steps.shape}, but it must be a number or {(horizon,)}.")
        check_sigma_fits(self.sigma, sizes)
        gain = self.initial_gain
        if gain is not None and gain.shape != (m, n) and not (gain.ndim < 2 and gain.size == m * n == max(m, n)):
            raise ValueError(f"initial_gain has shape {gain.shape}, but a gain has shape {(m, n)}.")
        if self._needs_pilot and m > MAX_INPUTS:
            raise ValueError(
                f"Pilot queries handle at most {MAX_INPUTS} inputs, but the problem has {m}: give both the "
                "exploration and the optimizer, and no baseline."
            )

    def _fault(self) -> Array:
        return first_fault((~all_positive(self.steps, self.sigma, self.step_scale), Status.BAD_SETTINGS))

    def _working_size(self, sizes: Sizes, block: int) -> int:
        design = pilot_design(sizes)
        pilot = 4 * design.queries * (design.terms + sizes.n) if self._needs_pilot else 0
        draws = block * self.batch * (sizes.n + math.prod(self.noise_shape(sizes.m, sizes.n)))
        return max(pilot, draws + 4 * sizes.n * (sizes.n + self.batch * sizes.m))

    def _init(self, sizes: Sizes) -> _Memory:
        shape = (sizes.m, sizes.n)
        gain = np.zeros(shape) if self.initial_gain is None else self.initial_gain.reshape(shape)
        return _Memory(jnp.asarray(gain, sizes.dtype), first_spread(sizes) if self._needs_pilot else None)

    def _begin(self, memory: _Memory, stage: Stage) -> tuple[_State, Report]:
        sizes, (gain, spread) = stage.sizes, memory
        survey: Any = None
        queries = status = jnp.int32(0)
        if spread is not None:
            survey, spread, queries = run_pilot(stage, gain, spread)
            status = first_fault(
                (is_degenerate(survey.moment), Status.DEGENERATE_X0),
                (~all_finite(*survey), Status.NON_FINITE_COST),
                (~every(diagonal(survey.curvature) > 0), Status.NOT_QUADRATIC),
            )
        sigma = self._default_sigma(survey) if self.sigma is None else self.sigma.astype(sizes.dtype)
        iterate = _Iterate(
            drift=jnp.zeros_like(gain),
            optimizer_state=None if self.optimizer is None else self.optimizer.init(gain),
            baseline=Baseline.zero(survey.moment) if self.baseline else None,
            cost_sum=jnp.zeros((), sizes.dtype) if self.sigma is None and self._sigma_follows_costs else None,
        )
        rule = self._default_rule(survey, sigma, sizes) if self.optimizer is None else None
        state = _State(gain, jnp.int32(0), iterate, sigma, rule, survey, spread)
        return state, Report(gain, queries, status, jnp.zeros(()))

    def _conclude(self, memory: _Memory, state: _State, stage: Stage) -> tuple[_Memory, Conclusion]:
        return _Memory(state.anchor if self.warm_start else memory.first_gain, state.pilot_spread), Conclusion()

    def _draw(self, state: _State, stage: Stage, row: Array) -> tuple[Any, Array]:
        sizes = stage.sizes
        size = math.prod(self.noise_shape(sizes.m, sizes.n))  # flat, as that vectorises better

        def draw(member: Array) -> tuple[Any, Array]:
            noise = stage.noise.at(state.step + (row + 1) % stage.block, member)  # see `_advance`
            if size == sizes.n == 1:
                return stage.oracle.draw(noise), noise.spare_normal(sizes.dtype)
            return stage.oracle.draw(noise), noise.channel(PERTURBATIONS).normal((size,), sizes.dtype)

        return computed_once(jax.vmap(draw)(jnp.arange(self.batch)))

    def _advance(self, state: _State, stage: Stage, draws: Any) -> tuple[_State, Report]:
        sizes = stage.sizes
        steps = self.steps if self.steps.ndim == 0 else self.steps[stage.h]
        queries_per_estimate = []

        def unfinished(step: Array, drift: Array) -> Array:
            return step < steps if stage.stop is None else (step < steps) & ~stage.stop(state.anchor + drift)

        def take_step(carry: Any, upcoming: Any) -> tuple[Any, None]:
            iterate, row, taken, drawn = carry
            moved, queries = self._step(state, iterate, state.step + row, drawn, stage)
            queries_per_estimate.append(queries)
            live = unfinished(state.step + row, iterate.drift)
            moved = moved._replace(drift=jnp.where(live, moved.drift, iterate.drift))
            return (moved, row + 1, taken + live.astype(jnp.int32), upcoming), None

        # Each step's noise is fetched one step early: XLA cannot vectorise a kernel that slices its own input.
        start = (state.iterate, jnp.int32(0), jnp.int32(0), jax.tree.map(lambda leaf: leaf[-1], draws))
        (iterate, _, taken, _), _ = lax.scan(take_step, start, draws, unroll=stage.unroll)
        if stage.stop is None:  # spares the loop its ninth kernel, from which on XLA's CPU runtime is slower
            taken = jnp.minimum(stage.block, steps - state.step)
        step = state.step + taken
        queries = taken * (self.batch * queries_per_estimate[0])
        progress = jnp.where(unfinished(step, iterate.drift), jnp.minimum(step / steps, 1 - 1e-6), 1)
        gain = state.anchor + iterate.drift
        finite = all_finite(gain)
        gain = jnp.where(finite, gain, state.anchor)
        # What rounding kept out of the new anchor stays in the drift: compensated summation.
        iterate = iterate._replace(drift=iterate.drift - (gain - state.anchor))
        status = first_fault((~finite, Status.DIVERGED if sizes.exact else Status.NON_FINITE_COST))
        state = self._follow_costs(state._replace(anchor=gain, step=step, iterate=iterate))
        return state, Report(gain, queries, status, progress)

    def _step(self, state: _State, iterate: _Iterate, step: Array, draws: Any, stage: Stage) -> tuple[_Iterate, int]:
        """One update, and the number of queries in each of its estimates."""
        sizes, gain = stage.sizes, state.anchor + iterate.drift

        def estimate(episode: Any, noise: Array) -> tuple[Array, Array, list[Array]]:
            answers: list[tuple[Array, Array]] = []

            def query(gain: Array, offset: Any = 0.0) -> tuple[Array, Array]:
                offset = jnp.broadcast_to(jnp.asarray(offset, sizes.dtype), (sizes.m,))
                x0, cost = stage.oracle.play(episode, gain, offset, len(answers))
                if gain.size > 1:
                    cost = computed_once(cost)  # in a vectorised kernel, not in the scalar loop over the gain
                answers.append((x0, cost if iterate.baseline is None else cost - iterate.baseline.predict(x0)))
                return answers[-1]

            gradient = self.estimate(query, gain, noise.reshape(self.noise_shape(sizes.m, sizes.n)), state.sigma)
            if jnp.shape(gradient) != gain.shape or not answers:
                raise ValueError(f"estimate must call query and return shape {gain.shape}, not {jnp.shape(gradient)}.")
            return gradient, answers[0][0], [cost for _, cost in answers]

        gradients, x0, all_costs = jax.vmap(estimate)(*draws)
        gradient, costs = gradients.mean(axis=0), all_costs[0]
        optimizer_state = None
        if state.rule is None:
            update, optimizer_state = optax.with_extra_args_support(self.optimizer).update(
                gradient, iterate.optimizer_state, gain, stage=stage.h, value=costs.mean()
            )
            optimizer_state = jax.tree.map(
                lambda new, old: new.astype(old.dtype), optimizer_state, iterate.optimizer_state
            )
        else:
            update = state.rule.update(gradient, step)
        moved = iterate._replace(
            drift=iterate.drift + self.step_scale.astype(sizes.dtype) * update.astype(sizes.dtype),
            optimizer_state=optimizer_state,
            baseline=None if iterate.baseline is None else iterate.baseline.learn(x0, costs),
            cost_sum=None if iterate.cost_sum is None else iterate.cost_sum + jnp.abs(costs).mean(),
        )
        return moved, len(all_costs)

    def _follow_costs(self, state: _State) -> _State:
        """At the end of an epoch, set sigma for the costs just seen. Past queries cannot bias an estimate."""
        cost_sum, survey = state.iterate.cost_sum, state.survey
        if cost_sum is None or survey is None:
            return state
        level = jnp.maximum(cost_sum / EPOCH, jnp.finfo(cost_sum.dtype).eps ** 2 * survey.level)
        renewed = state._replace(
            sigma=self._default_sigma(survey._replace(level=level)),
            iterate=state.iterate._replace(cost_sum=jnp.zeros_like(cost_sum)),
        )
        return select(state.step % EPOCH == 0, renewed, state)
