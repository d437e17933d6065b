"""How the work is cut up for a backend. None of it changes a result beyond rounding."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from rhpg_jax._core import checks
from rhpg_jax._kernel.backends.platforms import platform_of
from rhpg_jax._kernel.choice import Kernel, refuse_or_log
from rhpg_jax._kernel.loops import AroundKernel
from rhpg_jax._protocols.loops import LONGEST_BLOCK, Loops
from rhpg_jax._protocols.method import Plan
from rhpg_jax._tracing.devices import default_devices


class Layout(NamedTuple):
    devices: tuple[jax.Device, ...]
    pieces: int  # worked through one after another on each device, to bound memory
    piece: int  # runs in a piece
    lanes: int  # runs of a piece that step side by side
    block: int  # gradient steps whose random numbers are drawn at once
    unroll: int
    kernel: Kernel | None = None
    fuses_maps: bool = False  # the kernel takes each batch of rollouts, rather than all of a stage

    def loops(self) -> Loops:
        if self.kernel is None:
            return Loops(self.block, self.unroll)
        return AroundKernel(self.block, self.unroll, self.kernel, self.fuses_maps)

    def for_any_platform(self) -> "Layout":
        return self._replace(kernel=self.kernel and self.kernel._replace(platform=None))


_ALL = 2**20


class _Backend(NamedTuple):
    memory: int  # bytes of working arrays on a device
    unroll: int
    even_lanes: int = _ALL  # when all runs take equally long
    uneven_lanes: int = _ALL  # when they do not, and a lane behind a slow run would idle
    pool: int = _ALL  # runs among which uneven lanes find work
    ragged_lanes: int = _ALL  # when rollouts differ in length, and every lane steps as long as the longest
    noisy_ragged_lanes: int = _ALL  # under noise, the longest is often ten times the median


# A CPU is fastest while a block's random numbers fit in its cache, and unrolling slows it down. An accelerator
# pays for each kernel launch, so it takes all the runs that fit and several steps in each loop iteration.
_CPU = _Backend(2**28, unroll=1, even_lanes=256, uneven_lanes=64, pool=4096, ragged_lanes=4, noisy_ragged_lanes=1)
_ACCELERATOR = _Backend(2**31, unroll=8)
_VECTOR = 16  # runs in the widest register of a CPU
_ROOM_FOR_RUNS = 64  # a block is shortened until this many runs fit in memory


def choose_layout(
    plan: Plan,
    runs: int,
    stages: int,
    *,
    uneven: bool = False,
    devices: Sequence[jax.Device] | None = None,
    block: int | None = None,
    unroll: int | None = None,
    lanes: int | None = None,
    kernel: bool | None = None,
) -> Layout:
    """The backend's defaults, overridden by whatever is given. `uneven` says that a study's rule ends stages."""
    _check_settings(devices, block, kernel)
    problem = plan.problem
    devices = tuple(devices or default_devices(single=runs == 1 or problem.on_host))
    backend = _CPU if devices[0].platform == "cpu" else _ACCELERATOR
    unroll = backend.unroll if unroll is None else checks.static_count("unroll", unroll)
    if problem.on_host:  # one step of one run at a time, so that no episode is played in vain
        refuse_or_log("the simulator is plain Python", bool(kernel))
        return Layout(devices[:1], pieces=runs, piece=1, lanes=1, block=1, unroll=1)
    if jax.process_count() == 1 or runs == 1:
        devices = devices[:runs]

    block = _longest_block(plan, stages, backend) if block is None else int(block)
    width, pool = _lanes_and_pool(plan, backend, uneven)
    if lanes is None:
        largest_piece = min(max(pool, width), max(backend.memory // _bytes_of_run(plan, stages, block), 1))
    else:
        width = checks.static_count("lanes", lanes)
        largest_piece = max(pool, width)
    pieces, piece = _cut_into_pieces(math.ceil(runs / len(devices)), largest_piece)
    layout = Layout(devices, pieces, piece, min(width, piece), block, unroll)

    kernel_pays = plan.small_steps or problem.stepwise
    if not (kernel_pays if kernel is None else kernel):
        return layout
    wish = Kernel(required=bool(kernel), platform=platform_of(devices[0]), lanes=_ALL if lanes is None else width)
    return layout._replace(kernel=wish, fuses_maps=not plan.small_steps)


def _check_settings(devices: object, block: int | None, kernel: object) -> None:
    if kernel not in (None, True, False):
        raise ValueError(f"kernel must be None, True or False, but it is {kernel!r:.60}.")
    if block is not None and LONGEST_BLOCK % checks.static_count("block", block):
        raise ValueError(f"block must be a power of two up to {LONGEST_BLOCK}, but it is {block}.")
    if devices is not None and not (
        isinstance(devices, Sequence) and devices and all(isinstance(d, jax.Device) for d in devices)
    ):
        raise ValueError(f"devices must be a list of JAX devices such as jax.devices(), not {devices!r:.60}.")


def _bytes_of_run(plan: Plan, stages: int, block: int) -> int:
    numbers = plan.numbers_per_run + block * plan.numbers_per_step + 2 * stages * plan.problem.m * plan.problem.n
    return numbers * np.dtype(plan.problem.dtype).itemsize


def _longest_block(plan: Plan, stages: int, backend: _Backend) -> int:
    block = LONGEST_BLOCK
    while block > 1 and _bytes_of_run(plan, stages, block) * _ROOM_FOR_RUNS > backend.memory:
        block //= 2
    return block


def _lanes_and_pool(plan: Plan, backend: _Backend, uneven: bool) -> tuple[int, int]:
    """The runs that step side by side, and those among which an idle lane finds its next run."""
    problem = plan.problem
    if plan.open_horizon and problem.stepwise and not problem.exact:  # exact costs lead all runs to about one horizon
        return backend.noisy_ragged_lanes if problem.noisy else backend.ragged_lanes, 0
    if uneven or plan.uneven:
        return backend.uneven_lanes, backend.pool
    return backend.even_lanes, 0


def _cut_into_pieces(runs: int, largest_piece: int) -> tuple[int, int]:
    """The number of equal pieces, and the runs in each."""
    pieces = math.ceil(runs / largest_piece)
    piece = math.ceil(runs / pieces)
    if 2 * _VECTOR < piece <= largest_piece - _VECTOR:
        piece += -piece % _VECTOR  # spare runs that fill a vector cost less than a scalar remainder
    return pieces, piece
