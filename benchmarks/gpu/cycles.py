"""Count the instructions, cycles and spills of one gradient step on an NVIDIA card, from its machine code.

Needs NVIDIA's `ptxas` and `nvdisasm` on the PATH, but no card: see `.ci/gpu`. The cycles are those that the assembler
schedules for one warp. They leave out waits for memory and for other threads, so any speed from them is an estimate.
"""

import argparse
import functools
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax

from benchmarks.workloads import Workload, all_workloads, prepare_solve
from rhpg_jax._cli.tables import table
from rhpg_jax._kernel.backends import cpu, gpu
from rhpg_jax._kernel.drivers import Task
from rhpg_jax._kernel.operations.ahead import WARP

_INSTRUCTION = re.compile(
    r"(?:^(\.L\w+):\s+)?/\*[0-9a-f]{4,}\*/\s+(.*?);\s+/\* 0x\w+ \*/\s+/\* (0x\w+) \*/", re.MULTILINE
)
_MANY_RUNS = 10**5


class Instruction(NamedTuple):
    text: str
    cycles: int  # until the warp's next instruction may start
    target: int | None  # of a branch


class Step(NamedTuple):
    instructions: float
    cycles: float
    registers: int
    spilled_bytes: int


def task_of(work: Workload) -> Task:
    """What the solver hands to a backend."""
    with mock.patch.object(cpu, "call", wraps=cpu.call) as call:
        jax.jit(prepare_solve(work, devices=jax.devices()[:1], lanes=work.runs)).lower()
    return call.call_args.args[0]


def assemble(ptx: str, card: str) -> tuple[list[Instruction], str]:
    """The machine code, and the assembler's report."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "loop.ptx").write_text(ptx)
        run = functools.partial(subprocess.run, cwd=folder, check=True, capture_output=True, text=True)
        report = run(["ptxas", "-v", f"-arch={card}", "loop.ptx", "-o", "loop.cubin"]).stderr
        listing = run(["nvdisasm", "-c", "-hex", "loop.cubin"]).stdout
    return parse(listing), report


def parse(listing: str) -> list[Instruction]:
    """From Volta on, bits 41 to 44 of an instruction's second word hold the cycles for which it stalls its warp."""
    found = _INSTRUCTION.findall(listing)
    labels = {label: index for index, (label, _, _) in enumerate(found) if label}
    code = []
    for _, text, word in found:
        branch = re.search(r"BRA.*`\((\.L\w+)\)", text)
        code.append(Instruction(text, max(int(word, 16) >> 41 & 15, 1), labels.get(branch[1]) if branch else None))
    return code


def weigh_step(code: list[Instruction], draws_ahead: bool) -> list[tuple[Instruction, float]]:
    """The instructions of the loop over steps, each with the share of steps that run it."""
    loops = [range(one.target, end + 1) for end, one in enumerate(code) if one.target is not None and one.target < end]
    # Only the draws rotate words, so the shortest loop that holds most rotations is that over steps.
    rotations = [index for index, one in enumerate(code) if "SHF.L.W" in one.text]
    step = min((loop for loop in loops if 2 * sum(index in loop for index in rotations) > len(rotations)), key=len)
    skips = [range(index + 1, target) for index in step if (target := code[index].target) and target in step]
    draw = max(skips, key=lambda skip: sum(index in skip for index in rotations)) if draws_ahead else range(0)
    return [(code[index], 1 / WARP if index in draw else 1.0) for index in step]


def measure(task: Task, card: str) -> Step:
    code, report = assemble(gpu.ptx(gpu.source(task)), card)
    step = weigh_step(code, gpu.has_warp_for_each_run(task))
    return Step(
        instructions=sum(share for _, share in step),
        cycles=sum(share * one.cycles for one, share in step),
        registers=int(re.findall(r"Used (\d+) registers", report)[0]),
        spilled_bytes=int(re.findall(r"(\d+) bytes spill stores", report)[0]),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--card", default="sm_75", help="sm_75 or later (default: sm_75, the T4)")
    card, rows = parser.parse_args().card, []
    for work in all_workloads():
        if not work.stepwise:
            task = task_of(work)
            for design, runs in [("a warp", work.runs), ("a thread", _MANY_RUNS)]:
                rows.append((work.name, design, *(f"{n:,.0f}" for n in measure(task._replace(runs=runs), card))))
    print(table([(card, "for each run", "instructions", "cycles", "registers", "bytes spilled"), *rows]))


if __name__ == "__main__":
    main()
