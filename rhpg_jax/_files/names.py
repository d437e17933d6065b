"""The names of a plant's matrices, and how a name from a file is made safe to print and to use in a path."""

import re

MEANINGS = {
    "A": "state matrix",
    "B": "input matrix",
    "Q": "state weight",
    "R": "input weight",
    "S": "cross weight",
    "E": "descriptor matrix",
    "terminal": "terminal weight",
}


def plain_text(name: str) -> str:
    """One short line, with nothing that a terminal would act on."""
    printable = "".join(character if character.isprintable() else " " for character in name[:1000])
    return " ".join(printable.split())[:60] or "plant"


def file_stem(name: str) -> str:
    """A name that cannot leave its folder, on any file system."""
    return re.sub(r"[^A-Za-z0-9_-]+", "_", name).strip("_-") or "plant"
