"""One compiled call for many runs of many settings, spread over the devices."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from rhpg_jax._kernel.primitive import has_fused_loop
from rhpg_jax._protocols.problem import Problem
from rhpg_jax._protocols.result import Result
from rhpg_jax._solver.effort import Effort, choose_effort
from rhpg_jax._solver.outer_loop import learn
from rhpg_jax._solver.program import Job, Program
from rhpg_jax._solver.progress import report
from rhpg_jax._solver.stored import stored_program
from rhpg_jax._tracing.compiler_options import Options, cpu_options
from rhpg_jax._tracing.devices import default_devices
from rhpg_jax._tracing.surroundings import call_on_mesh, is_transformed, on_device

_AXIS = "runs"

_Arguments = tuple[Problem, Job, ArrayLike]  # the problem, the cells and the first run


def run_batch(problem: Problem, cells: Job, first_run: ArrayLike, count: int | None, program: Program) -> Result:
    """`count` results: all cells for run `first_run`, then all cells for the next run, and so on.

    `cells` has a leading axis over settings. Run i of a cell depends on that cell's key and on i alone.
    With a `count` of None there is one result, without a leading axis.
    """
    devices, wanted = program.layout.devices, 0 if count is None else slice(count)
    arguments = (problem, cells, first_run)
    if is_transformed(arguments):
        batch = functools.partial(_jitted(), program=program._replace(layout=program.layout.for_any_platform()))
        return problem._run(lambda: jax.tree.map(lambda leaf: leaf[wanted], call_on_mesh(batch, *arguments)), report)

    if jax.process_count() == 1:
        # An argument pinned to one device could not otherwise enter a program on others.
        everywhere = NamedSharding(Mesh(np.array(devices), (_AXIS,)), PartitionSpec())
        arguments = jax.tree.map(
            lambda leaf: jax.device_put(leaf, everywhere) if getattr(leaf, "committed", False) else leaf, arguments
        )
    local = [device for device in devices if device.process_index == jax.process_index()]

    def compute() -> Result:
        # XLA aborts if one CPU device waits long for another, as it would in the gather below.
        padded = jax.block_until_ready(_prepare(arguments, program)(*arguments))
        if jax.process_count() > 1 and len(devices) > 1:
            from jax.experimental import multihost_utils

            padded = multihost_utils.process_allgather(padded, tiled=True)
        # Cut on the host: slicing across devices takes milliseconds, and a compilation for each array.
        return on_device(jax.tree.map(lambda leaf: np.asarray(leaf)[wanted], padded))

    with jax.default_device(local[0] if local else None):
        return problem._run(compute, report)


def compile_batch(problem: Problem, cells: Job, program: Program) -> None:
    """Compile what `run_batch` will need. XLA releases the interpreter meanwhile, so a thread can do it early."""
    if jax.process_count() == 1:
        with jax.default_device(program.layout.devices[0]):
            _prepare((problem, cells, np.int32(0)), program, compile_now=True)


def _prepare(arguments: _Arguments, program: Program, *, compile_now: bool = False) -> Callable[..., Result]:
    """`_padded_batch` as a function of the arguments: a stored program, or else one with fitting compiler options."""
    effort = choose_effort(arguments[1], program)
    options = functools.partial(_options, arguments, program, effort)
    calls_python = program.progress or program.plan.problem.on_host
    if not (calls_python or jax.config.values["jax_disable_jit"]):
        batch = functools.partial(_jitted(), program=program)
        if stored := stored_program(batch, arguments, (program, effort), options, program.layout.devices):
            return stored
    jitted = _jitted(options())
    if compile_now:
        jitted.lower(*arguments, program=program).compile()
    return functools.partial(jitted, program=program)


def _options(arguments: _Arguments, program: Program, effort: Effort) -> Options:
    if default_devices(single=True)[0].platform != "cpu" or jax.config.values["jax_disable_jit"]:
        return ()
    if effort.if_fused == effort.if_plain:
        return cpu_options(optimize=effort.if_plain)
    traced = _jitted().trace(*arguments, program=program)  # JAX keeps it, whatever the options
    return cpu_options(optimize=effort.if_fused if has_fused_loop(traced.jaxpr) else effort.if_plain)


@functools.cache
def _jitted(options: Options = ()) -> jax.stages.Wrapped:
    return jax.jit(_padded_batch, static_argnames="program", compiler_options=dict(options))


def _padded_batch(problem: Problem, cells: Job, first_run: Array, program: Program) -> Result:
    """As `run_batch`, but padded with further runs so that all pieces on all devices are full."""
    layout = program.layout
    cell_count = len(cells.horizon)

    def learn_share(problem: Problem, cells: Job, first_run: Array, places: Array) -> Result:
        def learn_piece(places: Array) -> Result:
            jobs = jax.tree.map(lambda leaf: leaf[places % cell_count], cells)
            return learn(problem, jobs, first_run + places // cell_count, program)

        results = lax.map(learn_piece, places.reshape(layout.pieces, layout.piece))
        return jax.tree.map(lambda leaf: leaf.reshape(len(places), *leaf.shape[2:]), results)

    spread = learn_share
    if len(layout.devices) > 1:
        whole, split = PartitionSpec(), PartitionSpec(_AXIS)
        mesh = Mesh(np.array(layout.devices), (_AXIS,))
        spread = jax.shard_map(
            learn_share, mesh=mesh, in_specs=(whole, whole, whole, split), out_specs=split, check_vma=False
        )
    with jax.default_matmul_precision("highest"):
        places = jnp.arange(len(layout.devices) * layout.pieces * layout.piece, dtype=jnp.int32)
        return spread(problem, cells, first_run, places)
