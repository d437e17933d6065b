"""The outer loop of Algorithm 1: one `lax.scan` over stages, for every method and problem.

Each piece of a stage is written for one run. `vmap` goes around the pieces rather than around the scan,
so that the loops can see which runs are still busy.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rhpg_jax._core.counter import Counter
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


class _Learner(NamedTuple):
    """The part of a run that changes within a stage."""

    state: Any  # the method's
    gain: Array
    status: Array
    progress: Array
    queries: Counter
    simulated_steps: Array
    snapshots: Any  # a `History` of this stage


class _Run(NamedTuple):
    learner: Any  # a `_Learner`; None while the learner is carried apart
    gains: Array  # (stages, m, n) in the order they were learnt
    repeats: Array  # (stages,)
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

    def learn_stage(runs: _Run, depth: Array) -> _Run:
        noises = streams(depth + 1)
        begun = jax.vmap(functools.partial(loop.begin, depth))(runs, jobs, noises)
        learners = advance_until_done(
            functools.partial(loop.advance, depth),
            lambda learner: (learner.progress < 1) & (learner.status == 0),
            begun,
            (runs._replace(learner=None), jobs._replace(key=None), noises),
            program.layout.lanes,
        )
        return jax.vmap(functools.partial(loop.conclude, depth))(runs, learners, jobs, noises)

    def scan_step(runs: _Run, depth: Array) -> tuple[_Run, History | None]:
        runs = lax.cond(runs.active.any(), learn_stage, lambda runs, _: runs, runs, depth)
        snapshots = jax.vmap(select)(
            runs.repeats[:, depth] > 0, runs.learner.snapshots, jax.vmap(loop.snapshot)(runs.learner)
        )
        return runs, snapshots if program.history else None

    runs, history = lax.scan(scan_step, jax.vmap(loop.start)(jobs), jnp.arange(program.stages, dtype=jnp.int32))
    # Skipped as a whole if every run has failed, so that a Python simulator is left in peace.
    runs = lax.cond((runs.learner.status == 0).any(), jax.vmap(loop.audit), lambda runs, _: runs, runs, streams(0))
    return jax.vmap(loop.result, (0, 1))(runs, history)


class _Loop:
    """The pieces of the outer loop, each for one run unless it says otherwise."""

    def __init__(self, problem: Problem, program: Program) -> None:
        self.problem, self.program, self.sizes = problem, program, sizes_of(problem)

    def start(self, job: Job) -> _Run:
        m, n, dtype = self.sizes.m, self.sizes.n, self.sizes.dtype
        fault = self.problem._fault()
        status = jnp.where(fault != 0, fault, job.method._fault())
        gain, zero = jnp.zeros((m, n), dtype), jnp.zeros((), dtype)
        queries = Counter(jnp.uint32(0), jnp.uint32(0))
        learner = _Learner(job.method._init(self.sizes), gain, status, zero, queries, zero, None)
        return _Run(
            learner._replace(snapshots=self.snapshot(learner)),
            gains=jnp.zeros((self.program.stages, m, n), dtype),
            repeats=jnp.zeros(self.program.stages, dtype),
            summary=self.problem._terminal_summary(),
            error=jnp.full((m, n), jnp.nan, dtype) if job.method._gives_error else None,
            active=status == 0,
            capped=jnp.array(False),
        )

    def begin(self, depth: Array, run: _Run, job: Job, noise: Noise) -> _Learner:
        stage = self._stage(depth, run, job, noise)
        fresh = run.learner._replace(progress=jnp.zeros_like(run.learner.progress))
        begun = self._absorb(fresh, *job.method._begin(fresh.state, stage), stage)
        return select(run.active, begun, fresh._replace(progress=jnp.ones_like(fresh.progress)))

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

    def conclude(self, depth: Array, run: _Run, learner: _Learner, job: Job, noise: Noise) -> _Run:
        stage = self._stage(depth, run, job, noise)
        state, conclusion = job.method._conclude(learner.state, stage)
        concluded = learner._replace(
            state=state,
            status=jnp.asarray(conclusion.status, jnp.int32),
            queries=learner.queries.add(jnp.asarray(conclusion.queries)),
            simulated_steps=learner.simulated_steps + conclusion.simulated_steps,
        )
        learner = select(learner.status == 0, concluded, learner)
        repeats = jnp.where(learner.status == 0, jnp.asarray(conclusion.repeats, self.sizes.dtype), 1)
        tail = self._extend(self._tail(depth, run), learner.gain, repeats)
        finished = _Run(
            learner,
            gains=tail.gains,
            repeats=run.repeats.at[depth].set(repeats),
            summary=tail.summary,
            error=conclusion.error,
            active=(learner.status == 0) & (stage.h > 0) & ~jnp.asarray(conclusion.last),
            capped=run.capped if stage.stop is None else run.capped | ~stage.stop(learner.gain),
        )
        return select(run.active, finished, run)

    def audit(self, run: _Run, noise: Noise) -> _Run:
        """No run is OK unless its gain stabilises the plant."""
        learner = run.learner
        verdict, queries = self.problem._audit(learner.gain, noise)
        audited = learner._replace(
            status=first_fault((run.capped, Status.CAPPED), (verdict != 0, verdict)),
            queries=learner.queries.add(jnp.asarray(queries)),
            simulated_steps=learner.simulated_steps + float(queries * self.sizes.max_steps),
        )
        return run._replace(learner=select(learner.status == 0, audited, learner))

    def result(self, run: _Run, history: History | None) -> Result:
        learner, used = run.learner, (run.repeats > 0).sum()
        order = (used - 1 - jnp.arange(self.program.stages)) % self.program.stages
        history = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), history)
        return Result(
            run.gains[order],
            run.repeats[order],
            learner.status,
            learner.queries,
            learner.simulated_steps,
            run.error,
            history,
        )

    def snapshot(self, learner: _Learner) -> History:
        """The learner as it is now, once for each snapshot of a stage."""
        now = History(learner.gain, learner.queries.total())
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (self.program.history, *leaf.shape)), now)

    def _absorb(self, learner: _Learner, state: Any, report: Report, stage: Stage) -> _Learner:
        moved = learner._replace(
            state=state,
            gain=report.gain,
            status=report.status,
            progress=report.progress.astype(self.sizes.dtype),
            queries=learner.queries.add(report.queries),
            simulated_steps=learner.simulated_steps + report.queries.astype(self.sizes.dtype) * stage.oracle.steps,
        )
        # A snapshot follows the run until its share of the stage is done.
        shares = jnp.arange(1, self.program.history + 1, dtype=self.sizes.dtype) / max(self.program.history, 1)
        snapshots = jax.vmap(select)(shares > learner.progress, self.snapshot(moved), learner.snapshots)
        return moved._replace(snapshots=snapshots)

    def _tail(self, depth: Array, run: _Run) -> Tail:
        return Tail(run.gains, run.repeats if self.program.open_horizon else None, depth, run.summary)

    def _extend(self, tail: Tail, gain: Array, repeats: Array) -> Tail:
        held = None if tail.repeats is None else tail.repeats.at[tail.depth].set(repeats)
        summary = self.problem._extend_summary(tail.summary, gain, None if held is None else repeats)
        return Tail(tail.gains.at[tail.depth].set(gain), held, tail.depth + 1, summary)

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
