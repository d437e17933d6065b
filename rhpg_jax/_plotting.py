"""What all figures share. Matplotlib is imported only when one is drawn, and pyplot never."""

import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rhpg_jax._core.atomic import write_atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes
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
    _style(axes)
    return figure, axes


def grid(rows: int, columns: int) -> tuple["Figure", list[list["Axes"]]]:
    """Low panels for signals over time. Those of a column share their time axis."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.4 * columns, 0.8 + 2.1 * rows), dpi=120, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, sharex="col")
    _style(list(axes.flat))
    return figure, axes.tolist()


def _style(axes: list["Axes"]) -> None:
    for axis in axes:
        axis.grid(alpha=0.25)
        axis.set_axisbelow(True)
        axis.spines[["top", "right"]].set_visible(False)


def describe(axis: "Axes", title: str, x: str, y: str, **legend: Any) -> None:
    """Titles, legends and the y label may hold names from a file, so dollar signs in them stay plain text."""
    axis.set_title(title, parse_math=False)
    axis.set_xlabel(x)
    axis.set_ylabel(y, parse_math=False)
    if axis.get_legend_handles_labels()[0]:
        for text in axis.legend(**{"fontsize": 9, "framealpha": 0.9} | legend).get_texts():
            text.set_parse_math(False)


def save_figure(figure: "Figure", path: Path, *, overwrite: bool) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=path.suffix.removeprefix(".") or "png")
    write_atomically(path, buffer.getvalue(), overwrite=overwrite)
