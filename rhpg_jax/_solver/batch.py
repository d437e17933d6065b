"""One compiled call for many runs of many settings, spread over the devices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rhpg_jax._core.pytree import is_traced
from rhpg_jax._problems.base import Problem
from rhpg_jax._solver.result import Result
from rhpg_jax._solver.stages import Job, Program, learn

_AXIS = "runs"


def run_batch(problem: Problem, cells: Job, first_run: Any, count: int, program: Program) -> Result:
    """`count` results: all cells for run `first_run`, then all cells for the next run, and so on.

    `cells` has a leading axis over settings. Run i of a cell depends on that cell's key and on i alone.
    """
    devices = program.layout.devices
    arguments = (problem, cells, first_run)
    if len(devices) > 1 and jax.process_count() == 1 and not is_traced(arguments):
        # An argument pinned to one device could not otherwise enter a program that spans several.
        everywhere = NamedSharding(Mesh(np.array(devices), (_AXIS,)), PartitionSpec())
        arguments = jax.tree.map(
            lambda leaf: jax.device_put(leaf, everywhere) if getattr(leaf, "committed", False) else leaf,
            arguments,
        )
    outermost = not is_traced((arguments, jax.device_put(0)))  # only there may compiler options be given
    compiled = _compiled_for_cpu if outermost and devices[0].platform == "cpu" else _compiled
    padded = problem._run(lambda: compiled(*arguments, program))
    if len(devices) > 1 and not is_traced(padded):
        # XLA aborts if one CPU device waits long for another, as it would in the next operation.
        jax.block_until_ready(padded)
        if jax.process_count() > 1:
            from jax.experimental import multihost_utils

            padded = multihost_utils.process_allgather(padded, tiled=True)
    return padded if len(padded.status) == count else jax.tree.map(lambda leaf: leaf[:count], padded)


def _padded_batch(problem: Problem, cells: Job, first_run: Array, program: Program) -> Result:
    """As `run_batch`, but padded with further runs so that all pieces on all devices are full."""
    layout = program.layout
    cell_count = len(cells.horizon)

    def on_device(problem: Problem, cells: Job, first_run: Array, places: Array) -> Result:
        def learn_piece(places: Array) -> Result:
            jobs = jax.tree.map(lambda leaf: leaf[places % cell_count], cells)
            return learn(problem, jobs, first_run + places // cell_count, program)

        results = lax.map(learn_piece, places.reshape(layout.pieces, layout.piece))
        return jax.tree.map(lambda leaf: leaf.reshape(len(places), *leaf.shape[2:]), results)

    spread = on_device
    if len(layout.devices) > 1:
        whole, split = PartitionSpec(), PartitionSpec(_AXIS)
        mesh = Mesh(np.array(layout.devices), (_AXIS,))
        spread = jax.shard_map(
            on_device, mesh=mesh, in_specs=(whole, whole, whole, split), out_specs=split, check_vma=False
        )
    with jax.default_matmul_precision("highest"):
        places = jnp.arange(len(layout.devices) * layout.pieces * layout.piece, dtype=jnp.int32)
        return spread(problem, cells, first_run, places)


_compiled = jax.jit(_padded_batch, static_argnames="program")
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # with AVX-512, random numbers cost a third less than at the default 256
    "xla_cpu_copy_insertion_use_region_analysis": True,  # spares the inner loop a copy of each array that it carries
}
_compiled_for_cpu = jax.jit(_padded_batch, static_argnames="program", compiler_options=_CPU_OPTIONS)
