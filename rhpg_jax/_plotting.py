"""What all figures share. Matplotlib is imported only when one is drawn, and pyplot never."""

import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rhpg_jax._core.atomic import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A colour-blind-safe palette, with a marker as a second cue.
METHOD_STYLES: dict[str, dict[str, Any]] = {
    "one-point": {"color": "#0072B2", "marker": "o"},
    "two-point": {"color": "#D55E00", "marker": "s"},
    "two-point-tuned": {"color": "#E69F00", "marker": "D"},
    "one-point-baseline": {"color": "#56B4E9", "marker": "^"},
    "least-squares": {"color": "#009E73", "marker": "v"},
    "identify": {"color": "#000000", "marker": "*"},
    "policy-gradient": {"color": "#CC79A7", "marker": "P"},
    "policy-gradient-one-point": {"color": "#882255", "marker": "X"},
    "discount-annealing": {"color": "#999933", "marker": "h"},
}


def panels(columns: int, rows: int = 1) -> tuple["Figure", list[Any]]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.4 * columns, 4.3 * rows), dpi=120, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axis in axes:
        axis.grid(alpha=0.25)
        axis.set_axisbelow(True)
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def describe(axis: Any, title: str, x: str, y: str, **legend: Any) -> None:
    """Titles and legends may hold a plant's name, so dollar signs in them stay plain text."""
    axis.set_title(title, parse_math=False)
    axis.set(xlabel=x, ylabel=y)
    if axis.get_legend_handles_labels()[0]:
        for text in axis.legend(**{"fontsize": 9, "framealpha": 0.9} | legend).get_texts():
            text.set_parse_math(False)


def save_figure(figure: "Figure", path: Path, *, overwrite: bool) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=path.suffix.removeprefix(".") or "png")
    write_atomically(path, buffer.getvalue(), overwrite=overwrite)
