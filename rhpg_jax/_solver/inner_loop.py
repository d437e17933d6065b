"""The inner loop: step every run until its stage is done, with pauses for snapshots and progress reports."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from rhpg_jax._core.counter import Counter
from rhpg_jax._core.types import PyTree
from rhpg_jax._kernel.loops import AroundKernel, InsideKernel
from rhpg_jax._protocols.loops import Loops
from rhpg_jax._protocols.result import History
from rhpg_jax._solver.lanes import advance_until_done, over_runs
from rhpg_jax._solver.program import Program
from rhpg_jax._solver.progress import report

Settings = TypeVar("Settings")

_REPORTS = 16  # of progress, in each stage


class Tally(NamedTuple):
    """What a run has to show so far. It freezes when the run fails or ends."""

    gain: Array  # (m, n)
    status: Array
    queries: Counter
    simulated_steps: Array

    def charge(self, queries: ArrayLike, steps: ArrayLike) -> "Tally":
        return self._replace(
            queries=self.queries.add(jnp.asarray(queries)), simulated_steps=self.simulated_steps + steps
        )


class Learner(NamedTuple):
    """A run within one stage."""

    state: PyTree  # the method's
    tally: Tally
    progress: Array  # the share of the stage that is done


def step_until_done(
    step: Callable[[Loops, Learner, Settings], Learner],
    learners: Learner,
    settings: Settings,
    loops: Loops,
    program: Program,
) -> tuple[Learner, History]:
    """The learners at the end of the stage, and their snapshots (runs, snapshots, ...).

    `step` is for one run. `learners` and `settings` have a leading axis over runs.
    """
    lanes, snapshots, reports_progress = program.layout.lanes, program.history, program.progress

    def reach(share: ArrayLike, learners: Learner) -> Learner:
        def busy(learner: Learner) -> Array:
            return (learner.progress < share) & (learner.tally.status == 0)

        def plain() -> Learner:
            return advance_until_done(functools.partial(step, loops), busy, learners, settings, lanes)

        if not isinstance(loops, AroundKernel) or loops.fuses_maps:
            return plain()
        kernel, inside = loops.kernel, InsideKernel(loops.block, 1)

        def fused(learner: Learner, setting: Settings) -> Learner:
            return kernel.while_loop(busy, lambda learner: step(inside, learner, setting), learner)

        return loops.either(lambda: over_runs(fused)(learners, settings), plain)

    def reach_and_record(before: Learner, share: ArrayLike) -> tuple[Learner, History]:
        after = reach(share, before)
        if reports_progress:
            jax.debug.callback(report, (after.tally.queries.low - before.tally.queries.low).astype(float).sum())
        return after, History(after.tally.gain, after.tally.queries.total())

    pauses = snapshots or (_REPORTS if reports_progress else 0)
    if not pauses:
        return reach(1, learners), snapshots_of(learners.tally, 0)
    shares = np.arange(1, pauses + 1, dtype=learners.progress.dtype) / pauses
    learners, history = lax.scan(reach_and_record, learners, shares)
    return learners, jax.tree.map(lambda leaf: leaf[:snapshots].swapaxes(0, 1), history)


def snapshots_of(tallies: Tally, count: int) -> History:
    """(runs, count, ...) the runs as they are now, `count` times over."""
    now = History(tallies.gain, tallies.queries.total())
    return jax.tree.map(lambda leaf: jnp.repeat(leaf[:, None], count, axis=1), now)
