"""Every example in the README, the docs and the docstrings, and every notebook."""

import doctest
import importlib
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.slow
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = sorted(path for path in (ROOT / "rhpg_jax").rglob("*.py") if ">>>" in path.read_text())
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("path", MODULES, ids=lambda path: path.stem)
def test_docstrings(path):
    failed, attempted = doctest.testmod(importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts)))
    assert attempted
    assert not failed


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "(?:python|sh)")], ids=lambda page: page.stem)
def test_pages(page, tmp_path):
    """A page's Python blocks form one script. Its `rhpg-jax` commands follow; .ci/run covers the installs."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": path}, "check": True, "timeout": 900}
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    for plant in blocks(page, "json"):
        (tmp_path / "plant.json").write_text(plant)
    subprocess.run([sys.executable, "-c", "\n".join(blocks(page, "python"))], **options)
    for block in blocks(page, "sh"):
        if block.startswith("rhpg-jax"):
            subprocess.run(["bash", "-ec", block], **options)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks(path, tmp_path):
    import nbclient
    import nbformat

    cells = json.loads(path.read_text())["cells"]
    assert "You will get" in "".join(cells[0]["source"])
    assert not any(cell.get("outputs") for cell in cells)
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=900)
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
