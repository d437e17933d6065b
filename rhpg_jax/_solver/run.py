"""One run's way through the stages. `outer_loop` maps each function here over the runs."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._core.counter import Counter
from rhpg_jax._core.pytree import select
from rhpg_jax._core.types import PyTree
from rhpg_jax._numerics.linalg import take
from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._protocols.loops import Loops
from rhpg_jax._protocols.method import LQGDesign, Report, Stage, Start
from rhpg_jax._protocols.oracle import SIDE_QUERIES
from rhpg_jax._protocols.problem import Problem, Tail
from rhpg_jax._protocols.result import History, Result
from rhpg_jax._solver.fallback import Choice, blames_the_plant, checks_allowed, choose_gain, final_status, has_passed
from rhpg_jax._solver.inner_loop import Learner, Tally
from rhpg_jax._solver.program import Job, Program
from rhpg_jax._solver.tail import extend_tail, oracle_for
from rhpg_jax._status import Status, first_fault


class Run(NamedTuple):
    """A run between stages."""

    memory: PyTree  # the method's
    tally: Tally
    gains: Array  # (stages, m, n) in the order they were learnt
    repeats: Array  # (stages,)
    used: Array  # stages that the run took part in
    summary: PyTree  # the problem's
    error: Array | None
    slowest: Array | None  # see `Conclusion`
    design: LQGDesign | None
    active: Array
    capped: Array  # whether a stage used all its steps before a study's rule stopped it


class Driver:
    """Calls the method's functions for one run, and keeps the run's books."""

    def __init__(self, problem: Problem, program: Program) -> None:
        self.problem, self.program, self.plan = problem, program, program.plan
        self.dtype = program.plan.problem.dtype
        self.loops = program.layout.loops()

    def start(self, start: Start, job: Job, stream: RandomStream) -> Run:
        """The run before its first stage. One that needs a stabilising first gain does not begin without it."""
        m, n, dtype = self.plan.problem.m, self.plan.problem.n, self.dtype
        fault = self.problem._fault()
        status = first_fault((fault != 0, fault), (True, start.status))
        tally = Tally(jnp.zeros((m, n), dtype), status, Counter(jnp.uint32(0), jnp.uint32(0)), jnp.zeros((), dtype))
        if start.stable_gain is not None:
            tally = tally._replace(gain=start.stable_gain)
            verdict, tally = self._check_stability(tally, start, stream.channel(SIDE_QUERIES))
            unfit = (blames_the_plant(verdict), verdict), (~has_passed(verdict), Status.UNSTABLE_START)
            tally = tally._replace(status=first_fault((status != 0, status), *unfit))
        return Run(
            start.memory,
            tally,
            gains=jnp.zeros((self.program.stages, m, n), dtype),
            repeats=jnp.zeros(self.program.stages, dtype),
            used=jnp.int32(0),
            summary=self.problem._tail_summary.empty(),
            error=jnp.full((m, n), jnp.nan, dtype) if self.plan.gives_error else None,
            slowest=jnp.array(jnp.inf, dtype) if self.plan.has_budget else None,
            design=start.design,
            active=tally.status == 0,
            capped=jnp.array(False),
        )

    def begin(self, depth: Array, run: Run, job: Job, stream: RandomStream) -> Learner:
        """The start of a stage. For a run that has ended, the stage is done at once."""
        stage = self._stage(depth, run, job, stream, self.loops)
        begun = self._absorb(run.tally, *job.method._begin(run.memory, stage), stage)
        return select(run.active, begun, begun._replace(tally=run.tally, progress=jnp.ones_like(begun.progress)))

    def condense(self, run: Run) -> Run:
        """The run as its inner loop sees it."""
        if not self.plan.small_steps:
            return run
        return run._replace(summary=self.problem._tail_summary.condense(run.summary))

    def step(self, depth: Array, loops: Loops, learner: Learner, settings: tuple[Run, Job, RandomStream]) -> Learner:
        run, job, stream = settings
        stage = self._stage(depth, run, job, stream, loops)
        return self._absorb(learner.tally, *job.method._step(learner.state, stage), stage)

    def finish(
        self, depth: Array, run: Run, learner: Learner, job: Job, stream: RandomStream
    ) -> tuple[Run, Array, Array]:
        """The run, and the gain and repeats to add to its tail. An inactive run adds zeros, and its memory is void."""
        stage = self._stage(depth, run, job, stream, self.loops)
        memory, conclusion = job.method._finish(run.memory, learner.state, stage)

        tally = select(run.active, learner.tally, run.tally)
        concluded = tally.charge(conclusion.queries, conclusion.simulated_steps)
        concluded = concluded._replace(status=jnp.asarray(conclusion.status, jnp.int32))
        tally = select(run.active & (tally.status == 0), concluded, tally)
        going = run.active & (tally.status == 0)

        gain = jnp.where(run.active, tally.gain, 0)
        repeats = jnp.where(going, conclusion.repeats, run.active.astype(self.dtype))
        restart = None if conclusion.restart is None else going & conclusion.restart
        tail = extend_tail(self.problem, self._tail(depth, run), gain, repeats, restart)
        after = run._replace(
            memory=memory,
            tally=tally,
            used=run.used + run.active.astype(jnp.int32),
            repeats=run.repeats if restart is None else jnp.where(restart, 0, run.repeats),
            summary=tail.summary,
            error=select(run.active, conclusion.error, run.error),
            slowest=None if run.slowest is None else jnp.where(run.active, conclusion.slowest, run.slowest),
            design=select(run.active, conclusion.design, run.design),
            active=going & (stage.h > 0) & ~jnp.asarray(conclusion.last),
            capped=run.capped if stage.stop is None else run.capped | (run.active & ~stage.stop(tally.gain)),
        )
        return after, gain, repeats

    def choose_gain(self, run: Run, start: Start, job: Job, stream: RandomStream) -> Choice:
        """No run is OK unless its last gain stabilises the plant. One that is not may fall back on an earlier gain."""
        if run.design is not None:
            return self._check_design(run.design, run.tally, stream)
        problem = self.plan.problem
        checks = 1 if job.stop is not None else checks_allowed(problem.check_episodes, self.plan.has_budget)
        check = functools.partial(self._check_stability, start=start, stream=stream, slowest=run.slowest)
        choice = choose_gain(check, run.tally, run.gains, run.used, checks, problem.on_host)
        meets_jumps = job.method.sees == "costs" and self.plan.open_horizon
        status = final_status(run.tally.status, run.capped, choice.verdict, meets_jumps)
        return choice._replace(tally=choice.tally._replace(status=status))

    def result(self, run: Run, choice: Choice, history: History | None) -> Result:
        """The kept gains in order of time, each split into its feedback and its feedforward."""
        tally, stages, n = choice.tally, jnp.arange(self.program.stages, dtype=jnp.int32), self.problem.n
        kept = run.used - choice.dropped
        order = jnp.maximum(kept - 1 - stages, 0)
        gains = jnp.where((stages < kept)[:, None, None], take(run.gains, order), 0)
        repeats = jnp.where(stages < kept, jnp.where(stages == 0, 1, take(run.repeats, order)), 0)
        if history is not None:
            history = History(history.K[..., :n].reshape(-1, self.problem.m, n), history.queries.ravel())
        result = Result(
            gains[..., :n],
            repeats,
            tally.status,
            tally.queries,
            tally.simulated_steps,
            None if run.error is None else jnp.where(choice.dropped == 0, run.error[:, :n], jnp.nan),
            history,
            -gains[..., n] if self.plan.problem.affine else jnp.zeros(gains.shape[:2], gains.dtype),
            self.loops.were_fused(),
            choice.stabilizes,
            choice.dropped,
        )
        if (design := run.design) is None:
            return result
        return result._with(
            gains=design.gain[None],
            feedforwards=design.feedforward[None],
            stable_share=design.stable_share,
            _controller=design.controller,
        )

    def _check_design(self, design: LQGDesign, tally: Tally, stream: RandomStream) -> Choice:
        """The method has validated its controller by playing it. A linear plant also tells exactly, and for free."""
        verdict = jnp.int32(0)
        if self.plan.problem.linear:
            verdict = self.problem._check_compensator(design.law, stream)
        status = first_fault((tally.status != 0, tally.status), (True, verdict))
        return Choice(tally._replace(status=status), verdict, jnp.int32(0), has_passed(verdict) & design.stabilizes)

    def _check_stability(
        self, tally: Tally, start: Start, stream: RandomStream, slowest: Array | None = None
    ) -> tuple[Array, Tally]:
        """The verdict on the tally's gain, and the tally with the episodes that it took."""
        problem, steps = self.plan.problem, start.check_steps
        length = jnp.asarray(problem.check_steps if steps is None else steps, self.dtype)
        verdict = self.problem._check_stability(tally.gain, stream, steps, slowest)
        return verdict, tally.charge(problem.check_episodes, problem.check_episodes * length)

    def _absorb(self, tally: Tally, state: PyTree, report: Report, stage: Stage) -> Learner:
        """Enter a report in the books."""
        steps, status = report.simulated_steps, jnp.asarray(report.status, jnp.int32)
        if steps is None:
            steps = jnp.asarray(report.queries, self.dtype) * stage.oracle.steps
        tally = tally.charge(report.queries, steps)._replace(gain=report.gain, status=status)
        return Learner(state, tally, jnp.asarray(report.progress, self.dtype))

    def _tail(self, depth: Array, run: Run) -> Tail:
        return Tail(run.gains, run.repeats if self.plan.open_horizon else None, depth, run.summary)

    def _stage(self, depth: Array, run: Run, job: Job, stream: RandomStream, loops: Loops) -> Stage:
        oracle = oracle_for(self.problem, self.plan.problem, self._tail(depth, run), loops)
        if job.method.sees != "costs":
            oracle = oracle._replace(record=self.problem._record)
        stop = None if job.stop is None else functools.partial(job.stop, depth)
        return Stage(self.plan, oracle, stream, depth, h=job.horizon - 1 - depth, stop=stop)
