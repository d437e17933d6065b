"""Every command's arguments. This imports neither JAX nor NumPy, so help and mistakes are answered at once."""

import argparse
from pathlib import Path

from rhpg_jax._cli.options import (
    PLANT_HELP,
    add_cluster_options,
    add_controller_options,
    add_kernel_option,
    add_output_options,
    add_plant_options,
    count,
    name_or_value,
    order,
    weight,
)
from rhpg_jax._version import __version__

SOLVE_METHODS = ("least-squares", "one-point", "two-point", "identify", "policy-gradient", "discount-annealing")
# These repeat what `studies` defines, since that needs JAX. A test keeps them equal.
STUDY_RULES = ("first-hit", "budget")
STUDY_METHODS = ("one-point", "two-point", "two-point-tuned", "one-point-baseline", "least-squares")
COMPARE_METHODS = (
    "one-point",
    "one-point-baseline",
    "two-point",
    "least-squares",
    "identify",
    "policy-gradient-one-point",
    "policy-gradient",
    "discount-annealing",
)
COMPARE_RUNS = 64


def build_parser() -> argparse.ArgumentParser:
    """The parsed arguments have `command`, which is the name of a module in `commands`."""
    parser = argparse.ArgumentParser(
        prog="rhpg-jax",
        description="Learn LQR controllers from costs alone, or design them from a log of the plant.",
        epilog="Exit status: 0 for a good answer, 1 for a run that failed, 2 for bad input.",
    )
    parser.add_argument("--version", action="version", version=f"rhpg-jax {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True, metavar="COMMAND")
    for name, add_arguments, summary in [
        ("fit", _fit, "Fit a model to logs of a plant, design its LQG controller, check it, and write it as C."),
        ("solve", _solve, "Learn a gain for one plant, and judge it against the Riccati optimum."),
        (
            "study",
            _study,
            "Run the paper's sample-complexity study, or a variation of it. Resumes if it was interrupted.",
        ),
        (
            "compare",
            _compare,
            "Compare all methods on one plant over a range of budgets, in one figure. Resumes if it was interrupted.",
        ),
        ("bounds", _bounds, "Print what the paper's theorems prescribe for a plant, beside the prior result."),
        (
            "propagation",
            _propagation,
            "Measure how stage errors add up with the horizon, beside the paper's bound and the prior one.",
        ),
        (
            "benchmark",
            _benchmark,
            "Time the solver on this machine's backend, from one run to many, with the fused kernel and without.",
        ),
    ]:
        add_arguments(commands.add_parser(name, help=summary, description=summary, allow_abbrev=False))
    return parser


def _fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", type=Path, nargs="+", metavar="FILE", help="a CSV or other text table, .mat or .npz; one an experiment"
    )
    log = parser.add_argument_group("log", "A COLUMN is a name, or a number from 0. Give none to have them listed.")
    for name, meaning in (("inputs", "what was applied to the plant"), ("outputs", "what was measured")):
        log.add_argument(f"--{name}", nargs="+", action="extend", default=[], metavar="COLUMN", help=meaning)
    time = log.add_mutually_exclusive_group()
    time.add_argument("--time", metavar="COLUMN", help="(default: the one with a name such as time)")
    time.add_argument("--no-time", dest="time", action="store_false", default=None, help="the rows are evenly spaced")
    log.add_argument("--dt", type=float, help="the seconds between rows, where the file does not tell")
    log.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, where it is in doubt")

    model = parser.add_argument_group("model")
    model.add_argument("--order", type=order, default="auto", metavar="N|auto", help="its states (default: auto)")
    model.add_argument(
        "--feedthrough",
        action=argparse.BooleanOptionalAction,
        help="whether an output responds to the input of its own row (default: if the log shows so)",
    )
    model.add_argument("--out-model", type=Path, metavar="FILE", help="save the model (.npz or .mat)")

    cost = parser.add_argument_group("cost", "Each W is a number, a number for each signal, or a JSON matrix.")
    cost.add_argument("--Q", type=weight, nargs="+", default=[1.0], metavar="W", help="on the outputs (default: 1)")
    cost.add_argument("--R", type=weight, nargs="+", default=[1.0], metavar="W", help="on the inputs (default: 1)")
    cost.add_argument(
        "--integral", type=weight, nargs="+", metavar="W", help="on the summed errors of the outputs (default: none)"
    )
    cost.add_argument(
        "--setpoint", type=float, nargs="+", metavar="Y", help="with --integral (default: the log's operating point)"
    )
    add_controller_options(parser, "the model beside the held-out data, and the response to a step")
    add_output_options(parser, writes_files=True, is_random=False)


def _solve(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("plant", help=PLANT_HELP)
    parser.add_argument("--method", choices=SOLVE_METHODS, default="least-squares", help="(default: least-squares)")
    parser.add_argument(
        "--horizon", type=int, help="stages (default: least squares finds it; otherwise it is taken from the model)"
    )
    parser.add_argument(
        "--steps",
        type=count,
        help="for each stage of one-point (default: 300000) or two-point (30000); in all for policy-gradient or "
        "discount-annealing (10000); simulated steps for identify (by the size of the plant)",
    )
    parser.add_argument("--baseline", action="store_true", help="subtract a learnt baseline (one-point only)")
    parser.add_argument(
        "--order", type=order, metavar="N|auto", help="fit a model with hidden states, and design LQG (identify only)"
    )
    parser.add_argument(
        "--tolerance",
        type=float,
        help="the relative error in the gain that the run must vouch for (default: by method)",
    )
    parser.add_argument(
        "--outputs",
        type=name_or_value,
        nargs="?",
        const="C",
        metavar="C",
        help="learn from y = Cx alone: a variable in the file, or a JSON matrix. C is also a system object's own",
    )
    parser.add_argument("--window", type=int, help="outputs that an input depends on (default: the fewest that work)")
    parser.add_argument(
        "--D", type=name_or_value, metavar="0", help="the file's Du is subtracted from y before the controller sees it"
    )
    worst_case = parser.add_argument_group(
        "worst case", "With either option, a disturbance w plays against the controller. The other may be in the file."
    )
    worst_case.add_argument("--G", type=name_or_value, metavar="X", help="how w enters, in x' = Ax + Bu + Gw")
    worst_case.add_argument(
        "--gamma",
        type=name_or_value,
        metavar="X",
        help="the bound on the gain from w to the cost (default: 1.1 times the least)",
    )
    add_controller_options(parser, "the learning curve and the response")
    add_kernel_option(parser)
    add_output_options(parser, writes_files=True)
    add_plant_options(parser)


def _study(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--plant", metavar="NAME|FILE", help=f"{PLANT_HELP} (default: both of the paper's)")
    parser.add_argument(
        "--rule",
        choices=STUDY_RULES,
        default="first-hit",
        help="first-hit (default): the model stops each stage near its optimum; budget: the queries with which "
        "90%% of runs end within eps, with nothing stopped",
    )
    parser.add_argument(
        "--method", choices=STUDY_METHODS, nargs="+", action="extend", help="(default: the paper's; all under budget)"
    )
    errors = parser.add_mutually_exclusive_group()
    errors.add_argument("--eps", type=float, nargs="+", action="extend", help="the gain errors to reach")
    errors.add_argument("--full-range", action="store_true", help="the paper's eps under budget too; takes hours")
    parser.add_argument("--runs", type=count, default=300, help="for each eps (default: 300)")
    parser.add_argument("--horizon", type=int, nargs="+", help="one, or one for each eps (default: by a rule)")
    parser.add_argument("--step-cap", type=count, help="a stage's cap, or its largest budget (default: by a rule)")
    parser.add_argument(
        "--tolerance-exponent", type=float, default=0.5, metavar="P", help="earlier stages stop at eps^P (default: 0.5)"
    )
    parser.add_argument("--runs-per-call", type=int, metavar="N", help="save after every N runs")
    parser.add_argument("--out", type=Path, metavar="DIR", help="(default: a folder in results/ for these settings)")
    add_kernel_option(parser)
    add_output_options(parser, writes_files=True)
    add_plant_options(parser)
    add_cluster_options(parser)


def _compare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--plant", metavar="NAME|FILE", default="two-state", help=f"{PLANT_HELP} (default: two-state)")
    parser.add_argument(
        "--method", choices=COMPARE_METHODS, help="(default: all that apply)", nargs="+", action="extend"
    )
    parser.add_argument(
        "--noise",
        type=float,
        metavar="SIGMA",
        help="the standard deviation of process noise; each value gives a row of the figure (default: 0)",
        nargs="+",
        action="extend",
    )
    parser.add_argument(
        "--budgets", type=count, metavar="N", help="episodes a run (default: 100 to 100000)", nargs="+", action="extend"
    )
    parser.add_argument("--runs", type=count, default=COMPARE_RUNS, help=f"for each budget (default: {COMPARE_RUNS})")
    parser.add_argument("--horizon", type=int, help="of the receding-horizon gradient methods (default: by a rule)")
    parser.add_argument("--out", type=Path, metavar="DIR", help="(default: a folder in results/ for these settings)")
    add_output_options(parser, writes_files=True)
    add_plant_options(parser)


def _bounds(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("plant", help=PLANT_HELP)
    parser.add_argument("--eps", type=float, required=True, help="the error allowed in the gain")
    parser.add_argument("--zeta", type=float, default=0.01, help="each stage's chance of failure (default: 0.01)")
    parser.add_argument("--sigma", type=float, default=1.0, help="the exploration (default: 1)")
    add_output_options(parser, writes_files=False)
    add_plant_options(parser)


def _propagation(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("plant", help=PLANT_HELP)
    parser.add_argument("--max-horizon", type=int, default=20, help="(default: 20)")
    parser.add_argument("--stage-error", type=float, help="(default: the largest that the theorem admits)")
    parser.add_argument("--runs", type=count, default=300, help="(default: 300)")
    parser.add_argument("--out", type=Path, metavar="DIR", help="(default: results/propagation-PLANT)")
    add_output_options(parser, writes_files=True)
    add_plant_options(parser)


def _benchmark(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--plant", choices=["scalar", "two-state"], default="scalar", help="(default: scalar)")
    parser.add_argument("--max-runs", type=count, default=100_000, help="(default: 100000)")
    parser.add_argument("--seconds", type=float, default=0.5, help="the length of a timed call (default: 0.5)")
    parser.add_argument("--out", type=Path, default=Path("results/benchmark"), metavar="DIR")
    add_output_options(parser, writes_files=True)
