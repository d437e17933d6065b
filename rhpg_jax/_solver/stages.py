"""The outer loop of Algorithm 1: one `lax.scan` over stages, for every method and problem.

Each piece of a stage is written for one run. `vmap` goes around the pieces rather than around the scan,
so that the loops can see which runs are still busy.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpg_jax._core.counter import Counter
from rhpg_jax._core.linalg import take
from rhpg_jax._core.noise import Noise
from rhpg_jax._core.pytree import select
from rhpg_jax._core.status import Status, first_fault
from rhpg_jax._methods.base import Method, Oracle, Report, Stage
from rhpg_jax._problems.base import Problem, Tail
from rhpg_jax._solver.lanes import advance_until_done
from rhpg_jax._solver.layout import Layout, sizes_of
from rhpg_jax._solver.result import History, Result


class Job(NamedTuple):
    """The traced settings of one run."""

    key: Any  # (2,) the words of a Threefry key
    method: Method
    horizon: Any
    stop: Any  # None, or a `Partial` (depth, gain) -> bool with which a study ends a stage early


class Program(NamedTuple):
    """The static settings of all runs."""

    stages: int  # the longest horizon, or the most stages that an open horizon may take
    open_horizon: bool
    history: int  # snapshots in each stage
    layout: Layout


class _Tally(NamedTuple):
    """What a run has to show so far. It freezes when the run fails or ends."""

    gain: Array  # (m, n)
    status: Array
    queries: Counter
    simulated_steps: Array

    def charge(self, queries: Any, steps: Any) -> "_Tally":
        return self._replace(
            queries=self.queries.add(jnp.asarray(queries)), simulated_steps=self.simulated_steps + steps
        )


class _Learner(NamedTuple):
    """A run within one stage."""

    state: Any  # the method's
    tally: _Tally
    progress: Array
    snapshots: History


class _Run(NamedTuple):
    """A run between stages."""

    memory: Any  # the method's
    tally: _Tally
    gains: Array  # (stages, m, n) in the order they were learnt
    repeats: Array  # (stages,)
    used: Array  # stages that the run took part in; counting `repeats` instead would take more kernels
    summary: Any  # the problem's
    error: Array | None
    active: Array
    capped: Array


def learn(problem: Problem, jobs: Job, indices: Array, program: Program) -> Result:
    """Run the jobs side by side. They have a leading axis over runs, and `indices` numbers the runs."""
    loop = _Loop(problem, program)

    def streams(number: Any) -> Noise:
        """Each run's noise: stream 0 for the audit, then one for each stage."""
        return jax.vmap(lambda key, index: Noise.start(*key).at(index, number).branch())(jobs.key, indices)

    def learn_stage(runs: _Run, depth: Array) -> tuple[_Run, History]:
        noises = streams(depth + 1)
        begun = jax.vmap(functools.partial(loop.begin, depth))(runs, jobs, noises)
        learners = advance_until_done(
            functools.partial(loop.advance, depth),
            lambda learner: (learner.progress < 1) & (learner.tally.status == 0),
            begun,
            (runs, jobs, noises),
            program.layout.lanes,
        )
        runs, gain, repeats = jax.vmap(functools.partial(loop.conclude, depth))(runs, learners, jobs, noises)
        # Under `vmap` this would be a scatter, which takes several kernels.
        put = functools.partial(lax.dynamic_update_index_in_dim, index=depth, axis=1, allow_negative_indices=False)
        return runs._replace(gains=put(runs.gains, gain), repeats=put(runs.repeats, repeats)), learners.snapshots

    def skip_stage(runs: _Run, depth: Array) -> tuple[_Run, History]:
        return runs, jax.vmap(loop.snapshot)(runs.tally)

    def scan_step(carry: tuple[_Run, Array], _: None) -> tuple[tuple[_Run, Array], History | None]:
        runs, depth = carry
        runs, snapshots = lax.cond(runs.active.any(), learn_stage, skip_stage, runs, depth)
        return (runs, depth + 1), snapshots if program.history else None

    (runs, _), history = lax.scan(scan_step, (jax.vmap(loop.start)(jobs), jnp.int32(0)), length=program.stages)
    # Skipped as a whole if every run has failed, so that a Python simulator is left in peace.
    runs = lax.cond((runs.tally.status == 0).any(), jax.vmap(loop.audit), lambda runs, _: runs, runs, streams(0))
    return jax.vmap(loop.result, (0, 1))(runs, history)


class _Loop:
    """The pieces of the outer loop, each for one run unless it says otherwise."""

    def __init__(self, problem: Problem, program: Program) -> None:
        self.problem, self.program, self.sizes = problem, program, sizes_of(problem)

    def start(self, job: Job) -> _Run:
        m, n, dtype = self.sizes.m, self.sizes.n, self.sizes.dtype
        fault = self.problem._fault()
        status = jnp.where(fault != 0, fault, job.method._fault())
        no_queries = Counter(jnp.uint32(0), jnp.uint32(0))
        return _Run(
            job.method._init(self.sizes),
            _Tally(jnp.zeros((m, n), dtype), status, no_queries, jnp.zeros((), dtype)),
            gains=jnp.zeros((self.program.stages, m, n), dtype),
            repeats=jnp.zeros(self.program.stages, dtype),
            used=jnp.int32(0),
            summary=self.problem._terminal_summary(),
            error=jnp.full((m, n), jnp.nan, dtype) if job.method._gives_error else None,
            active=status == 0,
            capped=jnp.array(False),
        )

    def begin(self, depth: Array, run: _Run, job: Job, noise: Noise) -> _Learner:
        stage = self._stage(depth, run, job, noise)
        fresh = _Learner(None, run.tally, jnp.zeros((), self.sizes.dtype), self.snapshot(run.tally))
        begun = self._absorb(fresh, *job.method._begin(run.memory, stage), stage)
        idle = begun._replace(progress=jnp.ones_like(fresh.progress), snapshots=fresh.snapshots)
        return select(run.active, begun, idle)

    def advance(self, depth: Array, learners: _Learner, settings: tuple[_Run, Job, Noise]) -> _Learner:
        """One block for many runs. Drawing it steps first and runs second spares a transposition."""

        def draw(row: Array, learner: _Learner, run: _Run, job: Job, noise: Noise) -> Any:
            return job.method._draw(learner.state, self._stage(depth, run, job, noise), row)

        def advance(draws: Any, learner: _Learner, run: _Run, job: Job, noise: Noise) -> _Learner:
            stage = self._stage(depth, run, job, noise)
            return self._absorb(learner, *job.method._advance(learner.state, stage, draws), stage)

        block = jnp.arange(self.program.layout.block, dtype=jnp.int32)
        draws = jax.vmap(lambda row: jax.vmap(functools.partial(draw, row))(learners, *settings))(block)
        return jax.vmap(advance, (1, 0, 0, 0, 0))(draws, learners, *settings)

    def conclude(self, depth: Array, run: _Run, learner: _Learner, job: Job, noise: Noise) -> tuple[_Run, Array, Array]:
        """The run, and the gain and repeats to add to its tail. An inactive run adds zeros, and its memory is void."""
        stage, tally = self._stage(depth, run, job, noise), select(run.active, learner.tally, run.tally)
        memory, conclusion = job.method._conclude(run.memory, learner.state, stage)
        concluded = tally.charge(conclusion.queries, conclusion.simulated_steps)._replace(status=conclusion.status)
        tally = select(run.active & (tally.status == 0), concluded, tally)
        going = run.active & (tally.status == 0)
        gain = jnp.where(run.active, tally.gain, 0)
        repeats = jnp.where(going, conclusion.repeats, run.active).astype(self.sizes.dtype)
        after = run._replace(
            memory=memory,
            tally=tally,
            used=run.used + run.active.astype(jnp.int32),
            summary=self._extend(self._tail(depth, run), gain, repeats).summary,
            error=select(run.active, conclusion.error, run.error),
            active=going & (stage.h > 0) & ~jnp.asarray(conclusion.last),
            capped=run.capped if stage.stop is None else run.capped | (run.active & ~stage.stop(tally.gain)),
        )
        return after, gain, repeats

    def audit(self, run: _Run, noise: Noise) -> _Run:
        """No run is OK unless its gain stabilises the plant."""
        verdict, queries = self.problem._audit(run.tally.gain, noise)
        audited = run.tally.charge(queries, float(queries * self.sizes.max_steps))
        audited = audited._replace(status=first_fault((run.capped, Status.CAPPED), (verdict != 0, verdict)))
        return run._replace(tally=select(run.tally.status == 0, audited, run.tally))

    def result(self, run: _Run, history: History | None) -> Result:
        tally, stages = run.tally, jnp.arange(self.program.stages)
        order = jnp.where(stages < run.used, run.used - 1 - stages, stages)
        history = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), history)
        gains, repeats = take(run.gains, order), take(run.repeats, order)
        return Result(gains, repeats, tally.status, tally.queries, tally.simulated_steps, run.error, history)

    def snapshot(self, tally: _Tally) -> History:
        """The run as it is now, once for each snapshot of a stage."""
        now = History(tally.gain, tally.queries.total())
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (self.program.history, *leaf.shape)), now)

    def _absorb(self, learner: _Learner, state: Any, report: Report, stage: Stage) -> _Learner:
        dtype, count = self.sizes.dtype, self.program.history
        tally = learner.tally.charge(report.queries, report.queries.astype(dtype) * stage.oracle.steps)
        tally, snapshots = tally._replace(gain=report.gain, status=report.status), learner.snapshots
        if count:  # a snapshot follows the run until its share of the stage is done
            shares = np.arange(1, count + 1, dtype=dtype) / count
            snapshots = jax.vmap(select)(shares > learner.progress, self.snapshot(tally), snapshots)
        return _Learner(state, tally, report.progress.astype(dtype), snapshots)

    def _tail(self, depth: Array, run: _Run) -> Tail:
        return Tail(run.gains, run.repeats if self.program.open_horizon else None, depth, run.summary)

    def _extend(self, tail: Tail, gain: Array, repeats: Array) -> Tail:
        newest = jnp.arange(self.program.stages) == tail.depth
        held = None if tail.repeats is None else jnp.where(newest, repeats, tail.repeats)
        summary = self.problem._extend_summary(tail.summary, gain, None if held is None else repeats)
        return Tail(jnp.where(newest[:, None, None], gain[None], tail.gains), held, tail.depth + 1, summary)

    def _oracle(self, tail: Tail) -> Oracle:
        return Oracle(
            draw=self.problem._draw,
            play=functools.partial(self.problem._play, tail),
            steps=jnp.minimum(1 + tail.steps().astype(self.sizes.dtype), float(self.sizes.max_steps)),
            ahead=lambda gain, repeats: self._oracle(self._extend(tail, gain, repeats)),
        )

    def _stage(self, depth: Array, run: _Run, job: Job, noise: Noise) -> Stage:
        return Stage(
            self.sizes,
            self._oracle(self._tail(depth, run)),
            noise,
            depth,
            h=job.horizon - 1 - depth,
            stop=None if job.stop is None else functools.partial(job.stop, depth),
            block=self.program.layout.block,
            unroll=self.program.layout.unroll,
            open_horizon=self.program.open_horizon,
        )
