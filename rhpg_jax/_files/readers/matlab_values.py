"""Turn what SciPy and mat-io load into plain contents. Only state-space objects are opened."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from rhpg_jax._files.limits import MAX_DIMENSION, Budget, OverLimit
from rhpg_jax._files.readers import contents

INSTALL = 'run pip install "mat-io>=1.0.2,<1.1", which is the extra "matlab"'


class Reference:
    """An object whose fields are elsewhere in the file, in the table that mat-io decodes."""

    def __init__(self, classname: str, address: object) -> None:
        self.classname, self.address = classname, address


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """The libraries warn of every variable that they do not know. It matters only if that variable is needed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


class Converter:
    def __init__(self, load_object_table: Callable[[], object]) -> None:
        self._load_object_table = load_object_table
        self._table: object = None
        self._budget = Budget(0)  # objects may share parts, or hold themselves

    def variable(self, value: object) -> object:
        try:
            return self._convert(value, 0, False)
        except OverLimit as error:
            return contents.NotAMatrix(error)

    def _convert(self, value: object, depth: int, in_system: bool) -> object:
        self._budget.charge(parts=1, depth=depth)
        kind = type(value).__name__
        if kind == "MatlabFunction":
            return contents.FUNCTION
        if kind == "MatlabCanonicalEmpty" or value is None:
            return np.zeros((0, 0))
        if kind == "MatlabOpaque" and isinstance(value, np.ndarray):  # SciPy's, which ends with these two
            *_, classname, address = value.item(0)
            value = Reference(classname.decode("latin-1") if isinstance(classname, bytes) else classname, address)
        if (classname := getattr(value, "classname", None)) is not None and not in_system:
            is_system = classname in contents.STATE_SPACE_CLASSES
            return self._system(value, depth) if is_system else contents.other_object(classname)

        def fields(names: Iterable[str], record: Mapping[str, object]) -> dict[str, object]:
            wanted = [name for name in names if not in_system or contents.is_model_field(name)]
            return {name: self._convert(record[name], depth + 1, in_system) for name in wanted}

        if hasattr(value, "properties"):
            return fields(value.properties, value.properties) if isinstance(value.properties, dict) else {}
        if not (isinstance(value, np.ndarray) and value.dtype.hasobject):
            return value
        if value.size > MAX_DIMENSION:
            return contents.TOO_MANY_ENTRIES
        entries = np.asarray(value).ravel(order="F")
        if value.dtype.names:
            return contents.items([fields(value.dtype.names, record) for record in entries], "()")
        return contents.items([self._convert(entry, depth + 1, in_system) for entry in entries], "{}")

    def _system(self, value: object, depth: int) -> object:
        try:
            if isinstance(value, Reference):
                value = self._object_table().load_mcos_object(value.address)
            return contents.as_system(self._convert(value, depth, True))
        except ImportError:
            return contents.unreadable_system(f"is in a MATLAB object, which needs mat-io: {INSTALL}")
        except Exception as error:
            cause = f"it {error}" if isinstance(error, OverLimit) else "its fields are missing or of an unknown layout"
            return contents.unreadable_system(
                f"is in an object that cannot be read, as {cause}; save its matrices, from ssdata"
            )

    def _object_table(self) -> Any:  # mat-io has no types
        """Loaded once, and only for a system: it can be large, and mat-io is slow to import."""
        if self._table is None:
            try:
                self._table = self._load_object_table()
            except Exception as error:
                self._table = error
        if isinstance(self._table, Exception):
            raise self._table
        return self._table
