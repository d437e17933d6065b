"""What `solve` and `fit` do with a controller: limit it, and write it to the files that were asked for."""

import argparse
from collections.abc import Mapping

import numpy as np

from rhpg_jax._cli.printing import tell
from rhpg_jax._controllers.labels import Labels
from rhpg_jax._core.atomic import check_writable
from rhpg_jax._files.results import save_result
from rhpg_jax._protocols.result import Result


def check_files(arguments: argparse.Namespace) -> None:
    """Before any work, so that none is lost."""
    for path in arguments.out:
        if path.suffix not in (".h", ".npz", ".mat"):
            raise ValueError(f"{path} must end in .npz (NumPy), .mat (MATLAB) or .h (C).")
    if arguments.plot and arguments.plot.suffix not in (".png", ".pdf", ".svg"):
        raise ValueError(f"{arguments.plot} must end in .png, .pdf or .svg.")
    for path in filter(None, (*arguments.out, arguments.plot)):
        check_writable(path, arguments.overwrite)


def input_limits(arguments: argparse.Namespace, inputs: int) -> np.ndarray | None:
    """(2, inputs) the least and the greatest value of each input."""
    if not arguments.limits:
        return None
    if len(arguments.limits) not in (1, inputs):
        raise ValueError(
            f"--limits is given {len(arguments.limits)} times, but the plant has {inputs} input{'s' * (inputs > 1)}. "
            "Give it once for all inputs, or once for each."
        )
    for low, high in arguments.limits:
        if not low < high:
            raise ValueError(f"--limits takes LOW and then HIGH, but {low:g} is not below {high:g}.")
    return np.broadcast_to(arguments.limits, (inputs, 2)).T


def with_limits(result: Result, limits: np.ndarray | None) -> Result:
    return result if limits is None else result._with(_controller=result.controller.limited(*limits))


def write_controller(
    result: Result, arguments: argparse.Namespace, notes: Mapping[str, object], labels: Labels | None = None
) -> None:
    """An array file keeps a failed result with its status. A header has no status, so it is written only if OK."""
    for path in dict.fromkeys(arguments.out):
        if path.suffix != ".h":
            save_result(result, path, notes=dict(notes), overwrite=arguments.overwrite)
        elif result.ok:
            controller = result.controller if labels is None else result.controller._with(_labels=labels)
            controller.to_c(path, dtype=arguments.c_type, overwrite=arguments.overwrite)
        else:
            old = " The file of that name is an earlier one." if path.exists() else ""
            tell(f"{path} is not written, since the controller is not OK.{old}")
