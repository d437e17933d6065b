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
from rhpg_jax._core.pytree import select
from rhpg_jax._numerics.linalg import take
from rhpg_jax._numerics.random_stream import Noise
from rhpg_jax._protocols.loops import Loops
from rhpg_jax._protocols.method import SIDE_QUERIES, Method, Oracle, Report, Sizes, Stage
from rhpg_jax._protocols.problem import Problem, Tail, audit_steps
from rhpg_jax._protocols.result import History, Result
from rhpg_jax._solver.fallback import Choice, checks_allowed, choose_gain
from rhpg_jax._solver.inner_loop import Learner, Tally, finish_stage, snapshots_of
from rhpg_jax._solver.layout import Layout, sizes_of
from rhpg_jax._status import Status, first_fault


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
    progress: bool = False  # whether to report the queries made, as the work goes on


class _Run(NamedTuple):
    """A run between stages."""

    memory: Any  # the method's
    tally: Tally
    gains: Array  # (stages, m, n) in the order they were learnt
    repeats: Array  # (stages,)
    used: Array  # stages that the run took part in
    summary: Any  # the problem's
    error: Array | None
    slowest: Array | None  # see `Conclusion`
    active: Array
    capped: Array


def learn(problem: Problem, jobs: Job, indices: Array, program: Program) -> Result:
    """Run the jobs side by side. They have a leading axis over runs, and `indices` numbers the runs."""
    loop = _Loop(problem, sizes_of(problem, jax.tree.map(lambda leaf: leaf[0], jobs.method)), program)

    def streams(number: Any) -> Noise:
        """Each run's noise: stream 0 for the audit, then one for each stage."""
        return jax.vmap(lambda key, index: Noise.start(*key).at(index, number).branch())(jobs.key, indices)

    def learn_stage(runs: _Run, depth: Array) -> tuple[_Run, History]:
        noises = streams(depth + 1)
        begun = jax.vmap(functools.partial(loop.begin, depth))(runs, jobs, noises)
        advance = functools.partial(loop.advance, depth)
        settings = (jax.vmap(loop.condense)(runs, jobs), jobs, noises)
        learners, snapshots = finish_stage(
            advance, begun, settings, loop.loops, program.layout.lanes, program.history, program.progress
        )
        runs, gain, repeats = jax.vmap(functools.partial(loop.conclude, depth))(runs, learners, jobs, noises)
        put = functools.partial(lax.dynamic_update_index_in_dim, index=depth, axis=1, allow_negative_indices=False)
        runs = runs._replace(gains=put(runs.gains, gain), repeats=put(runs.repeats, repeats))
        return runs, snapshots

    def skip_stage(runs: _Run, depth: Array) -> tuple[_Run, History]:
        return runs, snapshots_of(runs.tally, program.history)

    def scan_step(carry: tuple[_Run, Array], _: None) -> tuple[tuple[_Run, Array], History | None]:
        runs, depth = carry
        runs, snapshots = lax.cond(runs.active.any(), learn_stage, skip_stage, runs, depth)
        return (runs, depth + 1), snapshots if program.history else None

    runs = jax.vmap(loop.audit_start)(jax.vmap(loop.start)(jobs), jobs, streams(0))
    (runs, _), history = lax.scan(scan_step, (runs, jnp.int32(0)), length=program.stages)
    return jax.vmap(loop.result, (0, 0, 1))(runs, jax.vmap(loop.audit)(runs, jobs, streams(0)), history)


class _Loop:
    """The pieces of the outer loop, each for one run unless it says otherwise."""

    def __init__(self, problem: Problem, sizes: Sizes, program: Program) -> None:
        self.problem, self.sizes, self.program = problem, sizes, program
        self.loops = program.layout.loops()

    def start(self, job: Job) -> _Run:
        m, n, dtype = self.sizes.m, self.sizes.n, self.sizes.dtype
        fault = self.problem._fault()
        status = jnp.where(fault != 0, fault, job.method._fault())
        no_queries = Counter(jnp.uint32(0), jnp.uint32(0))
        return _Run(
            job.method._init(self.sizes),
            Tally(jnp.zeros((m, n), dtype), status, no_queries, jnp.zeros((), dtype)),
            gains=jnp.zeros((self.program.stages, m, n), dtype),
            repeats=jnp.zeros(self.program.stages, dtype),
            used=jnp.int32(0),
            summary=self.problem._terminal_summary(),
            error=jnp.full((m, n), jnp.nan, dtype) if job.method._gives_error else None,
            slowest=jnp.array(jnp.inf, dtype) if job.method._budgeted else None,
            active=status == 0,
            capped=jnp.array(False),
        )

    def begin(self, depth: Array, run: _Run, job: Job, noise: Noise) -> Learner:
        stage = self._stage(depth, run, job, noise, self.loops)
        begun = self._absorb(run.tally, *job.method._begin(run.memory, stage), stage)
        return select(run.active, begun, begun._replace(tally=run.tally, progress=jnp.ones_like(begun.progress)))

    def condense(self, run: _Run, job: Job) -> _Run:
        return run._replace(summary=self.problem._condense(run.summary)) if job.method._takes_small_steps else run

    def advance(self, depth: Array, loops: Loops, learner: Learner, settings: tuple[_Run, Job, Noise]) -> Learner:
        run, job, noise = settings
        stage = self._stage(depth, run, job, noise, loops)
        return self._absorb(learner.tally, *job.method._advance(learner.state, stage), stage)

    def conclude(self, depth: Array, run: _Run, learner: Learner, job: Job, noise: Noise) -> tuple[_Run, Array, Array]:
        """The run, and the gain and repeats to add to its tail. An inactive run adds zeros, and its memory is void."""
        stage, tally = self._stage(depth, run, job, noise, self.loops), select(run.active, learner.tally, run.tally)
        memory, conclusion = job.method._conclude(run.memory, learner.state, stage)
        concluded = tally.charge(conclusion.queries, conclusion.simulated_steps)._replace(status=conclusion.status)
        tally = select(run.active & (tally.status == 0), concluded, tally)
        going = run.active & (tally.status == 0)
        gain = jnp.where(run.active, tally.gain, 0)
        repeats = jnp.where(going, conclusion.repeats, run.active.astype(self.sizes.dtype))
        restart = None if conclusion.restart is None else going & conclusion.restart
        tail = self._extend(self._tail(depth, run), gain, repeats, restart)
        after = run._replace(
            memory=memory,
            tally=tally,
            used=run.used + run.active.astype(jnp.int32),
            repeats=run.repeats if restart is None else jnp.where(restart, 0, run.repeats),
            summary=tail.summary,
            error=select(run.active, conclusion.error, run.error),
            slowest=None if run.slowest is None else jnp.where(run.active, conclusion.slowest, run.slowest),
            active=going & (stage.h > 0) & ~jnp.asarray(conclusion.last),
            capped=run.capped if stage.stop is None else run.capped | (run.active & ~stage.stop(tally.gain)),
        )
        return after, gain, repeats

    def audit_start(self, run: _Run, job: Job, noise: Noise) -> _Run:
        """A method that needs a stabilising first gain does not begin without one."""
        if (gain := job.method._stable_start(self.sizes)) is None:
            return run
        verdict, tally = self._audit(run.tally._replace(gain=gain), job, noise.channel(SIDE_QUERIES))
        unstable = (verdict == Status.UNSTABLE.value) | (verdict == Status.ENDED_EARLY.value)
        status = first_fault((~run.active, tally.status), (unstable, Status.UNSTABLE_START))
        return run._replace(tally=tally._replace(status=status), active=status == 0)

    def audit(self, run: _Run, job: Job, noise: Noise) -> Choice:
        """No run is OK unless its last gain stabilises the plant. One that is not may fall back on an earlier gain."""
        budgeted = job.method._budgeted or job.method._audit_steps(self.sizes) is not None
        checks = 1 if job.stop is not None else checks_allowed(self.sizes.audit_queries, budgeted)
        audit = functools.partial(self._audit, job=job, noise=noise, slowest=run.slowest)
        choice = choose_gain(audit, run.tally, run.gains, run.used, checks, self.problem._on_host)
        own = run.tally.status
        status = first_fault((own != 0, own), (run.capped, Status.CAPPED), (choice.verdict != 0, choice.verdict))
        return choice._replace(tally=choice.tally._replace(status=status))

    def _audit(self, tally: Tally, job: Job, noise: Noise, slowest: Array | None = None) -> tuple[Array, Tally]:
        """The verdict on the tally's gain, and the tally with the episodes that it took."""
        queries, steps = self.sizes.audit_queries, job.method._audit_steps(self.sizes)
        length = jnp.asarray(audit_steps(self.sizes.max_steps) if steps is None else steps, self.sizes.dtype)
        return self.problem._audit(tally.gain, noise, steps, slowest), tally.charge(queries, queries * length)

    def result(self, run: _Run, choice: Choice, history: History | None) -> Result:
        tally, stages, n = choice.tally, jnp.arange(self.program.stages, dtype=jnp.int32), self.problem.n
        kept = run.used - choice.dropped
        order = jnp.maximum(kept - 1 - stages, 0)
        gains = jnp.where((stages < kept)[:, None, None], take(run.gains, order), 0)
        repeats = jnp.where(stages < kept, jnp.where(stages == 0, 1, take(run.repeats, order)), 0)
        if history is not None:
            history = History(history.K[..., :n].reshape(-1, self.sizes.m, n), history.queries.ravel())
        return Result(
            gains[..., :n],
            repeats,
            tally.status,
            tally.queries,
            tally.simulated_steps,
            None if run.error is None else jnp.where(choice.dropped == 0, run.error[:, :n], jnp.nan),
            history,
            -gains[..., n] if self.sizes.affine else jnp.zeros(gains.shape[:2], gains.dtype),
            self.loops.were_fused(),
            choice.stabilizes,
            choice.dropped,
        )

    def _absorb(self, tally: Tally, state: Any, report: Report, stage: Stage) -> Learner:
        dtype = self.sizes.dtype
        steps = report.simulated_steps
        tally = tally.charge(
            report.queries, report.queries.astype(dtype) * stage.oracle.steps if steps is None else steps
        )
        return Learner(state, tally._replace(gain=report.gain, status=report.status), report.progress.astype(dtype))

    def _tail(self, depth: Array, run: _Run) -> Tail:
        return Tail(run.gains, run.repeats if self.program.open_horizon else None, depth, run.summary)

    def _extend(self, tail: Tail, gain: Array, repeats: Array, restart: Array | None = None) -> Tail:
        if restart is not None:
            assert tail.repeats is not None
            empty = tail._replace(repeats=jnp.zeros_like(tail.repeats), summary=self.problem._terminal_summary())
            tail = select(restart, empty, tail)
        newest = jnp.arange(self.program.stages, dtype=jnp.int32) == tail.depth
        held = None if tail.repeats is None else jnp.where(newest, repeats, tail.repeats)
        summary = self.problem._extend_summary(tail.summary, gain, None if held is None else repeats)
        return Tail(jnp.where(newest[:, None, None], gain[None], tail.gains), held, tail.depth + 1, summary)

    def _oracle(self, tail: Tail, loops: Loops) -> Oracle:
        def play(episode: Any, gain: Array, offset: Array, attempt: int) -> tuple[Array, Array]:
            x0, cost = self.problem._play(tail, episode, gain, offset, attempt)
            return jnp.append(x0, jnp.ones(1, x0.dtype)) if self.sizes.affine else x0, cost

        return Oracle(
            draw=self.problem._draw,
            play=play,
            steps=jnp.minimum(1 + tail.steps().astype(self.sizes.dtype), float(self.sizes.max_steps)),
            ahead=lambda *hold: self._oracle(self._extend(tail, *hold), loops),
            charged=lambda surcharge: self._oracle(tail._replace(surcharge=surcharge), loops),
            loops=loops,
            hold=self.problem._hold,
            record=None,
        )

    def _stage(self, depth: Array, run: _Run, job: Job, noise: Noise, loops: Loops) -> Stage:
        oracle = self._oracle(self._tail(depth, run), loops)
        return Stage(
            self.sizes,
            oracle._replace(record=self.problem._record) if job.method.sees == "states" else oracle,
            noise,
            depth,
            h=job.horizon - 1 - depth,
            stop=None if job.stop is None else functools.partial(job.stop, depth),
            loops=loops,
            open_horizon=self.program.open_horizon,
        )
