"""What happens around each step of Algorithm 1 if an option asks for it. As printed, all of this does nothing.

A cost may lose a baseline and a constant, x0 may be counted from its centre, and sums are kept for the error bar and
for the default sigma. All of it rests on past queries only, so it cannot bias an estimate.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rhpg_jax._core.types import PyTree
from rhpg_jax._methods.common.quadratic import uncentred
from rhpg_jax._methods.rhpg.baseline import Baseline
from rhpg_jax._methods.rhpg.error_bar import GradientSums
from rhpg_jax._methods.rhpg.scales import Scales
from rhpg_jax._protocols.method import Stage


class Query(Protocol):
    def __call__(self, gain: Array, offset: ArrayLike = 0.0) -> tuple[Array, Array]:
        """Play u0 = -gain @ x0 + offset and then the frozen gains. Returns x0 (n,) and the cost."""


class CostSums(NamedTuple):
    """Of the costs as the estimator saw them."""

    absolute: Array
    signed: Array


class Notes(NamedTuple):
    """What the options carry from step to step."""

    baseline: Baseline | None
    cost_sums: CostSums | None  # over this epoch
    gradient_sums: GradientSums | None  # over this block


class Observed(NamedTuple):
    """What the queries of one estimate tell besides the gradient."""

    cost: Array  # of the first query, with nothing taken off
    cost_sums: CostSums
    baseline_correction: tuple[Array, Array] | None


class Answer(NamedTuple):
    x0: Array
    cost: Array
    residual: Array  # the cost less what past queries predict, which says nothing of the gradient and only adds noise


class EpisodeQuery:
    """The `Query` of one estimate. All its calls share an x0, and it keeps their answers."""

    def __init__(self, options: "Options", episode: PyTree, baseline: Baseline | None) -> None:
        self.options, self.episode, self.baseline = options, episode, baseline
        self.answers: list[Answer] = []

    def __call__(self, gain: Array, offset: ArrayLike = 0.0) -> tuple[Array, Array]:
        stage, scales = self.options.stage, self.options.scales
        gain = self.options.for_plant(jnp.asarray(gain, stage.problem.dtype))
        offset = jnp.broadcast_to(jnp.asarray(offset, stage.problem.dtype), (stage.problem.m,))
        x0, cost = stage.oracle.play(self.episode, gain, offset, len(self.answers))
        residual = cost
        if scales is not None and stage.problem.affine:
            x0, residual = x0 - scales.centre, cost - scales.constant
        if self.baseline is not None:
            residual -= self.baseline.predict(x0)
        self.answers.append(Answer(x0, cost, residual))
        return x0, residual


class Options:
    """For one block of steps. A stage has `steps` in all, and the error bar weighs step i by i^`recency`."""

    def __init__(self, stage: Stage, scales: Scales | None, steps: Array, recency: int) -> None:
        self.stage, self.scales, self.steps, self.recency = stage, scales, steps, recency
        self.queries_per_estimate = 0  # known once an estimate has been traced

    def for_plant(self, gain: Array) -> Array:
        """The gain on x0 that does what `gain` does on x0 counted from its centre."""
        return gain if self.scales is None else uncentred(gain, self.scales.centre, self.stage.problem)

    def query(self, episode: PyTree, notes: Notes) -> EpisodeQuery:
        return EpisodeQuery(self, episode, notes.baseline)

    def observe(self, query: EpisodeQuery, gradient: Array) -> tuple[Array, Observed]:
        """Check an estimator's gradient, and count and sum up its queries."""
        shape = self.stage.problem.m, self.stage.problem.n
        if jnp.shape(gradient) != shape or not query.answers:
            raise ValueError(f"estimate must call query and return shape {shape}, not {jnp.shape(gradient)}.")
        self.queries_per_estimate = len(query.answers)
        # Every answer enters the sums, so every query that is counted is played, whether the estimator uses it or not.
        residuals = jnp.stack([answer.residual for answer in query.answers])
        sums = CostSums(jnp.abs(residuals).mean(), residuals.mean())
        first = query.answers[0]
        correction = None if query.baseline is None else query.baseline.correction(first.x0, first.residual)
        return jnp.asarray(gradient, first.cost.dtype), Observed(first.cost, sums, correction)

    def take_notes(self, i: Array, notes: Notes, drift: Array, gradient: Array, observed: Observed) -> Notes:
        """After step i, whose gradient was estimated at `drift`."""
        baseline, cost_sums, gradient_sums = notes
        if baseline is not None and observed.baseline_correction is not None:
            baseline = baseline.corrected(*observed.baseline_correction)
        if cost_sums is not None:
            added = observed.cost_sums
            cost_sums = CostSums(cost_sums.absolute + added.absolute, cost_sums.signed + added.signed)
        if gradient_sums is not None and self.scales is not None:
            share_done = (i + 1).astype(drift.dtype) * (1 / self.steps.astype(drift.dtype))
            gradient_sums = gradient_sums.add(share_done**self.recency, gradient, drift, self.scales)
        return Notes(baseline, cost_sums, gradient_sums)
