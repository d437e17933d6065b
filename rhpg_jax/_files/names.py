"""The names of a plant's matrices, and how a name from a file is made safe to print and to use in a path."""

import re
from collections.abc import Sequence

MEANINGS = {
    "A": "state matrix",
    "B": "input matrix",
    "Q": "state weight",
    "R": "input weight",
    "S": "cross weight",
    "E": "descriptor matrix",
    "terminal": "terminal weight",
}
_LISTED = 40  # names in one message


def plain_text(name: str, fallback: str = "plant") -> str:
    """One short line, with nothing that a terminal would act on."""
    printable = "".join(character if character.isprintable() else " " for character in name[:1000])
    return " ".join(printable.split())[:60] or fallback


def listed(things: Sequence[object]) -> str:
    return ", ".join(map(str, things[:_LISTED])) + (", ..." if len(things) > _LISTED else "")


def file_stem(name: str) -> str:
    """A name that cannot leave its folder, on any file system."""
    return re.sub(r"[^A-Za-z0-9_-]+", "_", name).strip("_-") or "plant"
