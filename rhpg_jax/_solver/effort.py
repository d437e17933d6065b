"""Whether a batch holds so much work that XLA should take the time to optimise it.

The answer follows from the arguments alone, and never from a clock, so that a call always gives the same numbers.
"""

import math
from typing import NamedTuple

import jax

from rhpg_jax._solver.program import Job, Program

# Work is counted in numbers handled. Unoptimised, each takes some 50 ns longer; optimising takes two seconds or more.
_LITTLE_WORK = 3e5  # for a call that may be repeated a hundred times
_LITTLE_WORK_ONCE = 5e7  # for a study, and beside a simulator in plain Python, whose episodes take far longer
_NUMBERS_PER_ENTRY = 4  # that a query handles, for each entry of an (n + m, n + m) matrix
_OPEN_STAGES = 12  # that an open horizon usually takes
_OPEN_STEPS = 1000  # of its rollouts


class Effort(NamedTuple):
    """Whether to optimise. Only tracing tells whether the kernel takes the inner loop off XLA's hands."""

    if_fused: bool
    if_plain: bool


def choose_effort(cells: Job, program: Program) -> Effort:
    plan, layout, problem = program.plan, program.layout, program.plan.problem
    is_study = len(cells.horizon) > 1
    runs = layout.pieces * layout.piece * len(layout.devices)
    little = (_LITTLE_WORK_ONCE if is_study or problem.on_host else _LITTLE_WORK) / runs

    stages = min(program.stages, _OPEN_STAGES) if plan.open_horizon else program.stages
    in_stages = stages * plan.numbers_per_run
    in_queries = _mean_queries(cells, program) * _NUMBERS_PER_ENTRY * (problem.n + problem.m) ** 2
    rollout = 1
    if problem.stepwise and not problem.on_host:
        rollout = min(problem.max_steps, _OPEN_STEPS if plan.open_horizon else program.stages)

    plain = in_stages + in_queries * rollout
    fused = plain if layout.kernel is None else in_stages + (in_queries if layout.fuses_maps else 0)
    return Effort(if_fused=fused > little, if_plain=plain > little)


def _mean_queries(cells: Job, program: Program) -> float:
    """Of one run; infinite if the method cannot tell."""
    horizon = None if program.plan.open_horizon else program.stages
    leaves, structure = jax.tree.flatten(jax.device_get(cells.method))
    methods = [jax.tree.unflatten(structure, [leaf[cell] for leaf in leaves]) for cell in range(len(cells.horizon))]
    counts = [method._expected_queries(program.plan, horizon) for method in methods]
    return sum(math.inf if count is None else count for count in counts) / len(counts)
