"""The studies' figures."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from rhpg_jax._plotting import METHOD_STYLES, describe, panels
from rhpg_jax.studies._propagation import ErrorPropagation
from rhpg_jax.studies._series import Series, power_law

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEANINGS = {"first-hit": "mean queries to the first hit", "budget": "queries for 90% of runs within ε"}


def plot_complexity(series: Series | Sequence[Series]) -> "Figure":
    """Queries against 1/eps on log-log axes, with dashed power-law fits; a panel for each plant and rule."""
    groups: dict[tuple[str, str], list[Series]] = {}
    for curve in [series] if isinstance(series, Series) else series:
        groups.setdefault((curve.settings["plant"], curve.settings["rule"]), []).append(curve)
    figure, axes = panels(len(groups))
    for axis, ((plant, rule), curves) in zip(axes, groups.items(), strict=True):
        for curve in curves:
            method, mean = curve.settings["method"], curve.mean
            slope, factor = power_law(curve.eps, mean)
            label = f"{method}: slope {slope:.2f}" if np.isfinite(slope) else method
            (points,) = axis.plot(
                1 / curve.eps, mean, linestyle="", label=label, **METHOD_STYLES.get(method, {"marker": "x"})
            )
            axis.plot(1 / curve.eps, factor / curve.eps**slope, "--", color=points.get_color(), linewidth=1)
        if any(np.isfinite(curve.mean).any() for curve in curves):
            axis.set(xscale="log", yscale="log")
            ticks = 1 / curves[0].eps[:: len(curves[0].eps) // 8 + 1]
            axis.set_xticks(ticks, [f"{float(f'{tick:.2g}'):g}" for tick in ticks])
            axis.set_xticks([], minor=True)
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.16), "ncols": 2} if len(curves) > 2 else {}
        describe(axis, f"{plant}, {len(curves[0].queries)} runs", "1/ε", _MEANINGS[rule], **below)
    return figure


def plot_propagation(propagation: ErrorPropagation, *, title: str = "Error propagation") -> "Figure":
    """The largest measured error against the horizon, beside the two bounds."""
    figure, (axis,) = panels(1)
    axis.semilogy(
        propagation.horizons, propagation.exponential_bound, ":", color="#D55E00", label="prior bound (exponential)"
    )
    axis.semilogy(
        propagation.horizons, propagation.linear_bound, "--", color="#0072B2", label="the paper's bound (linear)"
    )
    axis.semilogy(
        propagation.horizons,
        propagation.error.max(axis=0),
        "ko-",
        ms=4,
        label=f"measured, worst of {len(propagation.error)} runs",
    )
    axis.locator_params(axis="x", integer=True)
    describe(
        axis,
        f"{title}: stage errors of {propagation.stage_error:.1e}",
        "horizon N",
        "error passed on to the final gain",
    )
    return figure
