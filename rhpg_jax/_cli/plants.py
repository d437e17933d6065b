"""Read the plant that a command's arguments name, and report how it was read."""

import argparse

from rhpg_jax._cli.printing import warn
from rhpg_jax._core.types import Numbers
from rhpg_jax._files.names import MEANINGS
from rhpg_jax._files.plants import Plant, load_named_plant


def read_plant(source: str, arguments: argparse.Namespace, **further_roles: Numbers | None) -> Plant:
    overrides = {role: getattr(arguments, role) for role in MEANINGS} | further_roles
    return load_named_plant(source, overrides, arguments.discretize, warn)


def reading_report(plant: Plant) -> dict[str, object]:
    """How the plant was read, for --json."""
    time = "continuous" if plant.continuous else "discrete"
    return {
        "roles": plant.roles,
        "time_base": {"taken_as": time, "reason": plant.reason, "discretize": plant.discretize},
        "warnings": plant.warnings,
    }


def reading_rows(plant: Plant) -> list[tuple[str, str]]:
    """The same, as rows of a table."""
    roles = [f"{role} = {variable}" if variable else f"{role} as given" for role, variable in plant.roles.items()]
    time = f"taken as {'continuous' if plant.continuous else 'discrete'} time, as {plant.reason}"
    sampling = "" if plant.discretize is None else f"; sampled every {plant.discretize:g}"
    return [("variables", ", ".join(roles)), ("time base", time + sampling)]
