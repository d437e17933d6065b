"""A study's folder. Whatever it holds must be that study's own, so that the same command can resume."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from rhpg_jax._core.atomic import check_writable, write_atomically
from rhpg_jax._files.formats import FORMAT, strict_json, versions
from rhpg_jax._plotting import save_figure
from rhpg_jax.studies._checkpoint import Resumable
from rhpg_jax.studies._cluster import on_lead

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RECORD = "settings.json"


class Folder(NamedTuple):
    path: Path
    summary: Path
    figure: Path

    def finish(self, report: Mapping[str, object], figure: "Figure", text: str | None) -> None:
        """Save the report and the figure, and print the text, or else the report as JSON."""
        report = {"format": FORMAT, **report, "versions": versions()}
        write_atomically(self.summary, strict_json(report, indent=1).encode(), overwrite=True)
        save_figure(figure, self.figure, overwrite=True)
        if text is None:
            print(strict_json(report | {"out": str(self.path)}))
        else:
            print(f"{text}\n\nFigure: {self.figure}\nData:   {self.path}")


def claim_folder(given: Path | None, command: str, variant: str, parts: Sequence[Resumable], overwrite: bool) -> Folder:
    """Before any work, check the folder and let each part of the command go on from its checkpoint there."""
    settings = strict_json({"format": FORMAT, "series": [part.settings for part in parts]})
    digest = hashlib.sha256(settings.encode()).hexdigest()[:8]
    path = given or Path("results", f"{command}-{variant}-{digest}")
    folder = Folder(path, path / f"{command}.json", path / f"{command}.png")
    checkpoints = [path / part.file_name for part in parts]
    on_lead(lambda: _clear(folder, checkpoints) if overwrite else _check_owner(folder, settings))
    for part, checkpoint in zip(parts, checkpoints, strict=True):
        part.keep_in(checkpoint)
    on_lead(lambda: write_atomically(path / _RECORD, settings.encode(), overwrite=True))
    return folder


def _clear(folder: Folder, checkpoints: list[Path]) -> None:
    check_writable(folder.path / _RECORD, overwrite=True)
    for path in [folder.summary, folder.figure, *checkpoints, folder.path / _RECORD]:
        path.unlink(missing_ok=True)


def _check_owner(folder: Folder, settings: str) -> None:
    record = folder.path / _RECORD
    if not record.exists():
        for path in (folder.summary, folder.figure):
            check_writable(path, overwrite=False)
        return
    advice = "Nothing was changed. Choose another --out, or pass --overwrite to start again."
    try:
        recorded = json.loads(record.read_bytes())
    except ValueError:
        raise ValueError(f"{record} is damaged. {advice}") from None
    if recorded != json.loads(settings):
        raise ValueError(f"{folder.path} holds a study with other settings; {record.name} lists them. {advice}")
