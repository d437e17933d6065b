"""A progress bar for terminals and notebooks that stays quiet when piped."""

import sys
from typing import Any

import jax


def progress_bar(runs: int, done: int, description: str, *, wanted: bool = True) -> Any:
    """Of `runs`, `done` were made earlier; they do not count towards the estimate of the time left."""
    from tqdm import tqdm

    watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(
        total=runs,
        initial=done,
        desc=description,
        disable=not (wanted and watched and jax.process_index() == 0),
        mininterval=0,
        smoothing=0,
        bar_format="{desc} {percentage:3.0f}%|{bar:20}| {n_fmt}/{total_fmt} runs, {elapsed} gone, {remaining} left",
    )
