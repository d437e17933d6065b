"""What the command line sets up: its cache of compiled code, and its cluster."""

import os
import stat

import jax
import numpy as np
import pytest

from rhpg_jax._cli.cache import compilation_cache
from rhpg_jax._cli.devices import _is_one_of_slurms_tasks


@pytest.fixture
def cached(tmp_path, monkeypatch):
    """Compiles a new copy of one program under the cache, and tells whether it was found there."""
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setattr("platformdirs.user_cache_path", lambda *_, **__: tmp_path / "cache")
    events, usual = [], jax.config.jax_compilation_cache_dir
    monkeypatch.setattr(jax._src.monitoring, "_event_listeners", [lambda event, **_: events.append(event)])
    jax.config.update("jax_compilation_cache_dir", None)

    def run():
        events.clear()
        with compilation_cache():
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            assert jax.jit(lambda x: 3 * x + 1)(np.float32(2)) == 7
        assert jax.config.jax_compilation_cache_dir is None
        return any(event.endswith("cache_hits") for event in events)

    yield run
    jax.config.update("jax_compilation_cache_dir", usual)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("damage", [lambda data: data[:50], lambda data: data[:90] + b"?" * 9 + data[99:]])
def test_the_cache_is_private_and_mends_itself(cached, tmp_path, damage):
    assert [cached(), cached()] == [False, True]
    assert stat.S_IMODE((tmp_path / "cache").stat().st_mode) == 0o700
    for entry in (tmp_path / "cache").glob("*-cache"):
        entry.write_bytes(damage(entry.read_bytes()))
    assert [cached(), cached()] == [False, True]


def test_a_cache_that_cannot_be_made_or_trusted_is_not_used(cached, tmp_path):
    (tmp_path / "cache").touch()
    assert [cached(), cached()] == [False, False]
    (tmp_path / "cache").unlink()
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache").chmod(0o777)
    assert [cached(), cached()] == [False, False]
    assert os.listdir(tmp_path / "cache") == []


SRUN = {"JOB_ID": "7", "STEP_NODELIST": "node[1-2]", "NTASKS": "4", "PROCID": "0", "LOCALID": "0", "STEP_ID": "0"}


@pytest.mark.parametrize(
    ("changes", "has_peers"),
    [
        pytest.param({}, True, id="srun"),
        pytest.param({"PTY_PORT": "40001"}, False, id="srun --pty bash"),
        pytest.param({"STEP_ID": "4294967290"}, False, id="salloc's own shell"),
        pytest.param({"STEP_NUM_TASKS": "1"}, False, id="one task of a larger job"),
        pytest.param({"STEP_NODELIST": None}, False, id="a batch script"),
        pytest.param({"PROCID": None}, False, id="ssh into a job"),
    ],
)
def test_only_real_peers_are_waited_for(changes, has_peers, monkeypatch):
    variables = {f"SLURM_{name}": value for name, value in (SRUN | changes).items() if value}
    monkeypatch.setattr(os, "environ", variables)
    assert _is_one_of_slurms_tasks() == has_peers
