"""The inner loop of Algorithm 1: draw, query, estimate the gradient, step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._methods.common import optimizers
from rhpg_jax._methods.common.quadratic import uncentred
from rhpg_jax._methods.rhpg.baseline import Baseline
from rhpg_jax._methods.rhpg.error_bar import Gradients
from rhpg_jax._methods.rhpg.scales import Survey
from rhpg_jax._methods.rhpg.step_rules import StepRule
from rhpg_jax._protocols.loops import Recursion
from rhpg_jax._protocols.method import Stage

Query = Callable[..., tuple[Array, Array]]


class Iterate(NamedTuple):
    """What changes at every step."""

    drift: Array  # (m, n) the gain minus its anchor, small enough for the smallest step to register
    optimizer_state: Any
    baseline: Baseline | None
    cost_sums: tuple[Array, Array] | None  # over this epoch, of |cost| and of cost, as the estimator saw them
    gradients: Gradients | None  # over this block


class Setting(NamedTuple):
    """What stays the same for a block of steps."""

    anchor: Array  # (m, n)
    steps: Array  # of the whole stage
    sigma: Array
    rule: StepRule | None  # in place of an optimizer
    survey: Survey | None


class _Sample(NamedTuple):
    gradient: Array  # (m, n)
    cost: Array
    seen: tuple[Array, Array]  # for `Iterate.cost_sums`
    baseline_correction: Any


class Descent:
    """The steps of a `GradientMethod`. The first three functions are the algorithm; the rest are its options."""

    def __init__(self, method: Any, setting: Setting, stage: Stage) -> None:
        self.method, self.setting, self.stage = method, setting, stage
        self.queries_per_step = 0  # known once `sample` has been traced

    def draw(self, step: Array, member: Array) -> tuple[Any, Array]:
        """An episode, which fixes x0, and the noise for the exploration."""
        noise, (n, m, dtype) = self.stage.stream.at(step, member), self.stage.problem[:3]
        return self.stage.oracle.draw(noise), noise.normal(self.method.noise_shape(m, n), dtype, skip=n)

    def sample(self, iterate: Iterate, drawn: tuple[Any, Array]) -> _Sample:
        """One estimate of the gradient, from queries of the stage's cost."""
        episode, noise = drawn
        answers: list[tuple[Array, Array, Array]] = []

        def query(gain: Array, offset: Any = 0.0) -> tuple[Array, Array]:
            x0, cost = self._play(episode, gain, offset, len(answers))
            answers.append((x0, cost, self._beyond_expected(iterate, x0, cost)))
            return x0, answers[-1][2]

        gradient = self.method.estimate(query, self.setting.anchor + iterate.drift, noise, self.setting.sigma)
        return self._summarize(iterate, gradient, answers)

    def update(self, step: Array, iterate: Iterate, mean: _Sample) -> Iterate:
        """K <- K - alpha_i gradient, or what an optimizer makes of it."""
        if self.setting.rule is not None:
            change, state = self.setting.rule.update(mean.gradient, step), None
        else:
            gain, extra = self.setting.anchor + iterate.drift, {"stage": self.stage.h, "value": mean.cost}
            change, state = optimizers.update(
                self.method.optimizer, mean.gradient, iterate.optimizer_state, gain, **extra
            )
        drift = iterate.drift + self.method.step_scale.astype(change.dtype) * change
        return self._take_note(step, iterate, mean)._replace(drift=drift, optimizer_state=state)

    def recursion(self) -> Recursion[Iterate]:
        return Recursion(self.unfinished, self.draw, self.sample, self.update, self.method.batch)

    def unfinished(self, step: Array, iterate: Iterate) -> Array:
        stop = self.stage.stop
        return step < self.setting.steps if stop is None else (step < self.setting.steps) & ~stop(self.answer(iterate))

    def answer(self, iterate: Iterate) -> Array:
        """(m, n) the gain to use, about the survey's centre if there is one."""
        return optimizers.answer(iterate.optimizer_state, self.setting.anchor + iterate.drift)

    def for_plant(self, gain: Array) -> Array:
        survey = self.setting.survey
        return gain if survey is None else uncentred(gain, survey.centre, self.stage.problem)

    def _play(self, episode: Any, gain: Array, offset: Any, attempt: int) -> tuple[Array, Array]:
        problem, survey = self.stage.problem, self.setting.survey
        offset = jnp.broadcast_to(jnp.asarray(offset, problem.dtype), (problem.m,))
        x0, cost = self.stage.oracle.play(episode, self.for_plant(jnp.asarray(gain, problem.dtype)), offset, attempt)
        return x0 - survey.centre if survey is not None and problem.affine else x0, cost

    def _beyond_expected(self, iterate: Iterate, x0: Array, cost: Array) -> Array:
        """What past queries predict says nothing of the gradient, and would only add noise."""
        if self.setting.survey is not None and self.stage.problem.affine:
            cost -= self.setting.survey.constant
        return cost if iterate.baseline is None else cost - iterate.baseline.predict(x0)

    def _summarize(self, iterate: Iterate, gradient: Array, answers: list[tuple[Array, Array, Array]]) -> _Sample:
        shape = iterate.drift.shape
        if jnp.shape(gradient) != shape or not answers:
            raise ValueError(f"estimate must call query and return shape {shape}, not {jnp.shape(gradient)}.")
        self.queries_per_step = len(answers) * self.method.batch
        x0, cost, residual = answers[0]
        # Every answer enters the sums, so every query that is counted is played, whether the estimator uses it or not.
        seen = jnp.stack([answer[2] for answer in answers])
        correction = iterate.baseline and iterate.baseline.correction(x0, residual)
        return _Sample(jnp.asarray(gradient, cost.dtype), cost, (jnp.abs(seen).mean(), seen.mean()), correction)

    def _take_note(self, step: Array, iterate: Iterate, mean: _Sample) -> Iterate:
        sums, gradients, survey = iterate.cost_sums, iterate.gradients, self.setting.survey
        if gradients is not None and survey is not None:
            share = (step + 1).astype(mean.cost.dtype) * (1 / self.setting.steps.astype(mean.cost.dtype))
            weight = share ** self.method._recency(self.stage.problem)
            gradients = gradients.add(weight, mean.gradient, iterate.drift, survey)
        return iterate._replace(
            baseline=iterate.baseline and iterate.baseline.corrected(*mean.baseline_correction),
            cost_sums=sums and (sums[0] + mean.seen[0], sums[1] + mean.seen[1]),
            gradients=gradients,
        )
