"""Find a plant's matrices among a source's variables, however people spell and type them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rhpg_jax._core import checks
from rhpg_jax._files.names import plain_text
from rhpg_jax._files.readers import MAX_DIMENSION, Unreadable

_SPELLINGS = {"terminal": ("terminal", "Q_N", "QN", "Qf", "Q_f"), "dt": ("dt", "Ts")}


class Variables:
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
