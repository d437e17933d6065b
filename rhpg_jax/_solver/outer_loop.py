"""The outer loop of Algorithm 1: one `lax.scan` over the stages, for every method and problem.

    for h = N - 1, ..., 0:
        begin     start a gain K_h
        step      improve it from queries of the cost-to-go Q_h, until the stage is done
        finish    freeze it in front of K_{h+1}, ..., K_{N-1}
    return K_0, once it has passed the stability check

The paper's `step` is in `_methods/rhpg/algorithm.py`. Each of the three is written for one run. `vmap` goes around
them rather than around the scan, so that the loops can see which runs are still busy.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._protocols.problem import Problem
from rhpg_jax._protocols.result import History, Result
from rhpg_jax._solver.inner_loop import snapshots_of, step_until_done
from rhpg_jax._solver.lanes import over_runs
from rhpg_jax._solver.program import Job, Program
from rhpg_jax._solver.run import Driver, Run


def learn(problem: Problem, jobs: Job, indices: Array, program: Program) -> Result:
    """Run the jobs side by side. They have a leading axis over runs, and `indices` numbers the runs."""
    driver = Driver(problem, program)

    def learn_stage(runs: Run, depth: Array) -> tuple[Run, History]:
        """Stage h = N - 1 - depth."""
        streams = _streams(jobs, indices, depth + 1)
        learners = over_runs(functools.partial(driver.begin, depth))(runs, jobs, streams)
        step, settings = functools.partial(driver.step, depth), (over_runs(driver.condense)(runs), jobs, streams)
        learners, snapshots = step_until_done(step, learners, settings, driver.loops, program)
        runs, gains, repeats = over_runs(functools.partial(driver.finish, depth))(runs, learners, jobs, streams)
        return _freeze(runs, depth, gains, repeats), snapshots

    def skip_stage(runs: Run, depth: Array) -> tuple[Run, History]:
        return runs, snapshots_of(runs.tally, program.history)

    def next_stage(carry: tuple[Run, Array], _: None) -> tuple[tuple[Run, Array], History | None]:
        runs, depth = carry
        runs, snapshots = lax.cond(runs.active.any(), learn_stage, skip_stage, runs, depth)
        return (runs, depth + 1), snapshots if program.history else None

    check_streams = _streams(jobs, indices, 0)
    starts = over_runs(lambda job: job.method._init(program.plan))(jobs)
    runs = over_runs(driver.start)(starts, jobs, check_streams)
    (runs, _), history = lax.scan(next_stage, (runs, jnp.int32(0)), length=program.stages)
    choices = over_runs(driver.choose_gain)(runs, starts, jobs, check_streams)
    return jax.vmap(driver.result, (0, 0, 1))(runs, choices, history)


def _streams(jobs: Job, indices: Array, number: ArrayLike) -> RandomStream:
    """Each run's random numbers: stream 0 is for the stability check, and then each stage has one."""
    return over_runs(lambda key, index: RandomStream.start(*key).at(index, number).branch())(jobs.key, indices)


def _freeze(runs: Run, depth: Array, gains: Array, repeats: Array) -> Run:
    """Enter each run's newest gain (runs, m, n) in its tail. Outside `vmap` this takes no scatter."""
    put = functools.partial(lax.dynamic_update_index_in_dim, index=depth, axis=1, allow_negative_indices=False)
    return runs._replace(gains=put(runs.gains, gains), repeats=put(runs.repeats, repeats))
