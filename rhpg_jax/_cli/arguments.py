"""The arguments that several commands share."""

import argparse
import json
from typing import Any

from rhpg_jax._files.plants import load_named_plant
from rhpg_jax._problems.lqr import LQR

PLANT_HELP = "scalar, two-state, or a JSON, .npz or .mat file"
_MATRICES = {
    "A": "state matrix",
    "B": "input matrix",
    "Q": "state weight",
    "R": "input weight",
    "S": "cross weight",
    "terminal": "terminal weight Q_N",
}


def add_plant_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "plant", "Each X is the name of a variable in the file, a number (times the identity) or a JSON matrix."
    )
    for name, meaning in _MATRICES.items():
        group.add_argument(f"--{name}", type=_name_or_value, metavar="X", help=meaning)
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


def read_plant(source: str, arguments: argparse.Namespace) -> tuple[str, LQR]:
    return load_named_plant(source, {name: getattr(arguments, name) for name in _MATRICES}, arguments.discretize)


def count(text: str) -> int:
    """A whole number, which may be written as 1e6."""
    if not (value := float(text)).is_integer():
        raise ValueError(text)
    return int(value)


def _name_or_value(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        if not text.lstrip().startswith("["):
            return text
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise argparse.ArgumentTypeError(f"{text!r:.60} is not a JSON matrix such as [[1, 0], [0, 2]]") from None
