"""Plants from names, files and system objects."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rhpg_jax._core import checks
from rhpg_jax._files.readers import MAX_DIMENSION, Unreadable, read_variables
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
_SPELLINGS = {"terminal": ("terminal", "Q_N", "QN", "Qf", "Q_f"), "dt": ("dt", "Ts")}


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

    found = _Variables(variables, label, {value for value in overrides.values() if isinstance(value, str)})
    matrices = {role: found.matrix(role, overrides.get(role)) for role in ("A", "B", "Q", "R", "S", "terminal")}
    found.require(matrices)
    matrices["A"], matrices["B"] = discrete_dynamics(matrices["A"], matrices["B"], found.is_continuous(), discretize)
    return plain_text(found.name() or name), LQR(**matrices, **options)


def plain_text(name: str) -> str:
    """One short line, with nothing that a terminal would act on."""
    printable = "".join(character if character.isprintable() else " " for character in name[:1000])
    return " ".join(printable.split())[:60] or "plant"


def file_stem(name: str) -> str:
    """A name that cannot leave its folder, on any file system."""
    return re.sub(r"[^A-Za-z0-9_-]+", "_", name).strip("_-") or "plant"


class _Variables:
    """A source's variables, looked up the way people spell them."""

    def __init__(self, variables: Mapping[str, Any], label: str, claimed: set[str]) -> None:
        self.variables, self.label = variables, label
        self.claimed = claimed  # variables to which the user gave a role

    def _keys(self, *spellings: str) -> list[str]:
        """An exact match wins, so that `R` and `r` can be different things."""
        exact = [key for key in self.variables if key.strip() in spellings]
        lowered = [spelling.lower() for spelling in spellings]
        return exact or [key for key in self.variables if key.strip().lower() in lowered]

    def _lookup(self, role: str) -> Any:
        keys = [key for key in self._keys(*_SPELLINGS.get(role, (role,))) if key not in self.claimed or key == role]
        values = [_numbers(key, self.variables[key]) for key in keys if self._is_given(key, role)]
        if any(not np.array_equal(value, values[0]) for value in values):
            raise ValueError(f"{self.label} has both {' and '.join(keys)}, and they differ: keep one.")
        return values[0] if values else None

    def _is_given(self, key: str, role: str) -> bool:
        """MATLAB users write [] for an optional matrix that is absent."""
        value = self.variables[key]
        is_empty = value == [] if isinstance(value, list) else 0 in getattr(value, "shape", ())
        return value is not None and not (is_empty and role not in tuple("ABQR"))

    def _listing(self) -> str:
        return ", ".join(plain_text(key) for key in list(self.variables)[:40]) or "none"

    def matrix(self, role: str, override: Any) -> Any:
        if override is None:
            return self._lookup(role)
        if not isinstance(override, str):
            return override
        if not (keys := self._keys(override)):
            raise ValueError(f"{self.label} has no variable {override!r} for {role}. It has: {self._listing()}.")
        return _numbers(keys[0], self.variables[keys[0]])

    def require(self, matrices: dict[str, Any]) -> None:
        if missing := [role for role in "ABQR" if matrices[role] is None]:
            first = missing[0]
            raise ValueError(
                f"{self.label} has no {', '.join(missing)}. Its variables are: {self._listing()}. Name the variable "
                f"to use or give a value, with {first}=... (--{first} on the command line)."
            )
        if matrices["S"] is None and any(self._may_be_a_cross_weight(key, matrices["A"]) for key in self._keys("N")):
            raise ValueError(
                f"{self.label} has a variable N, which may be a horizon or a cross weight. For a cross weight pass "
                'S="N" (--S N) or rename it S. For a horizon pass S=0 (--S 0) and give the horizon to the solver.'
            )

    def _may_be_a_cross_weight(self, key: str, A: Any) -> bool:
        if key in self.claimed or not self._is_given(key, "N"):
            return False
        states = len(np.atleast_2d(checks.real_array("A", A)))
        return key != "n" or not np.array_equal(np.ravel(_numbers(key, self.variables[key])), [states])

    def is_continuous(self) -> bool | None:
        for role, meaning in (("continuous", True), ("discrete", False)):
            if (flag := self._lookup(role)) is not None:
                return bool(np.any(flag)) == meaning
        sample_time = self._lookup("dt")
        return None if sample_time is None else not np.any(sample_time)

    def name(self) -> str | None:
        names = [
            np.ravel(self.variables[key])
            for key in self._keys("name")
            if isinstance(self.variables[key], str | np.ndarray)
        ]
        return str(names[0][0]) if names and names[0].size == 1 and names[0].dtype.kind == "U" else None


def _numbers(key: str, value: Any) -> np.ndarray:
    """A variable as an array, with numbers in quotes read as numbers."""
    key = plain_text(key)
    if isinstance(value, Unreadable):
        raise ValueError(f"{key} {value}.")

    def check_size(size: int) -> None:
        if size > MAX_DIMENSION:
            raise ValueError(f"{key} has {size:,} rows or columns, above the limit of {MAX_DIMENSION:,}.")

    def convert(item: Any, place: str) -> Any:
        if isinstance(item, list):
            check_size(len(item))
            return [entry if type(entry) is float else convert(entry, f"{place}[{i}]") for i, entry in enumerate(item)]
        if isinstance(item, int | float):
            return item
        try:
            return float(item.replace("\u2212", "-").replace("_", "?"))
        except (AttributeError, ValueError):
            hint = " Use a decimal point, and no other separator." if isinstance(item, str) and "," in item else ""
            raise ValueError(f"{place} is {item!r:.40}, which is not a number.{hint}") from None

    if hasattr(value, "shape"):
        check_size(max(value.shape, default=0))
        return checks.real_array(key, value).astype(np.float64)
    return checks.real_array(key, convert(value, key))
