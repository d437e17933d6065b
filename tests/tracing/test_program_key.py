"""A stored program's key changes with all that shapes the program, and is missing where that cannot be told."""

import functools
import importlib.metadata
import os
import time

import jax
import numpy as np
import optax
import pytest

import rhpg_jax as rhpg
from rhpg_jax._numerics import linalg
from rhpg_jax._tracing import program_key as keys
from rhpg_jax._tracing.program_key import program_key

PLANT = rhpg.LQR(2, 1, 1, 1)


@pytest.fixture
def package(tmp_path, monkeypatch):
    """A source file that stands for the package's, and a function that rewrites it before a new process starts."""
    folder = tmp_path / "rhpg_jax"
    folder.mkdir()
    monkeypatch.setattr(keys, "_PACKAGE", folder)

    def install(text):
        (folder / "method.py").write_text(text)
        os.utime(folder / "method.py", (1e9, 1e9))
        keys._installation.cache_clear()
        return folder / "method.py"

    install("RATE = 1")
    yield install
    keys._installation.cache_clear()


@pytest.mark.usefixtures("package")
def test_values_share_a_key_but_shapes_and_settings_do_not():
    assert program_key(PLANT, 1) == program_key(rhpg.LQR(3, 2, 1, 5), 1)
    different = [
        *((PLANT, setting) for setting in (1, 1.0, True, "1", (1,), [1], np.int32(1), np.dtype("f"), np.dtype("d"))),
        *((PLANT, setting) for setting in (linalg.norm, linalg.total, rhpg.Status.OK, *jax.devices()[:2])),
        *((PLANT, functools.partial(linalg.dot, number)) for number in (1, 2)),
        (rhpg.LQR(2, 1, 1, 1, rollout=True), 1),
        (rhpg.LQR(2, 1, 1, 1, x0="sphere"), 1),
        (rhpg.LQR(2, 1, 1, 1, process_noise=0.1), 1),
        (rhpg.LQR(np.eye(2), np.eye(2), 1, 1), 1),
        *((leaf, 1) for leaf in (1.0, np.float32(1), np.int32(1), np.ones(1, "f"))),
    ]
    found = {program_key(*case) for case in different}
    assert None not in found
    assert len(found) == len(different)


def test_the_key_follows_the_source_the_versions_and_jaxs_settings(package, monkeypatch):
    found = [program_key(PLANT, 1)]
    package("RATE = 2")
    found.append(program_key(PLANT, 1))
    monkeypatch.setattr(importlib.metadata, "version", lambda _: "99")
    package("RATE = 2")
    found.append(program_key(PLANT, 1))
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    found.append(program_key(PLANT, 1))
    with jax.default_matmul_precision("bfloat16"):
        found.append(program_key(PLANT, 1))
    assert None not in found
    assert len(set(found)) == 5


def test_source_that_was_edited_after_the_import_has_no_key(package):
    os.utime(package("RATE = 3"), (time.time(), time.time()))
    assert program_key(PLANT, 1) is None


class Own(rhpg.OnePoint):
    pass


@pytest.mark.usefixtures("package")
@pytest.mark.parametrize(
    "make",
    [
        lambda: (Own(10), 1),
        lambda: (rhpg.OnePoint(10, 1.0, optax.sgd(0.1)), 1),
        lambda: (rhpg.LQR(2, 1, 1, 1, x0=lambda key: jax.random.normal(key, (1,))), 1),
        lambda: (PLANT, functools.wraps(linalg.norm)(lambda array: 0)),
        lambda: (PLANT, object()),
        lambda: (jax.device_put(1.0, jax.devices()[1]), 1),
    ],
    ids=["a subclass", "an optimizer", "a sampler", "a wrapper under our name", "any object", "a placed array"],
)
def test_what_is_the_users_own_has_no_key(make):
    assert program_key(*make()) is None
