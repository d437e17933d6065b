"""Plants from names, files and system objects."""

import os
from pathlib import Path
from typing import Any

from rhpg_jax._files.names import plain_text
from rhpg_jax._files.readers import read_variables
from rhpg_jax._files.variables import Variables
from rhpg_jax._model.matrices import is_system
from rhpg_jax._model.systems import discrete_dynamics, system_variables
from rhpg_jax._problems.lqr import LQR

PAPER_PLANTS: dict[str, dict[str, Any]] = {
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
    source: Any,
    *,
    A: Any = None,
    B: Any = None,
    Q: Any = None,
    R: Any = None,
    S: Any = None,
    terminal: Any = None,
    discretize: float | None = None,
    **options: Any,
) -> LQR:
    """An `LQR` from "scalar" or "two-state" (the paper's plants), a file, or a state-space object.

    Args:
        source: a name, the path of a JSON, .npz or .mat file, or a python-control or SciPy `StateSpace`.
        A, B, Q, R, S, terminal: override the source. A string names the file's variable to use, as in
            `B="B2"`; anything else is the matrix itself.
        discretize: a sample time. The source is then in continuous time, and is discretised with a
            zero-order hold; the weights stay as they are.
        options: passed on to `LQR`, such as `x0` or `cost_noise`.

    >>> import rhpg_jax as rhpg
    >>> rhpg.load_plant("two-state", R=10).R.tolist()
    [[10.0, 0.0], [0.0, 10.0]]
    """
    overrides = {"A": A, "B": B, "Q": Q, "R": R, "S": S, "terminal": terminal}
    return load_named_plant(source, overrides, discretize, **options)[1]


def load_named_plant(
    source: Any, overrides: dict[str, Any], discretize: float | None, **options: Any
) -> tuple[str, LQR]:
    """As `load_plant`, with a name for the plant that is safe to print."""
    if is_system(source):
        variables, label, name = system_variables(source), "The system", "system"
    elif isinstance(source, str) and source in PAPER_PLANTS:
        variables, label, name = PAPER_PLANTS[source], source, source
    elif isinstance(source, str | os.PathLike):
        path = Path(source)
        if not path.exists():
            raise FileNotFoundError(f"{path} is neither a file nor one of the plants {', '.join(PAPER_PLANTS)}.")
        variables, label, name = read_variables(path), str(path), path.stem
    else:
        raise TypeError(f"source must be a plant's name, a path or a state-space object, not {source!r:.60}.")

    found = Variables(variables, label, {value for value in overrides.values() if isinstance(value, str)})
    matrices = {role: found.matrix(role, overrides.get(role)) for role in ("A", "B", "Q", "R", "S", "terminal")}
    found.require(matrices)
    matrices["A"], matrices["B"] = discrete_dynamics(matrices["A"], matrices["B"], found.is_continuous(), discretize)
    return plain_text(found.name() or name), LQR(**matrices, **options)
