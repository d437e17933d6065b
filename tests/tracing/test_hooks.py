"""Each private hook of JAX is taken away in turn: the work goes on without it, or a message names it."""

import importlib
import re
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import rhpg_jax as rhpg
from rhpg_jax._kernel.backends import cpu
from rhpg_jax._kernel.choice import Kernel
from rhpg_jax._tracing import hooks
from rhpg_jax._tracing.snapshot import Snapshot
from tests.helpers import KEY, ROOT


@pytest.fixture
def remove(monkeypatch):
    """Hides a name from this package only. JAX itself still uses it, as a release without it would not."""
    import_module = importlib.import_module

    def without(module, name):
        def find(wanted):
            return types.SimpleNamespace() if wanted == module else import_module(wanted)

        assert hasattr(import_module(module), name) or module in ("jax.experimental", "jaxlib.gpu_triton")
        monkeypatch.setattr(
            hooks, "importlib", types.SimpleNamespace(import_module=find, resources=importlib.resources)
        )

    jax.devices()
    hooks.own_cpu_device.cache_clear()
    yield without
    hooks.own_cpu_device.cache_clear()


def count_to_three(kernel, step=lambda i: i + 1):
    """The count, and whether the kernel made it."""

    def count(start):
        loop = (lambda i: i < 3, step, start)
        result, may_be_fused = kernel.either(lambda: kernel.while_loop(*loop), lambda: jax.lax.while_loop(*loop))
        return result, may_be_fused and kernel.runs()

    return tuple(map(int, jax.jit(count)(np.int32(0))))


def test_no_other_file_reaches_into_jax():
    private = re.compile(r"jax\._src|^\s*(from|import) jaxlib|make_cpu_client", re.MULTILINE)
    users = [path.name for path in (ROOT / "rhpg_jax").rglob("*.py") if private.search(path.read_text())]
    assert set(users) <= {"hooks.py"}


def test_a_thread_setting(remove):
    with hooks.thread_setting("enable_x64", True):
        assert jnp.zeros(1).dtype == np.float64
    remove("jax.experimental", "no_such_switch")
    with pytest.raises(hooks.MissingHook, match="to set jax_no_such_switch"):
        hooks.thread_setting("no_such_switch", True)


def test_without_the_switch_of_shard_maps_checks(remove):
    def riccati(check):
        mesh, spec = jax.make_mesh((1,), ("i",), (jax.sharding.AxisType.Auto,)), PartitionSpec("i")
        solve = jax.vmap(lambda pole: rhpg.dare(pole, 1, 1, 1).P[0, 0])
        return jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=check))(jnp.ones(1))

    remove("jax._src.config", "_check_vma")
    with pytest.raises(hooks.MissingHook, match="Pass check_vma=False"):
        riccati(True)
    np.testing.assert_allclose(riccati(False), (1 + 5**0.5) / 2, rtol=1e-5)


def test_without_eval_context(monkeypatch):
    def program(x):
        with hooks.outside_any_trace():
            return x * int(jnp.add(1, 2))

    monkeypatch.delattr(jax.core, "eval_context")
    assert jax.jit(lambda: program(2))() == 6


def test_snapshots_without_debug_information_or_translated_parameters(monkeypatch):
    assert hooks.source_of(object()) == ""
    bare = types.SimpleNamespace(bind=jax.lax.integer_pow_p.bind)
    assert hooks.bind(bare, [np.float32(3)], {"y": 2}) == 9
    monkeypatch.setattr(hooks, "source_of", lambda _: "")
    snapshot, _ = Snapshot.take(lambda x: jnp.clip(2.5 * x, 0, 4), lambda f, x: f(x), lambda: [np.ones(2, "f")])
    np.testing.assert_array_equal(snapshot(np.array([1, 2], "f")), [2.5, 4])


def test_without_jaxs_threefry_functions(remove):
    def step(i):
        return i + jax.random.randint(jax.random.fold_in(KEY, i), (), 1, 2)

    remove("jax.extend.random", "threefry_prng_impl")
    assert count_to_three(Kernel(False, "cpu", 8), step) == (3, False)
    with pytest.raises(ValueError, match="lacks jax.extend.random.threefry_prng_impl"):
        count_to_three(Kernel(True, "cpu", 8), step)


def test_without_a_sign_of_export(monkeypatch):
    is_for_export = hooks.is_for_export
    monkeypatch.setattr(hooks, "is_for_export", lambda _: is_for_export(object()))
    assert count_to_three(Kernel(False, None, 8)) == (3, False)
    assert count_to_three(Kernel(False, "cpu", 8)) == (3, True)  # a plain call is never exported


def test_without_the_header_of_the_foreign_interface(monkeypatch, tmp_path):
    monkeypatch.setattr(importlib.resources, "files", lambda _: tmp_path)
    cpu._interface_version.cache_clear()
    assert count_to_three(Kernel(False, "cpu", 8)) == (3, False)
    with pytest.raises(ValueError, match="lacks jaxlib/include/xla/ffi/api/c_api.h"):
        count_to_three(Kernel(True, "cpu", 8))


def test_an_old_jax_without_tritons_launcher_is_named_as_the_obstacle(remove, monkeypatch):
    monkeypatch.setattr(jax, "__version_info__", (0, 7, 2))
    remove("jaxlib.gpu_triton", "TritonKernel")
    with pytest.raises(ValueError, match="before JAX 0.8. Upgrade JAX"):
        count_to_three(Kernel(True, "cuda", 8))


def test_without_a_way_to_reopen_the_cache(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.compilation_cache.compilation_cache", None)
    assert hooks.reopen_compilation_cache() is None


def test_without_make_cpu_client(remove):
    assert hooks.own_cpu_device() not in jax.devices()
    hooks.own_cpu_device.cache_clear()
    remove("jaxlib.xla_client", "make_cpu_client")
    with pytest.warns(UserWarning, match="lacks jaxlib.xla_client.make_cpu_client"):
        assert hooks.own_cpu_device() in jax.devices()


@pytest.mark.slow
def test_a_python_simulator_is_solved_without_make_cpu_client(remove):
    def episode(policy, steps, seed):
        x, cost = np.random.default_rng(seed).normal(size=1), 0.0
        for _ in range(steps):
            u = policy(x)
            x, cost = 2 * x + u, cost + x @ x + u @ u
        return cost + x @ x

    remove("jaxlib.xla_client", "make_cpu_client")
    with pytest.warns(UserWarning, match="make_cpu_client"):
        result = rhpg.solve(rhpg.PythonSimulator(episode, states=1, inputs=1, max_steps=60), rhpg.LeastSquares(), KEY)
    np.testing.assert_allclose(result.K, [[(1 + 5**0.5) / 2]], rtol=1e-2)
