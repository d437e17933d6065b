"""A progress bar for terminals and notebooks that stays quiet when piped."""

import sys
from typing import Any


def progress_bar(runs: int, description: str, wanted: bool = True) -> Any:
    from tqdm import tqdm

    watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(
        total=runs,
        desc=description,
        disable=not (wanted and watched),
        mininterval=0,
        smoothing=0,
        bar_format="{desc} {percentage:3.0f}%|{bar:20}| {n_fmt}/{total_fmt} runs, {elapsed} gone, {remaining} left",
    )
