import subprocess
import sys

import pytest

import rhpg_jax as rhpg
from tests.helpers import ROOT, start_command


def test_no_folder_has_over_16_files():
    folders = [path.parent for top in ("rhpg_jax", "tests", "benchmarks") for path in (ROOT / top).rglob("__init__.py")]
    assert [folder for folder in folders if len(list(folder.glob("*.py*"))) > 16] == []


def test_importing_loads_no_plotting_library_and_changes_no_setting():
    script = """
import sys, jax, optax
before = dict(jax.config.values)
from rhpg_jax import *
assert before.items() <= jax.config.values.items()
assert not {"matplotlib", "gymnasium", "control"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # raises if a backend has started
"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)


def test_version():
    assert start_command("--version").communicate()[0] == f"rhpg-jax {rhpg.__version__}\n"


@pytest.mark.parametrize("module", [rhpg, rhpg.theory, rhpg.studies])
def test_the_reference_lists_every_export(module):
    reference = (ROOT / "docs/reference.md").read_text()
    assert [name for name in module.__all__ if f"`{name}" not in reference] == []


def test_every_status_is_explained():
    page = (ROOT / "docs/statuses.md").read_text()
    for status in rhpg.Status:
        assert f"| {status.value} | `{status.name}` |" in page
        assert status.message
