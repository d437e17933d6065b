import subprocess
import sys

import pytest

import rhpg_jax as rhpg
from tests.helpers import ROOT, start_command


def test_no_folder_has_over_16_files():
    folders = [path.parent for top in ("rhpg_jax", "tests", "benchmarks") for path in (ROOT / top).rglob("__init__.py")]
    assert [folder for folder in folders if len(list(folder.glob("*.py*"))) > 16] == []
    assert [folder for folder in (ROOT / "docs").glob("**/") if len(list(folder.glob("*.*"))) > 16] == []


def test_the_readme_lists_every_page():
    pages = [page.relative_to(ROOT).as_posix() for page in (ROOT / "docs").glob("*/*.md")]
    assert pages
    assert [page for page in pages if f"]({page})" not in (ROOT / "README.md").read_text(encoding="utf-8")] == []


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
def test_every_export_has_a_docstring_for_the_reference(module):
    assert f"<!-- every public name of {module.__name__} -->" in (ROOT / "docs/reference/api.md").read_text()
    members = [getattr(module, name) for name in module.__all__ if name != "__version__"]
    assert [member for member in members if not vars(member).get("__doc__", member.__doc__)] == []


def test_every_status_is_explained():
    page = (ROOT / "docs/reference/statuses.md").read_text()
    for status in rhpg.Status:
        assert f"| {status.value} | `{status.name}` |" in page
        assert status.message
