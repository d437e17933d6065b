"""Programs on disk: used when they fit, and never at the cost of more than time."""

import json
import os
import stat
import subprocess
import sys

import jax
import numpy as np
import pytest

from rhpg_jax._kernel.backends import cpu
from rhpg_jax._solver import stored
from rhpg_jax._tracing import hooks, program_key, store
from tests.helpers import ROOT


@pytest.fixture
def traced(tmp_path, monkeypatch):
    """Gets one program as a new process would, checks it, and tells whether it had to be traced."""
    usual = {name: jax.config.values[name] for name in SETTINGS}
    for name, value in (SETTINGS | {"jax_compilation_cache_dir": str(tmp_path)}).items():
        jax.config.update(name, value)
    hooks.reopen_compilation_cache()
    monkeypatch.setattr(program_key, "_installation", tuple)
    monkeypatch.setattr(stored, "source_is_as_imported", lambda: True)

    def get(settings=1, function=lambda x: x.cumsum()):
        calls = []
        stored._in_memory.clear()
        x = np.arange(3, dtype=np.float32)
        program = stored.stored_program(lambda x: calls.append(1) or function(x), [x], settings, tuple, CPU)
        if program is not None:
            np.testing.assert_array_equal(program(x), [0, 1, 3])
        return program is None or bool(calls)

    yield get
    for name, value in usual.items():
        jax.config.update(name, value)
    hooks.reopen_compilation_cache()


SETTINGS = {"jax_compilation_cache_dir": None, "jax_persistent_cache_min_compile_time_secs": 0}
CPU = jax.devices()[:1]


def test_a_program_is_traced_once_for_each_setting_and_processor(traced, tmp_path, monkeypatch):
    assert [traced(), traced(), traced(2), traced(2), traced()] == [True, False, True, False, False]
    assert stat.S_IMODE((tmp_path / "rhpg_jax").stat().st_mode) == 0o700
    other = cpu.host()._replace(features="-avx2")
    monkeypatch.setattr(cpu, "host", lambda: other)
    assert traced()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("damage", [lambda _: b"", lambda data: data[:50], lambda data: data[:90] + b"?" + data[91:]])
def test_a_damaged_file_is_replaced_while_jaxs_cache_still_holds_the_program(traced, tmp_path, damage):
    traced()
    (path,) = (tmp_path / "rhpg_jax").iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [traced(), traced()] == [True, False]


def test_a_file_under_another_programs_name_is_not_used(traced, tmp_path):
    traced(1), traced(2)
    first, second = (tmp_path / "rhpg_jax").iterdir()
    second.write_bytes(first.read_bytes())
    assert sorted([traced(1), traced(2)]) == [False, True]


def test_a_folder_that_others_can_write_to_is_not_used(traced, tmp_path):
    traced()
    (tmp_path / "rhpg_jax").chmod(0o777)
    assert traced()


def test_the_files_that_were_unused_longest_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "MAX_BYTES", 2500)
    files = store.Store(tmp_path)
    for age, key in enumerate("ab"):
        files.write(key, bytes(1000))
        os.utime(tmp_path / f"{key}.program", (age, age))
    files.read("a")
    files.write("c", bytes(1000))
    assert [key for key in "abc" if files.read(key)] == ["a", "c"]


def test_a_program_that_calls_python_is_not_stored(traced, tmp_path):
    def through_python(x):
        return jax.pure_callback(np.cumsum, x, x)

    assert traced(function=through_python)
    assert not list((tmp_path / "rhpg_jax").iterdir())


@pytest.mark.parametrize("name", ["serialize", "deserialize_and_load"])
def test_without_jaxs_functions_for_storing(traced, name, monkeypatch):
    monkeypatch.delattr(f"jax.experimental.serialize_executable.{name}")
    assert [traced(), traced()] == [True, True]


SCRIPT = """
import json, jax, numpy as np, rhpg_jax as rhpg
from rhpg_jax._solver import batch
jax.config.update("jax_num_cpu_devices", 2)
traces, learn = [], batch.learn
batch.learn = lambda *arguments: traces.append(1) or learn(*arguments)
problem = rhpg.LQR(np.eye(3) / 2, np.eye(3), 1, 1)  # large enough for LAPACK
result = rhpg.solve(problem, rhpg.TwoPoint(200), jax.random.key(0), horizon=2, runs=4, kernel=True)
print(json.dumps([len(traces), np.asarray(result.K).tolist()]))
"""


@pytest.mark.slow
def test_a_second_process_gets_the_same_numbers_without_tracing(tmp_path):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", SCRIPT]
    first, second = (json.loads(subprocess.check_output(command, cwd=ROOT, env=environment)) for _ in range(2))
    assert (first[0], second[0]) == (1, 0)
    assert first[1] == second[1]
