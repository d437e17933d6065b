"""Plants from names, files and system objects."""

import dataclasses
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from rhpg_jax._core import checks
from rhpg_jax._core.types import Numbers
from rhpg_jax._files.names import MEANINGS, plain_text
from rhpg_jax._files.readers.any_format import read_variables
from rhpg_jax._files.readers.contents import System
from rhpg_jax._files.workspace.evidence import Dynamics
from rhpg_jax._files.workspace.feedthrough import check_no_feedthrough
from rhpg_jax._files.workspace.roles import Overrides, Roles
from rhpg_jax._files.workspace.time_base import Timing
from rhpg_jax._files.workspace.variables import Variables
from rhpg_jax._lti.matrices import as_dynamics, is_system
from rhpg_jax._lti.systems import system_variables, without_descriptor, zero_order_hold
from rhpg_jax._problems.lqr import LQR

PAPER_PLANTS: dict[str, dict[str, object]] = {
    "scalar": {"A": 5.0, "B": 0.33, "Q": 1.0, "R": 1.0, "terminal": 300.0, "dt": 1},
    "two-state": {
        "A": [[2, 1], [1, 1]],
        "B": [[1, 0], [1, 1]],
        "Q": [[4, -2], [-2, 4]],
        "R": [[3, -1], [-1, 2]],
        "terminal": 25.0,
        "dt": 1,
    },
}


def load_plant(
    source: object,
    *,
    A: Numbers | None = None,
    B: Numbers | None = None,
    Q: Numbers | None = None,
    R: Numbers | None = None,
    S: Numbers | None = None,
    E: Numbers | None = None,
    terminal: Numbers | None = None,
    discretize: float | None = None,
    **options: Any,
) -> LQR:
    """An `LQR` from "scalar" or "two-state" (the paper's plants), a file, or a state-space object.

    A variable that may have been misread, such as a lower-case `r` taken as R, gets a `UserWarning`.

    Args:
        source: a name, the path of a JSON, .npz, MATLAB or Octave file, or a python-control or SciPy `StateSpace`.
        A, B, Q, R, S, terminal: override the source. A string names the file's variable to use, as in
            `B="B2"` or `A="plant.A"`; anything else is the matrix itself.
        E: the same, for the invertible matrix of a descriptor plant Ex' = Ax + Bu.
        discretize: a sample time. The source is then in continuous time, and is discretised with a
            zero-order hold; the weights stay as they are.
        options: passed on to `LQR`, such as `x0` or `cost_noise`.

    >>> import rhpg_jax as rhpg
    >>> rhpg.load_plant("two-state", R=10).R.tolist()
    [[10.0, 0.0], [0.0, 10.0]]
    """
    overrides = {"A": A, "B": B, "Q": Q, "R": R, "S": S, "E": E, "terminal": terminal}
    doubts: list[str] = []
    try:
        return load_named_plant(source, overrides, discretize, doubts.append, **options).problem
    finally:
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=2)


@dataclasses.dataclass(frozen=True)
class Plant:
    """A problem, and how it was read from its source."""

    name: str  # safe to print
    problem: LQR
    roles: dict[str, str | None]  # the variable that filled each role, or None for a value that was given
    continuous: bool  # the source's matrices; the problem is always discrete
    reason: str  # for `continuous`
    discretize: float | None
    sample_time: float | None  # of the problem, where it is known
    warnings: list[str]
    extras: dict[str, Numbers]  # the matrices of roles that `LQR` does not take, such as "C"


def load_named_plant(
    source: object, overrides: Overrides, discretize: float | None, warn: Callable[[str], None], **options: Any
) -> Plant:
    """As `load_plant`. `warn` hears each doubt at once, since it may explain an error that follows."""
    doubts: list[str] = []

    def note(doubt: str) -> None:
        doubts.append(doubt)
        warn(doubt)

    variables, name = _open(source, discretize)
    roles = Roles(variables, overrides, note)
    matrices = roles.matrices
    check_no_feedthrough(roles)
    if "E" in matrices:
        _transform(matrices, lambda A, inputs: without_descriptor(A, inputs, matrices["E"]))
    timing = Timing(roles)
    time_base = timing.settle(discretize, roles.settle_cross_weight(timing.sampled_forms(discretize)))
    if discretize is not None:
        _transform(matrices, lambda A, inputs: zero_order_hold(A, inputs, discretize))

    filled = [role for role in dict.fromkeys([*MEANINGS, *matrices]) if role in matrices]
    options |= {role: matrices[role] for role in filled if role in MEANINGS and role != "E"}
    return Plant(
        name=plain_text(variables.name() or name),
        problem=LQR(**options),
        roles={role: str(roles.sources[role]) if role in roles.sources else None for role in filled},
        continuous=bool(time_base.continuous),
        reason=time_base.reason,
        discretize=discretize,
        sample_time=discretize or time_base.sample_time,
        warnings=doubts,
        extras={role: matrices[role] for role in filled if role not in MEANINGS},
    )


def _transform(matrices: dict[str, Numbers], change: Callable[[Numbers, Numbers], Dynamics]) -> None:
    """Change A and B. A disturbance enters as an input does, so any G changes as B does."""
    if "G" in matrices:
        n = len(as_dynamics(matrices["A"], matrices["B"])[0])
        G = checks.real_array("G", matrices["G"])
        G = G.reshape(n, -1) if G.ndim == 1 and n in (1, len(G)) else G
        if G.ndim == 0 or G.shape[:-1] == (n,):  # any other shape is for `WorstCase` to refuse
            matrices["G"] = np.dot(change(matrices["A"], np.eye(n))[1], G)
    matrices["A"], matrices["B"] = change(matrices["A"], matrices["B"])


def _open(source: object, discretize: float | None) -> tuple[Variables, str]:
    """The source's variables, and its name if they give none."""
    if is_system(source):
        return Variables(System(system_variables(source, discretize)), "The system"), "system"
    if isinstance(source, str) and source in PAPER_PLANTS:
        return Variables(PAPER_PLANTS[source], source), source
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"source must be a plant's name, a path or a state-space object, not {source!r:.60}.")
    path = Path(source)
    if not path.exists():
        raise FileNotFoundError(f"{path} is neither a file nor one of the plants {', '.join(PAPER_PLANTS)}.")
    return Variables(read_variables(path), str(path)), path.stem
