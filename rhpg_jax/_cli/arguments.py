"""The arguments that several commands share."""

import argparse
import json
import sys
from typing import Any

from rhpg_jax._files.plants import Plant, load_named_plant
from rhpg_jax._files.workspace.roles import MEANINGS

PLANT_HELP = "scalar, two-state, or a JSON, .npz, MATLAB or Octave file"


def add_plant_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "plant", "Each X is a variable in the file (B2, plant.A), a number (times the identity) or a JSON matrix."
    )
    for name, meaning in MEANINGS.items():
        group.add_argument(f"--{name}", type=name_or_value, metavar="X", help=meaning)
    group.add_argument(
        "--discretize",
        type=float,
        metavar="DT",
        help="the plant is in continuous time: sample it with a zero-order hold, weights unchanged",
    )


def add_output_options(parser: argparse.ArgumentParser, *, writes_files: bool) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    if writes_files:
        parser.add_argument("--seed", type=int, default=0, help="of all random numbers (default: 0)")
        parser.add_argument("--overwrite", action="store_true", help="replace earlier results")


def add_kernel_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--no-kernel", dest="kernel", action="store_false", default=None, help="run plain XLA, without the fused kernel"
    )


def read_plant(source: str, arguments: argparse.Namespace, **further_roles: Any) -> Plant:
    overrides = {role: getattr(arguments, role) for role in MEANINGS} | further_roles
    return load_named_plant(source, overrides, arguments.discretize, _warn)


def _warn(doubt: str) -> None:
    print(f"rhpg-jax: warning: {doubt}", file=sys.stderr)


def reading_report(plant: Plant) -> dict[str, Any]:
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


def count(text: str) -> int:
    """A whole number, which may be written as 1e6."""
    if not (value := float(text)).is_integer():
        raise ValueError(text)
    return int(value)


def name_or_value(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        if not text.lstrip().startswith("["):
            return text
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise argparse.ArgumentTypeError(f"{text!r:.60} is not a JSON matrix such as [[1, 0], [0, 2]]") from None
