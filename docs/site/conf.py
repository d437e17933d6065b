"""How Sphinx makes a site of pages that are written to be read as plain Markdown too."""

import argparse
import importlib
import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import rhpg_jax
from rhpg_jax._cli.parser import build_parser

project = "rhpg_jax"
release = rhpg_jax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "literal"  # docstrings mark code with single backticks
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes, which say more
napoleon_numpy_docstring = False
napoleon_use_ivar = True
napoleon_attr_annotations = False
smartquotes_action = "D"  # dashes only, since a prime is a transpose

html_theme = "furo"
html_title = f"rhpg_jax {release}"
html_math_renderer = "mathml"  # which browsers draw by themselves, so the site needs no network
html_show_copyright = False
html_show_sourcelink = False
html_static_path = ["manual.css"]
html_css_files = ["manual.css"]


def _entries(module_name: str) -> str:
    """An entry for a module, and for each of its public names."""
    module, entries = importlib.import_module(module_name), [f".. automodule:: {module_name}\n"]
    for name in sorted(module.__all__, key=str.lower):
        if isinstance(member := getattr(module, name), type):
            options = "   :members:\n   :inherited-members: int, tuple\n"
            entries.append(f".. autoclass:: {module_name}.{name}\n{options}")
        elif callable(member):
            entries.append(f".. autofunction:: {module_name}.{name}\n")
        elif isinstance(member, str):
            entries.append(f".. py:data:: {name}\n   :value: {member!r}\n")
    return "```{eval-rst}\n" + "\n".join(entries) + "```"


def _commands() -> str:
    (commands,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    return "\n\n".join(f"## {one.prog}\n\n```text\n{one.format_help()}```" for one in commands.choices.values())


def _front_page() -> str:
    """The README. Each row of its table of pages becomes a section of the sidebar."""
    text = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    text = text.replace("[CONTRIBUTING.md](CONTRIBUTING.md)", "`CONTRIBUTING.md`")  # which is no page of the site
    text = text.replace("](", "](../").replace("](../docs/", "](")
    for kind, cell in re.findall(r"^\| (.+?) \| (\[.+) \|$", text, re.MULTILINE):
        pages = "\n".join(f"{title} <{path}>" for title, path in re.findall(r"\[(.+?)\]\((.+?)\.md\)", cell))
        text += f"\n```{{toctree}}\n:hidden:\n:caption: {kind}\n\n{pages}\n```\n"
    return text


def _fill_in_markers(app: Sphinx, page: str, source: list[str]) -> None:
    """The markers are comments, which do not show in the repository."""
    text = _front_page() if source[0].startswith("<!-- the README -->") else source[0]
    text = text.replace("../README.md", "index.md")
    text = re.sub(r"<!-- every public name of (\S+) -->", lambda marker: _entries(marker[1]), text)
    source[0] = re.sub(r"<!-- the help of every command -->", lambda _: _commands(), text)


def _link_public_names(app: Sphinx, page: nodes.document) -> None:
    """Code such as `Identify(order=2)` becomes a link to its entry. Commands only share such names."""
    if app.env.docname == "reference/commands":
        return
    for code in list(page.findall(nodes.literal)):
        name = code.astext().removeprefix("rhpg.").partition("(")[0]
        is_linked = isinstance(code.parent, nodes.reference) or isinstance(code.parent.parent, addnodes.pending_xref)
        if name in rhpg_jax.__all__ and not is_linked and not isinstance(code.parent, nodes.title):
            target = {"refdomain": "py", "reftype": "obj", "reftarget": f"rhpg_jax.{name}"}
            code.replace_self(addnodes.pending_xref("", code.deepcopy(), **target))


def _keep_formulas(app: Sphinx, kind: str, name: str, member: object, options: object, lines: list[str]) -> None:
    """In a docstring, an indented paragraph is a formula, and the bars and stars in a sentence are mathematics."""
    paragraphs = []
    for paragraph in "\n".join(lines).split("\n\n"):
        if paragraph.startswith("    ") and ">>>" not in paragraph:
            paragraphs.append(f".. code-block:: text\n\n{paragraph}")
        else:
            paragraphs.append(paragraph if ">>>" in paragraph else re.sub(r"`[^`]*`|[|*]", _escaped, paragraph))
    lines[:] = "\n\n".join(paragraphs).split("\n")
    if kind == "property":
        lines[0] = f": {lines[0]}"  # Napoleon takes all before the first colon for a type


def _escaped(found: re.Match[str]) -> str:
    return found[0] if found[0].startswith("`") else f"\\{found[0]}"


def _write_mathml(writer: HTML5Translator, node: nodes.Element) -> None:
    is_block = isinstance(node, nodes.math_block)
    equation = convert(node.astext(), display="block" if is_block else "inline")
    writer.body.append(f"<p>{equation}</p>" if is_block else equation)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.connect("source-read", _fill_in_markers)
    app.connect("doctree-read", _link_public_names)
    app.connect("autodoc-process-docstring", _keep_formulas, priority=100)  # before Napoleon reads the sections
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
