"""Everything compiled lowers for CUDA and TPU. Nothing here runs on either."""

import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import rhpg_jax as rhpg
from rhpg_jax._solver import layout
from rhpg_jax._solver.batch import run_batch
from rhpg_jax._solver.program import Program
from rhpg_jax.studies._plan import make_plan
from tests.helpers import KEY, random_plant

PLANT = [np.float32(matrix) for matrix in random_plant(0, n=5)]
SIMULATOR = rhpg.Simulator(
    lambda x, u: jnp.sin(PLANT[0] @ x) + PLANT[1] @ u,
    lambda x, u: x @ x + u @ u,
    lambda key: jax.random.normal(key, (5,)),
    inputs=2,
)
PROBLEM = rhpg.LQR(*PLANT)
TWO_STATE = rhpg.LQR(*map(np.float32, random_plant(0, n=2)))  # small enough to need no LAPACK on any backend


def solving(method, horizon, **options):
    return lambda *plant: rhpg.solve(rhpg.LQR(*plant, **options), method, KEY, horizon=horizon, runs=8).K


def study(rule):
    def run(*_):
        one_point = rhpg.OnePoint(1)._plan(PROBLEM._description, 3)
        program = Program(one_point, 3, 0, layout.choose_layout(one_point, 8, 3, uneven=True))
        return run_batch(PROBLEM, plan.cells, np.int32(0), 8, program).K

    plan = make_plan(PROBLEM, "one-point", rule, [1.0, 0.5], [2, 3], 100, 0.5, 0)
    return run


PROGRAMS = {
    "one-point": lambda: solving(rhpg.OnePoint(10, baseline=True, batch=4), 3, process_noise=0.1),
    "two-point": lambda: solving(rhpg.TwoPoint(10), 3),
    "least-squares": lambda: solving(rhpg.LeastSquares(), None),
    "least-squares with noise": lambda: solving(rhpg.LeastSquares(queries=10**5), None, cost_noise=1),
    "least-squares, two states": lambda: lambda *_: rhpg.solve(TWO_STATE, rhpg.LeastSquares(), KEY, runs=8).K,
    "simulator": lambda: lambda *_: rhpg.solve(SIMULATOR, rhpg.LeastSquares(), KEY).K,
    "dare": lambda: jax.value_and_grad(lambda *plant: rhpg.dare(*plant).K.sum()),
    "study": lambda: study("first-hit"),
}


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("name", PROGRAMS)
def test_lowers(name, platform, monkeypatch):
    monkeypatch.setattr(layout, "_CPU", layout._ACCELERATOR)
    text = jax.export.export(jax.jit(PROGRAMS[name]()), platforms=[platform])(*PLANT).mlir_module()
    assert not [target for target in re.findall(r"custom_call @(\w+)", text) if re.search("lapack|callback", target)]
    assert not re.search(r"[<x]f64>", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_no_batch_reaches_lapack_on_cpu():
    """A batched LAPACK call can hang jaxlib 0.10; see `_numerics/factorizations.py`."""
    text = jax.jit(solving(rhpg.TwoPoint(10), 3)).lower(*PLANT).as_text()
    inputs = re.findall(r"custom_call @lapack.*: \(tensor<([\dx]+)f32>", text)
    assert inputs
    assert all(shape.count("x") == 2 for shape in inputs)
