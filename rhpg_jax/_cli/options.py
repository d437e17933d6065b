"""The options and the types of argument that several commands share."""

import argparse
import json
import re
from pathlib import Path

from rhpg_jax._files.names import MEANINGS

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


def add_output_options(parser: argparse.ArgumentParser, *, writes_files: bool, is_random: bool = True) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    if writes_files and is_random:
        parser.add_argument("--seed", type=int, default=0, help="of all random numbers (default: 0)")
    if writes_files:
        parser.add_argument("--overwrite", action="store_true", help="replace earlier results")


def add_controller_options(parser: argparse.ArgumentParser, picture: str) -> None:
    group = parser.add_argument_group("controller")
    group.add_argument(
        "--limits",
        type=float,
        nargs=2,
        action="append",
        metavar=("LOW", "HIGH"),
        help="clip the inputs, with no wind-up; give it once for all inputs or once for each, with inf for no limit",
    )
    group.add_argument(
        "--out",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="write a C header (.h), or save the result (.npz or .mat); may be repeated",
    )
    group.add_argument(
        "--c-type", choices=("double", "float"), default="double", help="in the header (default: double)"
    )
    group.add_argument("--plot", type=Path, metavar="FILE", help=f"draw {picture} (.png, .pdf or .svg)")
    # Before Python 3.14, argparse takes -1e3 and -inf for options.
    parser._negative_number_matcher = re.compile(r"-(\.?\d|inf)")


def add_kernel_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--no-kernel", dest="kernel", action="store_false", default=None, help="run plain XLA, without the fused kernel"
    )


def add_cluster_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("cluster", "Run one copy for each process. Under srun, no flag is needed.")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    group.add_argument("--processes", type=int, metavar="N", help="how many processes there are")
    group.add_argument("--process-id", type=int, metavar="I", help="this process, from 0; process 0 writes")


def count(text: str) -> int:
    """A whole number, which may be written as 1e6."""
    if not (value := float(text)).is_integer():
        raise ValueError(text)
    return int(value)


def order(text: str) -> int | str:
    """The word auto, or a number of states."""
    if text == "auto":
        return text
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r:.60} is neither auto nor a positive whole number")
    return int(text)


def weight(text: str) -> object:
    """A number, or a JSON matrix."""
    if isinstance(value := name_or_value(text), str):
        raise argparse.ArgumentTypeError(f"{text!r:.60} is neither a number such as 0.5 nor a JSON matrix")
    return value


def name_or_value(text: str) -> object:
    try:
        return float(text)
    except ValueError:
        if not text.lstrip().startswith("["):
            return text
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise argparse.ArgumentTypeError(f"{text!r:.60} is not a JSON matrix such as [[1, 0], [0, 2]]") from None
