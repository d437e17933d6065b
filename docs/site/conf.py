"""How Sphinx makes a site of pages that are written to be read as plain Markdown too."""

import argparse
import importlib
import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

from rhpg_jax import __version__
from rhpg_jax._cli.parser import build_parser

project = "rhpg_jax"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "literal"  # docstrings mark code with single backticks
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes, which say more
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"rhpg_jax {release}"
html_math_renderer = "mathml"  # which browsers draw by themselves, so the site needs no network
html_show_copyright = False


def _entries(module_name: str) -> str:
    """An entry for each public function and class of a module."""
    module, entries = importlib.import_module(module_name), []
    for name in sorted(module.__all__, key=str.lower):
        if isinstance(member := getattr(module, name), type):
            options = "   :members:\n   :inherited-members: int, tuple\n"
            entries.append(f".. autoclass:: {module_name}.{name}\n{options}")
        elif callable(member):
            entries.append(f".. autofunction:: {module_name}.{name}\n")
    return "```{eval-rst}\n" + "\n".join(entries) + "```"


def _commands() -> str:
    (commands,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    return "\n\n".join(f"## {one.prog}\n\n```text\n{one.format_help()}```" for one in commands.choices.values())


def _fill_in_markers(app: Sphinx, page: str, source: list[str]) -> None:
    """The markers are comments, which do not show in the repository."""
    text = re.sub(r"<!-- every public name of (\S+) -->", lambda marker: _entries(marker[1]), source[0])
    source[0] = re.sub(r"<!-- the help of every command -->", lambda _: _commands(), text)


def _keep_formulas(app: Sphinx, kind: str, name: str, member: object, options: object, lines: list[str]) -> None:
    """In a docstring, an indented paragraph is a formula, and the bars and stars in a sentence are mathematics."""
    paragraphs = []
    for paragraph in "\n".join(lines).split("\n\n"):
        if paragraph.startswith("    ") and ">>>" not in paragraph:
            paragraphs.append(f".. code-block:: text\n\n{paragraph}")
        else:
            paragraphs.append(paragraph if ">>>" in paragraph else re.sub(r"`[^`]*`|[|*]", _escaped, paragraph))
    lines[:] = "\n\n".join(paragraphs).split("\n")


def _escaped(found: re.Match[str]) -> str:
    return found[0] if found[0].startswith("`") else f"\\{found[0]}"


def _write_mathml(writer: HTML5Translator, node: nodes.Element) -> None:
    is_block = isinstance(node, nodes.math_block)
    equation = convert(node.astext(), display="block" if is_block else "inline")
    writer.body.append(f"<p>{equation}</p>" if is_block else equation)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.connect("source-read", _fill_in_markers)
    app.connect("autodoc-process-docstring", _keep_formulas, priority=100)  # before Napoleon reads the sections
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
