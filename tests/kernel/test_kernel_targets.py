"""The kernel for processors and cards that this machine may not have. Nothing here runs on a GPU."""

import importlib.util
import json
import os
import re
import shutil
import subprocess
import sys
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import rhpg_jax as rhpg
from rhpg_jax._kernel import primitive, tuning
from rhpg_jax._kernel.backends import cpu, gpu, llvm, platforms, self_check
from tests.helpers import KEY, ROOT
from tests.kernel.emulated_card import EmulatedCard
from tests.kernel.kernel_cases import assert_agrees

TWO_STATE = rhpg.load_plant("two-state")
SWING = rhpg.Simulator(
    lambda x, u, key: jnp.sin(x) % 3 + jnp.tanh(u) + 0.01 * jax.random.normal(key, (1,)),
    lambda x, u: jnp.log1p(x @ x) + u @ u,
    lambda key: jax.random.uniform(key, (1,), minval=-1),
    inputs=1,
    noisy=True,
)


def task_of(problem, method, runs, monkeypatch):
    """What the solver hands to the kernel."""

    class Caught(Exception):
        pass

    def catch(task, *_):
        raise Caught(task)

    with monkeypatch.context() as patch, pytest.raises(Caught) as caught:
        patch.setattr(cpu, "call", catch)
        rhpg.solve(problem, method, KEY, horizon=3, runs=runs, devices=jax.devices()[:1], kernel=True, block=64)
    return caught.value.args[0]


def mixed(x, i):
    key = jax.random.key(i)
    y = lax.fori_loop(0, i % 5, lambda _, y: jnp.sin(y) * jnp.exp(-y * y) + x[i % 3], x)
    return y, jnp.floor(9 * x).astype(jnp.int32) // (i % 4), jax.random.normal(key, (2,)), (x * 1e6) % 7


@pytest.mark.parametrize(
    "missing", ["avx512|avx10|evex", pytest.param("avx|evex|fma|f16c|sse4|vaes|vpclmul", marks=pytest.mark.slow)]
)
def test_without_the_newer_vector_instructions(missing, monkeypatch):
    host = cpu.host()
    if not host.triple.startswith("x86_64"):
        pytest.skip("these are features of x86")
    features = ",".join(f"-{f[1:]}" if re.search(missing, f) else f for f in host.features.split(","))
    older = cpu.Processor(host.triple, "x86-64", features)
    assert older.vector_bytes <= 32
    monkeypatch.setattr(cpu, "host", lambda: older)
    x = np.random.default_rng(0).normal(size=(50, 3)).astype(np.float32)
    assert_agrees(mixed, x, np.arange(50, dtype=np.int32), lanes=64, atol=1e-5)


@pytest.mark.parametrize(
    ("processor", "instruction"),
    [
        (cpu.Processor("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon"), r"fmla\s+v\d+\.4s"),
        pytest.param(cpu.Processor("arm64-apple-darwin", "apple-m1", "+neon"), r"fmla\.4s", marks=pytest.mark.slow),
        (cpu.Processor("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx512f"), r"vprold.*%zmm"),
    ],
    ids=["aarch64", "apple", "avx512"],
)
def test_compiles_to_vector_code_for_other_processors(processor, instruction, monkeypatch):
    task = task_of(TWO_STATE, rhpg.OnePoint(10), 70, monkeypatch)
    text, _ = cpu.source(task, *cpu.vector_shape(task._replace(instructions=1000, most_lanes=64), processor))
    assert re.search(instruction, llvm.assembly(text, processor))


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ptxas"), reason="needs NVIDIA's assembler")
@pytest.mark.parametrize("problem", [TWO_STATE, SWING], ids=["lqr", "simulator"])
@pytest.mark.parametrize("wide", [False, pytest.param(True, marks=pytest.mark.float64)])
def test_ptx_assembles_for_every_card_that_the_assembler_knows(problem, wide, tmp_path, monkeypatch):
    """CUDA 13 has dropped the cards before sm_75. `.ci/gpu` brings CUDA 12's assembler, and sets OLDEST_CARD."""
    known = subprocess.check_output(["ptxas", "--help"], text=True)
    cards = [card for card in ("sm_60", "sm_70", "sm_75", "sm_80", "sm_90", "sm_120") if f"'{card}'" in known]
    assert os.environ.get("OLDEST_CARD", "sm_75") in cards
    task = task_of(problem, rhpg.OnePoint(10), 70, monkeypatch)
    for runs in (70, 7000):
        text = gpu.ptx(gpu.source(task._replace(runs=runs)))
        assert ".target sm_60" in text
        assert ("fma.rn.f64" in text) == wide
        assert ("shfl.sync" in text) == (runs == 70)
        assert not re.search(r"\bcall\b|\.extern", text)
        (tmp_path / "loop.ptx").write_text(text)
        for card in cards:
            subprocess.run(["ptxas", f"-arch={card}", "loop.ptx", "-o", "loop.cubin"], cwd=tmp_path, check=True)


SGD = optax.sgd(lambda i: 0.02 / (i + 500.0))
ON_THREADS = {
    "a thread for each run": lambda: ({"process_noise": 0.1}, rhpg.OnePoint([1500, 1100], 1.0, SGD), 37),
    "a warp for each run": lambda: ({}, rhpg.OnePoint([135, 40], 1.0, SGD), 2),
    "a warp, minibatches, 64 bits": lambda: ({"process_noise": 0.1}, rhpg.TwoPoint([15, 9], 1.0, SGD, batch=3), 2),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("a thread for each run", marks=pytest.mark.slow),
        "a warp for each run",
        pytest.param("a warp, minibatches, 64 bits", marks=[pytest.mark.slow, pytest.mark.float64]),
    ],
)
def test_the_gpus_code_on_the_cpu_agrees_with_plain_xla(name, monkeypatch):
    def learn(kernel):
        problem = rhpg.load_plant("two-state", **noise)
        return rhpg.solve(problem, method, KEY, horizon=2, runs=runs, devices=jax.devices()[:1], kernel=kernel)

    (noise, method, runs), card = ON_THREADS[name](), EmulatedCard()
    monkeypatch.setattr(cpu, "call", card.call)
    monkeypatch.setattr(tuning, "MOST_RUNS_WITH_A_WARP", 10)
    threads, plain = learn(True), learn(False)
    assert card.launches == 2  # one for each stage
    assert (card.shuffles > 0) == ("warp" in name)
    np.testing.assert_allclose(threads.gains, plain.gains, atol=1e-12 if "64" in name else 1e-4)
    np.testing.assert_array_equal(threads.queries, plain.queries)


@pytest.mark.slow
def test_the_self_check_tries_both_ways_to_use_a_card(monkeypatch):
    card = EmulatedCard()
    monkeypatch.setattr(self_check, "_RUNS", 35)
    monkeypatch.setattr(self_check, "_WAYS_TO_DRAW", {"cpu": self_check._WAYS_TO_DRAW["gpu"]})
    self_check.compare_with_xla(primitive.Backend(card.call, np.inf), jax.devices()[0])
    assert card.launches == 2
    assert card.shuffles > 0


@pytest.fixture
def pretend_card(monkeypatch):
    """The CPU stands in for a card that has not been checked yet."""
    monkeypatch.setattr(platforms, "_local_devices", lambda _: jax.devices())
    monkeypatch.setattr(gpu, "backend", cpu.backend)
    platforms.fault_in_self_check.cache_clear()
    yield
    platforms.fault_in_self_check.cache_clear()


@pytest.mark.usefixtures("pretend_card")
def test_a_sound_card_passes_its_check():
    assert platforms.backend_on("cuda") == gpu.backend()


def crash(*_, **__):
    raise RuntimeError("no kernel image")


def off_by_one(*arguments, **options):
    return jax.tree.map(lambda leaf: leaf + jnp.ones_like(leaf), primitive.fused_while(*arguments, **options))


@pytest.mark.usefixtures("pretend_card")
@pytest.mark.parametrize(
    ("fault", "cause"),
    [(crash, "no kernel image"), pytest.param(off_by_one, "different numbers", marks=pytest.mark.slow)],
)
def test_a_card_that_fails_its_check_warns_once_and_is_not_used(fault, cause, monkeypatch):
    def lowered(kernel):
        program = jax.jit(lambda: rhpg.solve(TWO_STATE, rhpg.OnePoint(10), KEY, horizon=2, kernel=kernel).K)
        return program.trace().lower(lowering_platforms=("cuda",)).as_text()

    monkeypatch.setattr(self_check, "fused_while", fault)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert "custom_call @rhpg_jax_" not in lowered(None)
        with pytest.raises(ValueError, match=cause):
            lowered(True)
    assert sum(cause in str(warning.message) for warning in caught) == 1


@pytest.mark.usefixtures("pretend_card")
@pytest.mark.parametrize("system", ["darwin", "win32"])
def test_a_cpu_that_no_test_has_run_on_must_pass_the_check(system, monkeypatch):
    monkeypatch.setattr(platforms, "sys", types.SimpleNamespace(platform=system))
    monkeypatch.setattr(self_check, "compare_with_xla", crash)
    with pytest.warns(UserWarning, match="on this CPU"), pytest.raises(ValueError, match="no kernel image"):
        platforms.backend_on("cpu")


HAS_PLUGIN = any(importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (12, 13))


@pytest.mark.slow
@pytest.mark.skipif(not HAS_PLUGIN, reason="needs XLA's GPU compiler; see .ci/gpu")
@pytest.mark.parametrize("case", ["noisy rollouts", "study", "least squares"])
def test_xla_compiles_the_solver_for_an_a100_with_one_launch_a_stage(case):
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-m", "benchmarks.gpu.launches", "--json", "--only", case]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    loops = json.loads(done.stdout.splitlines()[-1])[case]["kernels"]
    if case == "least squares":
        assert [3, None] in loops  # one for each block of rollouts
    else:
        assert loops == [[3]]  # only the scan over three stages is around the one launch, so it takes a whole stage
