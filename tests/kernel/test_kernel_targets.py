"""The kernel for processors and cards that this machine may not have. Nothing here runs on a GPU."""

import ctypes
import importlib.util
import json
import os
import re
import shutil
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import rhpg_jax as rhpg
from rhpg_jax._kernel import primitive
from rhpg_jax._kernel.backends import cpu, gpu, llvm, platforms, self_check
from tests.helpers import KEY, ROOT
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
def test_ptx_assembles_for_a_t4_and_newer_cards(problem, wide, tmp_path, monkeypatch):
    task = task_of(problem, rhpg.OnePoint(10), 70, monkeypatch)
    text = gpu.ptx(gpu.source(task))
    assert ".target sm_60" in text
    assert ("fma.rn.f64" in text) == wide
    assert not re.search(r"\bcall\b|\.extern", text)
    (tmp_path / "loop.ptx").write_text(text)
    for card in ("sm_75", "sm_80", "sm_90"):
        subprocess.run(["ptxas", f"-arch={card}", "loop.ptx", "-o", "loop.cubin"], cwd=tmp_path, check=True)


GUARD = 4096  # bytes on each side of a buffer


def launch_on_the_cpu(task, operands, results):
    """In place of `cpu.call`: the GPU's own function, called for each thread of each block, between guards."""
    text = gpu.source(task).replace("ptx_kernel ", "").replace("llvm.nvvm.read.ptx.sreg.", "")
    for name in ("ctaid", "tid"):
        reader = f"define i32 @{name}.x() {{\n%value = load i32, i32* @{name}\nret i32 %value\n}}"
        text = text.replace(f"declare i32 @{name}.x()", f"@{name} = global i32 0\n{reader}")
    text += "define void @place(i32 %block, i32 %thread) {\nstore i32 %block, i32* @ctaid\n"
    text += "store i32 %thread, i32* @tid\nret void\n}\n"
    address, place = llvm.load(llvm.object_file(text, cpu.host()), cpu.host(), "rhpg_jax_loop", "place")
    thread = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * task.buffer_count)(address)
    place = ctypes.CFUNCTYPE(None, ctypes.c_int32, ctypes.c_int32)(place)
    assert task.runs % gpu.THREADS

    def launch(*operands):
        arrays = [*map(np.asarray, operands), *(np.zeros(result.shape, result.dtype) for result in results)]
        guard = b"\xff" * GUARD  # NaN as a float, so a stray read shows too
        buffers = [np.frombuffer(guard + array.tobytes() + guard, np.uint8).copy() for array in arrays]
        for block, index in np.ndindex(gpu.blocks(task.runs), gpu.THREADS):
            place(block, index)
            thread(*(buffer.ctypes.data + GUARD for buffer in buffers))
        assert all(buffer[:GUARD].tobytes() == buffer[-GUARD:].tobytes() == guard for buffer in buffers)
        after = [b[GUARD:-GUARD].view(a.dtype).reshape(a.shape) for b, a in zip(buffers, arrays, strict=True)]
        assert all(a.tobytes() == b.tobytes() for a, b in zip(arrays[: len(operands)], after, strict=False))
        launches.append(task.runs)
        return after[len(operands) :]

    return jax.pure_callback(launch, list(results), *operands)


launches = []


def test_the_gpus_code_on_the_cpu_agrees_with_plain_xla(monkeypatch):
    def learn(kernel):
        problem = rhpg.load_plant("two-state", process_noise=0.1)
        method = rhpg.OnePoint([1500, 1100], 1.0, optimizer)
        return rhpg.solve(problem, method, KEY, horizon=2, runs=37, devices=jax.devices()[:1], kernel=kernel)

    optimizer = optax.sgd(lambda i: 0.02 / (i + 500.0))
    monkeypatch.setattr(cpu, "call", launch_on_the_cpu)
    launches.clear()
    threads, plain = learn(True), learn(False)
    assert len(launches) == 2  # one for each stage
    np.testing.assert_allclose(threads.gains, plain.gains, atol=1e-4)
    np.testing.assert_array_equal(threads.queries, plain.queries)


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
        assert "rhpg_jax_" not in lowered(None)
        with pytest.raises(ValueError, match=cause):
            lowered(True)
    assert sum(cause in str(warning.message) for warning in caught) == 1


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("jax_cuda13_plugin"), reason="needs XLA's GPU compiler; see .ci/run")
def test_xla_compiles_the_solver_for_an_a100_with_one_launch_a_stage():
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    done = subprocess.run(
        [sys.executable, "-m", "tests.kernel.a100"], cwd=ROOT, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout.splitlines()[-1])
    # The only loop around the one launch is the scan over three stages, so it takes all the steps of a stage.
    assert found["noisy rollouts"] == found["study"] == [[3]]
    assert [3, None] in found["least squares"]  # one for each block of rollouts
