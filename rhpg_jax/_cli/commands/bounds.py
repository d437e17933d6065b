"""Print what the paper's theorems prescribe for a plant, beside the prior result."""

import argparse
import dataclasses

from rhpg_jax._cli.plants import (
    read_plant,
    reading_report,
    reading_rows,
)
from rhpg_jax._cli.tables import number, table
from rhpg_jax._files.formats import FORMAT, strict_json
from rhpg_jax._files.plants import Plant
from rhpg_jax.theory import Bounds, bounds

_CONSTANTS = ("P_max", "a", "phi", "C1", "C2", "C3", "C_m", "mu", "L")
_SHOWN_STAGES = 20


def run(arguments: argparse.Namespace) -> int:
    plant = read_plant(arguments.plant, arguments)
    found = bounds(plant.problem, arguments.eps, zeta=arguments.zeta, sigma=arguments.sigma)
    report = {"format": FORMAT, "plant": plant.name, **reading_report(plant), **dataclasses.asdict(found)}
    print(strict_json(report) if arguments.json else _describe(plant, found))
    return 0


def _describe(plant: Plant, found: Bounds) -> str:
    parts = [
        f"{plant.name}: eps = {found.eps:g}, zeta = {found.zeta:g}, sigma = {found.sigma:g}",
        table(reading_rows(plant)),
    ]
    if found.failed_assumptions:
        parts.append("\n  ".join(["The guarantee does not hold for this plant:", *found.failed_assumptions]))
    overview = [
        ("horizon N", f"{number(found.horizon, 'd')} ({number(found.unrounded_horizon, '.2f')} before rounding)"),
        ("P*-norm of the closed loop", number(found.closed_loop_norm, ".5f")),
        ("success probability", number(found.success_probability)),
        ("sure to stabilise for eps below", number(found.stabilizing_eps)),
        *((constant, number(getattr(found, constant))) for constant in _CONSTANTS),
    ]
    parts.append(table(overview))
    if stages := len(found.steps):
        comparison = [
            ("", "new", "prior"),
            ("exponent of 1/eps", "2", number(found.prior_exponent, ".3g")),
            ("total steps", f"{found.steps.sum():.3g}", f"{found.prior_steps.sum():.3g}"),
        ]
        columns = {
            "tolerance": found.tolerances,
            "prior": found.prior_tolerances,
            "steps": found.steps,
            "prior steps": found.prior_steps,
            "theta": found.theta,
            "first step": 2 / found.mu / found.theta,
            "xi1": found.xi1,
            "xi2": found.xi2,
            "xi3": found.xi3,
        }
        shown = [h for h in range(stages) if min(h, stages - 1 - h) < _SHOWN_STAGES // 2]
        rows = [(str(h), *(number(column[h], ".3g") for column in columns.values())) for h in shown]
        parts += [table(comparison), table([("h", *columns), *rows])]
    return "\n\n".join(parts)
