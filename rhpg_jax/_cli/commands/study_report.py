"""What `rhpg-jax study` prints."""

from typing import Any

from rhpg_jax._cli.tables import number, table


def failure(summary: dict[str, Any]) -> str | None:
    """Why a series has no usable figure for some eps, if so."""
    lost = [capped + diverged for capped, diverged in zip(summary["capped"], summary["diverged"], strict=True)]
    rows = zip(summary["eps"], summary["mean"], lost, strict=True)
    missed = [f"{eps:.3g}" for eps, mean, count in rows if number(mean) == "-" or count > summary["runs"] / 2]
    if not missed:
        return None
    return (
        f"rhpg-jax: {summary['method']} on {summary['plant']} did not reach eps = {', '.join(missed)}. "
        "Raise --step-cap or --horizon."
    )


def describe(summaries: list[dict[str, Any]]) -> str:
    details = [("plant", "method", "eps", "horizon", "queries", "capped", "diverged", "within eps")]
    slopes = [("plant", "method", "slope", "95% interval", "paper", "capped", "diverged", "within eps")]
    for summary in summaries:
        names = summary["plant"], summary["method"]
        columns = (summary[key] for key in ("eps", "horizons", "mean", "capped", "diverged", "within_eps"))
        details += [
            (*names, f"{eps:.3g}", str(horizon), number(mean, ",.0f"), str(capped), str(diverged), f"{share:.0%}")
            for eps, horizon, mean, capped, diverged, share in zip(*columns, strict=True)
        ]
        interval = " to ".join(number(end, ".2f") for end in summary["slope_interval"])
        fit = number(summary["slope"], ".2f"), interval, number(summary["paper_slope"], ".2f")
        share = sum(summary["within_eps"]) / len(summary["eps"])
        slopes.append((*names, *fit, str(sum(summary["capped"])), str(sum(summary["diverged"])), f"{share:.0%}"))
    first = summaries[0]
    heading = f"Rule: {first['rule']}. {first['runs']} runs for each eps, seed {first['seed']}."
    return f"{heading}\n\n{table(details)}\n\n{table(slopes)}"
