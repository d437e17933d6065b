"""The figure of a comparison."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from rhpg_jax._plotting import METHOD_STYLES, panels
from rhpg_jax.studies._curve import Curve
from rhpg_jax.studies._entrants import RESOLUTION
from rhpg_jax.studies._series import Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

_WORST, _FAILED = 1.0, 5.0  # where the chart draws larger errors, and failures
_OTHER_COLORS = ("#E69F00", "#332288", "#44AA99", "#777777")


def plot_comparison(curves: Curve | Sequence[Curve]) -> "Figure":
    """A row for each plant: the median error with its quartiles, against steps and episodes; and the share that
    stabilises the true plant. Failed runs count as the largest errors, and are drawn on a line of their own. Under
    process noise, a grey line is the Cramer-Rao floor that `compare` describes.
    """
    rows: dict[str, list[Settings]] = {}
    for curve in [curves] if isinstance(curves, Curve) else curves:
        rows.setdefault(curve.settings["plant"], []).append(curve.summary())
    if not rows:
        raise ValueError("curves is empty.")
    figure, axes = panels(3, len(rows))
    figure.set_size_inches(13, 0.7 + 3.9 * len(rows))
    styles, legend = dict(METHOD_STYLES), {}
    for row, (plant, summaries) in enumerate(rows.items()):
        by_steps, by_episodes, stabilized = axes[3 * row : 3 * row + 3]
        for summary in summaries:
            spare = _OTHER_COLORS[(len(styles) - len(METHOD_STYLES)) % len(_OTHER_COLORS)]
            style = styles.setdefault(summary["method"], {"color": spare, "marker": "d"})
            label, style = _marked(summary, style)
            _draw_errors(by_steps, summary["simulated_steps"], summary, style)
            _draw_errors(by_episodes, summary["episodes"], summary, style)
            (legend[label],) = stabilized.plot(summary["simulated_steps"], summary["share_stabilized"], **style)
        if floor := next((summary["cramer_rao"] for summary in summaries if "cramer_rao" in summary), None):
            label = f"Cramér-Rao floor (sees states; {floor['rollout']}-step episodes under K*, with random inputs)"
            legend[label] = _draw_floor(by_steps, floor["error"], summaries)
        for axis, x in [(by_steps, "simulated steps"), (by_episodes, "episodes")]:
            axis.set(xscale="log", yscale="log", xlabel=x, ylim=(RESOLUTION / 2, 2 * _FAILED))
            exponents = range(round(np.log10(RESOLUTION)), 0)
            ticks = [f"{'≤ ' * (10.0**k < 2 * RESOLUTION)}$10^{{{k}}}$" for k in exponents]
            axis.set_yticks([*(10.0**k for k in exponents), _WORST, _FAILED], [*ticks, "≥ 1", "failed"])
            axis.set_yticks([], minor=True)
            axis.axhspan(_FAILED / 2, 2 * _FAILED, color="0.92", zorder=0)
        by_steps.set_ylabel("relative gain error: median and quartiles")
        by_steps.set_title(f"{plant}; {summaries[0]['runs']} runs a point", loc="left", parse_math=False)
        stabilized.set(
            xscale="log", xlabel="simulated steps", ylabel="share of runs that stabilise", ylim=(-0.04, 1.04)
        )
    for axis in axes:
        axis.tick_params(axis="x", which="minor", labelbottom=False)  # they overlap on a narrow range
    box = figure.legend(
        legend.values(), legend.keys(), loc="outside lower center", ncols=3, frameon=False, handlelength=3
    )
    for text in box.get_texts():
        text.set_parse_math(False)
    return figure


def _marked(summary: Settings, style: Settings) -> tuple[str, Settings]:
    """The label and the style, which both show a method that is given more than costs."""
    label, style = summary["method"], style | {"markersize": 10 if style["marker"] == "*" else 6}
    if summary["sees"] == "states":
        label, style = f"{label} (sees states)", style | {"linestyle": ":"}
    if summary["needs_stable_start"]:
        label, style = f"{label} (needs a stabilising start)", style | {"linestyle": "--", "markerfacecolor": "white"}
    return label, style


def _draw_floor(axis: "Axes", error_at_one_step: float, summaries: list[Settings]) -> "Line2D":
    """Over the simulated steps of all the curves."""
    spent = [steps for summary in summaries for steps in summary["simulated_steps"] if steps > 0] or [1.0]
    steps = np.geomspace(min(spent) / 2, 2 * max(spent), 64)
    return axis.plot(steps, error_at_one_step / np.sqrt(steps), color="0.55", linewidth=3, alpha=0.7, zorder=1)[0]


def _draw_errors(axis: "Axes", spent: list[float], summary: Settings, style: Settings) -> None:
    errors = np.array([summary[key] for key in ("lower_quartile", "median_error", "upper_quartile")])
    low, median, high = np.where(np.isfinite(errors), np.clip(errors, RESOLUTION, _WORST), _FAILED)
    axis.plot(spent, median, **style)
    if len(spent) > 1:
        axis.fill_between(spent, low, high, color=style["color"], alpha=0.13, linewidth=0)
    else:
        axis.vlines(spent, low, high, color=style["color"], alpha=0.3, linewidth=5)
