"""Compile the solver with XLA's GPU compiler, for a card that is not there, and print where the kernel is launched."""

import json
import re
from pathlib import Path

import jax
import numpy as np
from jax.experimental.topologies import get_topology_desc

import rhpg_jax as rhpg
from rhpg_jax._solver.batch import _padded_batch
from rhpg_jax._solver.layout import choose_layout
from rhpg_jax._solver.program import Program
from rhpg_jax.studies._plan import make_plan


def survey(text):
    """The trip counts of the loops around each launch of the kernel (None if unknown)."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) .*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))

    def walk(name, loops):
        yield loops, bodies[name].count('custom_call_target="__gpu$xla.gpu.ptx"')
        for line in bodies[name].splitlines():
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            around = [*loops, trips and int(trips[1])] if " while(" in line else loops
            for callee in set(re.findall(r"%([\w.-]+)", line.partition(" = ")[2])) & bodies.keys():
                yield from walk(callee, around)

    places = list(walk(re.search(r"^ENTRY %(\S+)", text, re.MULTILINE)[1], []))
    return [loops for loops, count in places for _ in range(count)]


def main():
    jax.devices()
    description = Path(__file__).with_name("a100.txtpb").read_text()
    cards = get_topology_desc("", "cuda", target_config=description, topology="1x1x1").devices

    def compile_for_card(function, *arguments):
        sharding = jax.sharding.SingleDeviceSharding(cards[0])
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype, sharding=sharding), arguments
        )
        return survey(jax.jit(function).lower(*shapes).compile().as_text())

    def solver(method, **noise):
        def learn(problem, key):
            return rhpg.solve(problem, method, key, horizon=3, runs=300, devices=cards)

        return compile_for_card(learn, rhpg.load_plant("two-state", **noise), jax.random.PRNGKey(0))

    plant = rhpg.load_plant("two-state")
    cells = make_plan(plant, "one-point", "first-hit", [1.0, 0.1], [2, 3], None, 0.5, 0).cells
    plan = rhpg.OnePoint(1)._plan(plant._description, 3)
    program = Program(plan, 3, 0, choose_layout(plan, 600, 3, uneven=True, devices=cards))
    found = {
        "noisy rollouts": solver(rhpg.OnePoint(10**6), process_noise=0.1),
        "study": compile_for_card(lambda *given: _padded_batch(*given, program), plant, cells, np.int32(0)),
        "least squares": solver(rhpg.LeastSquares(), rollout=True),
    }
    print(json.dumps(found))


if __name__ == "__main__":
    main()
