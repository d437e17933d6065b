"""A study's folder. Whatever it holds must be that study's own, so that the same command can resume."""

import hashlib
import json
from pathlib import Path

from rhpg_jax._files.atomic import check_writable, write_atomically
from rhpg_jax._files.formats import FORMAT, strict_json
from rhpg_jax._files.names import file_stem
from rhpg_jax.studies._cluster import on_lead
from rhpg_jax.studies._complexity import Study

SUMMARY, FIGURE, _RECORD = "study.json", "study.png", "settings.json"


def claim_folder(given: Path | None, studies: list[Study], overwrite: bool) -> Path:
    """Before any work, check the folder and let each study go on from its checkpoint there."""
    settings = strict_json({"format": FORMAT, "series": [study.settings for study in studies]})
    digest = hashlib.sha256(settings.encode()).hexdigest()[:8]
    folder = given or Path("results", f"study-{studies[0].settings['rule']}-{digest}")
    checkpoints = [folder / f"{file_stem(s.settings['plant'])}-{s.settings['method']}.npz" for s in studies]
    on_lead(lambda: _clear(folder, checkpoints) if overwrite else _check_owner(folder, settings))
    for study, checkpoint in zip(studies, checkpoints, strict=True):
        study.keep_in(checkpoint)
    on_lead(lambda: write_atomically(folder / _RECORD, settings.encode(), overwrite=True))
    return folder


def _clear(folder: Path, checkpoints: list[Path]) -> None:
    check_writable(folder / _RECORD, overwrite=True)
    for path in [folder / SUMMARY, folder / FIGURE, *checkpoints, folder / _RECORD]:
        path.unlink(missing_ok=True)


def _check_owner(folder: Path, settings: str) -> None:
    record = folder / _RECORD
    if not record.exists():
        for name in (SUMMARY, FIGURE):
            check_writable(folder / name, overwrite=False)
        return
    advice = "Nothing was changed. Choose another --out, or pass --overwrite to start again."
    try:
        recorded = json.loads(record.read_bytes())
    except ValueError:
        raise ValueError(f"{record} is damaged. {advice}") from None
    if recorded != json.loads(settings):
        raise ValueError(f"{folder} holds a study with other settings; {record.name} lists them. {advice}")
