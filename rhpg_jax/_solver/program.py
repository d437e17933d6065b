"""The settings of a batch of runs: those that are traced, and those that shape the compiled program."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from rhpg_jax._core.types import AnyArray
from rhpg_jax._protocols.method import Method, Plan
from rhpg_jax._solver.layout import Layout


class Job(NamedTuple):
    """The traced settings of one run."""

    key: AnyArray  # (2,) the words of a Threefry key
    method: Method
    horizon: AnyArray
    stop: Callable[[Array, Array], Array] | None  # a `Partial` (depth, gain) -> whether a study ends the stage early


class Program(NamedTuple):
    """The static settings of all runs."""

    plan: Plan
    stages: int  # the longest horizon, or the most stages that an open horizon may take
    history: int  # snapshots in each stage
    layout: Layout
    progress: bool = False  # whether to report the queries made, as the work goes on
