"""A source's variables at every depth, and their numbers, however people spell and type them."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping

import numpy as np

from rhpg_jax._core import checks
from rhpg_jax._files.limits import MAX_DIMENSION, MAX_PARTS
from rhpg_jax._files.names import listed, plain_text
from rhpg_jax._files.readers.contents import Items, NotAMatrix, System, Unreadable, Workspace, items, unwrapped


class Scope:
    """The top level of a source, or a struct, a cell or a system in it."""

    def __init__(self, fields: Mapping[str, object], path: str = "", parent: "Scope | None" = None) -> None:
        self.fields, self.path, self.parent = fields, path, parent
        joint = "." if parent and not isinstance(fields, Items) else ""
        self.variables = [Variable(self, key.strip(), path + joint + key.strip(), fields[key]) for key in fields]

    @property
    def is_system(self) -> bool:
        return isinstance(self.fields, System)

    def spelt(self, *spellings: str) -> list["Variable"]:
        """An exact match wins, so that `R` and `r` can be different things."""
        lowered = [spelling.lower() for spelling in spellings]
        exact = [variable for variable in self.variables if variable.key in spellings]
        return exact or [variable for variable in self.variables if variable.key.lower() in lowered]

    def matrix(self, name: str) -> "Variable | None":
        return next((variable for variable in self.spelt(name) if variable.may_be_matrix), None)

    def outwards(self) -> list["Scope"]:
        return [self, *(self.parent.outwards() if self.parent else [])]


@dataclasses.dataclass(eq=False)
class Variable:
    scope: Scope
    key: str
    path: str  # as MATLAB writes it: plants{2}.A
    stored: object

    def __str__(self) -> str:
        return plain_text(self.path)

    @property
    def value(self) -> object:
        return unwrapped(self.stored)

    @property
    def may_be_matrix(self) -> bool:
        is_text = getattr(self.value, "dtype", np.dtype(float)).kind in "US"
        return not (self.value is None or is_text or isinstance(self.value, dict | NotAMatrix))

    @property
    def is_empty(self) -> bool:
        """MATLAB users write [] for an optional matrix that is absent."""
        value = self.value
        return value is None or (value == [] if isinstance(value, list) else 0 in getattr(value, "shape", ()))

    def numbers(self) -> np.ndarray:
        """As an array, or an error that says why it is not one."""
        if isinstance(self.value, dict):
            example = f"{self}{'' if isinstance(self.value, Items) else '.'}{next(iter(self.value), 'A')}"
            raise ValueError(f"{self} is not a matrix. Name one of its parts, such as {plain_text(example)}.")
        return _numbers(self.path, self.value)

    def peek(self, shape: tuple[int, ...] | None = None) -> np.ndarray | None:
        """As a matrix if it is one of this shape. For evidence, so a variable that is not raises nothing."""
        stored_shape = getattr(self.value, "shape", None)
        if shape and stored_shape is not None and np.prod(stored_shape, dtype=float) != np.prod(shape):
            return None
        if (array := self.array) is None or array.ndim > 2:
            return None
        if shape and array.ndim < 2 and 1 in shape and array.size == max(shape):
            return array.reshape(shape)
        return np.atleast_2d(array) if shape in (None, array.shape) else None

    @functools.cached_property
    def array(self) -> np.ndarray | None:
        """`numbers`, or None in place of an error."""
        try:
            return self.numbers()
        except ValueError:
            return None


class Variables:
    def __init__(self, fields: Mapping[str, object], label: str) -> None:
        self.label, self.is_workspace = label, isinstance(fields, Workspace)
        self.top = Scope(fields)
        self.scopes = [self.top]
        for variable in self:  # which grows as it goes
            value = variable.stored
            if isinstance(value, list) and value and isinstance(value[0], dict):
                value = items(value, "()")
            if isinstance(value, dict) and len(self.scopes) < MAX_PARTS:
                self.scopes.append(Scope(value, variable.path, variable.scope))

    def __iter__(self) -> Iterator[Variable]:
        return (variable for scope in self.scopes for variable in scope.variables)

    def named(self, name: str, role: str) -> Variable:
        """The variable that a user names for a role. The name of a struct or a system stands for its own matrix."""
        wanted = name.strip().translate(str.maketrans("{}", "()"))
        paths = {variable: variable.path.translate(str.maketrans("{}", "()")) for variable in self}
        found = (
            [variable for variable, path in paths.items() if path == wanted]
            or [variable for variable, path in paths.items() if path.lower() == wanted.lower()][:1]
            or [variable for variable in paths if variable.key == wanted]
        )
        if not found:
            raise ValueError(f"{self.label} has no variable {name!r} for {role}. It has: {self.listing()}.")
        if len(found) > 1 and found[0].scope is not self.top:
            raise ValueError(f"{self.label} has {listed(found)}. Name one of them in full for {role}.")
        inner = (scope.matrix(role) for scope in self.scopes[1:] if scope.fields is found[0].value)
        return next(inner, None) or found[0]

    def systems_made_of(self, A: np.ndarray) -> list[Scope]:
        systems = (scope for scope in self.scopes if scope.is_system)
        return [scope for scope in systems if (own := scope.matrix("A")) and same(own.peek(A.shape), A)]

    def listing(self) -> str:
        return listed([variable for variable in self if not variable.scope.is_system]) or "none"

    def name(self) -> str | None:
        names = [np.asarray(v.stored).ravel() for v in self.top.spelt("name") if type(v.stored) in (str, np.ndarray)]
        return str(names[0][0]) if names and names[0].size == 1 and names[0].dtype.kind == "U" else None


def same(first: object, second: object) -> bool:
    """Whether two arrays, either of which may be None, are equal."""
    return np.array_equal(np.asarray(first), np.asarray(second))


def flag(role: str, value: object) -> str:
    """How to set a role, in Python and on the command line."""
    if not isinstance(value, str | Variable):
        return f"{role}={value:.12g} (--{role} {value:.12g})"
    word = str(value) if set("(){} ").isdisjoint(str(value)) else f'"{value}"'
    return f'{role}="{value}" (--{role} {word})'


def _numbers(key: str, value: object) -> np.ndarray:
    """A variable as an array, with numbers in quotes read as numbers."""
    key = plain_text(key)
    if isinstance(value, Unreadable):
        raise ValueError(f"{key} {value}.")

    def check_size(size: int) -> None:
        if size > MAX_DIMENSION:
            raise ValueError(f"{key} has {size:,} rows or columns, above the limit of {MAX_DIMENSION:,}.")

    def convert(item: object, place: str) -> object:
        if isinstance(item, list):
            check_size(len(item))
            return [entry if type(entry) is float else convert(entry, f"{place}[{i}]") for i, entry in enumerate(item)]
        if isinstance(item, int | float):
            return item
        try:
            return float(str(item).replace("\u2212", "-").replace("_", "?"))
        except ValueError:
            hint = " Use a decimal point, and no other separator." if isinstance(item, str) and "," in item else ""
            raise ValueError(f"{place} is {item!r:.40}, which is not a number.{hint}") from None

    if hasattr(value, "shape"):
        check_size(max(value.shape, default=0))
        if hasattr(value, "check_format"):  # a sparse matrix, whose indices are trusted when it is made dense
            try:
                value.check_format()
            except ValueError as error:
                raise ValueError(f"{key} is damaged: {error}.") from None
        return checks.real_array(key, value).astype(np.float64)
    return checks.real_array(key, convert(value, key))
