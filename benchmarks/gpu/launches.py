"""Compile the solver with XLA's GPU compiler, for an A100 that is not there, and count its launches and loops.

Needs JAX's CUDA plugin, but neither a card nor CUDA itself: see `.ci/gpu`.
"""

import argparse
import functools
import json
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental.topologies import get_topology_desc

import rhpg_jax as rhpg
from rhpg_jax._cli.tables import table
from rhpg_jax._protocols.method import Method

_KERNEL = re.compile(r'custom_call_target="(__gpu\$xla\.gpu\.ptx|triton_kernel_call)"')
_LAUNCH = re.compile(r" (fusion|custom-call|copy)\(")

Loops = list[int | None]  # the trip counts of nested loops; None where the host must ask the card after each turn


class Counts(NamedTuple):
    kernels: list[Loops]  # the loops around each launch of the fused kernel
    launches: int  # places in the program that launch anything
    waiting_loops: int  # of unknown length


def count(text: str) -> Counts:
    """From the text of a compiled program."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) .*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))

    def walk(name: str, loops: Loops) -> Iterator[tuple[str, Loops]]:
        for line in bodies[name].splitlines():
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            around = [*loops, int(trips[1]) if trips else None] if " while(" in line else loops
            yield line, around
            if not _LAUNCH.search(line):
                for callee in set(re.findall(r"%([\w.-]+)", line.partition(" = ")[2])) & bodies.keys():
                    yield from walk(callee, around)

    lines = list(walk(re.findall(r"^ENTRY %(\S+)", text, re.MULTILINE)[0], []))
    return Counts(
        kernels=[loops for line, loops in lines if _KERNEL.search(line)],
        launches=sum(bool(_LAUNCH.search(line)) for line, _ in lines),
        waiting_loops=sum(" while(" in line and loops[-1] is None for line, loops in lines),
    )


@functools.cache
def cards() -> list[jax.Device]:
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"  # or the plugin looks for CUDA's libraries
    jax.config.update("jax_enable_compilation_cache", False)
    jax.devices()
    description = Path(__file__).with_name("a100.txtpb").read_text()
    return get_topology_desc("", "cuda", target_config=description, topology="1x1x1").devices


def compile_for_card(function: Callable[..., object], *arguments: object) -> Counts:
    sharding = jax.sharding.SingleDeviceSharding(cards()[0])
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype, sharding=sharding), arguments
    )
    with tempfile.TemporaryDirectory() as folder:  # JAX 0.7 has no text of a program for an absent card
        jax.jit(function).lower(*shapes).compile({"xla_dump_to": folder})
        (dump,) = Path(folder).glob("*_after_optimizations.txt")
        return count(dump.read_text())


def count_solve(method: Method, problem: rhpg.LQR) -> Counts:
    learn = functools.partial(rhpg.solve, horizon=3, runs=300, devices=cards())
    return compile_for_card(lambda problem, key: learn(problem, method, key), problem, jax.random.PRNGKey(0))


def count_study() -> Counts:
    from rhpg_jax._solver.batch import _padded_batch
    from rhpg_jax._solver.layout import choose_layout
    from rhpg_jax._solver.program import Program
    from rhpg_jax.studies._plan import make_plan

    plant = rhpg.load_plant("two-state")
    cells = make_plan(plant, "one-point", "first-hit", [1.0, 0.1], [2, 3], None, 0.5, 0).cells
    plan = rhpg.OnePoint(1)._plan(plant._description, 3)
    program = Program(plan, 3, 0, choose_layout(plan, 600, 3, uneven=True, devices=cards()))
    return compile_for_card(functools.partial(_padded_batch, program=program), plant, cells, np.int32(0))


CASES: dict[str, Callable[[], Counts]] = {
    "noisy rollouts": lambda: count_solve(rhpg.OnePoint(10**6), rhpg.load_plant("two-state", process_noise=0.1)),
    "study": count_study,
    "least squares": lambda: count_solve(rhpg.LeastSquares(), rhpg.load_plant("two-state", rollout=True)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=list(CASES))
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    found = {name: case() for name, case in CASES.items() if arguments.only in (None, name)}
    if arguments.json:
        print(json.dumps({name: counts._asdict() for name, counts in found.items()}))
        return
    heading = ("two-state, horizon 3", "loops around each kernel", "places that launch", "loops that wait for the host")
    print(table([heading, *((name, *map(str, counts)) for name, counts in found.items())]))


if __name__ == "__main__":
    main()
