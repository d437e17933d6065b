"""A digest of all that shapes a compiled program, found without tracing it.

It errs on the side of having none: what a user's function or class does cannot be told from outside.
"""

import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import inspect
import os
import sys
import types
from collections.abc import Iterable
from pathlib import Path

import jax
import numpy as np

from rhpg_jax import _tracing
from rhpg_jax._core.types import PyTree

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("jax", "jaxlib", "llvmlite", "numpy", "scipy")
_PLAIN = (type(None), bool, int, float, str, bytes)
_CONTAINERS = (type(None), tuple, list, dict, functools.partial, jax.tree_util.Partial, types.MethodType)
_FOLDER_SETTING = "jax_compilation_cache_dir"  # a cache may be moved


class _Opaque(Exception):
    """A value may depend on code or state that the digest does not cover."""


def program_key(arguments: PyTree, settings: object) -> str | None:
    """For one of our functions, given its traced arguments and all its static settings. None if it cannot be told."""
    leaves, structure = jax.tree.flatten(arguments)
    jax_settings = {name: value for name, value in jax.config.values.items() if name != _FOLDER_SETTING}
    try:
        shape = _describe([structure, settings]), [_describe_argument(leaf) for leaf in leaves]
        surroundings = _installation(), jax_settings, os.environ.get("XLA_FLAGS", "")
    except (_Opaque, RecursionError, ValueError, OSError, importlib.metadata.PackageNotFoundError):
        return None
    return hashlib.sha256(repr((shape, surroundings)).encode()).hexdigest()


def source_is_as_imported() -> bool:
    """Once a file has been edited, nobody can say which of its versions this process runs."""
    return all(path.stat().st_mtime < _tracing.IMPORTED_AT for path in _PACKAGE.rglob("*.py"))


@functools.cache
def _installation() -> tuple[object, ...]:
    """Our own source, since a version number does not change with every edit; and the versions of the rest."""
    files = sorted(_PACKAGE.rglob("*.py"))
    if not files or not source_is_as_imported():
        raise _Opaque
    source = [(str(path.relative_to(_PACKAGE)), hashlib.sha256(path.read_bytes()).digest()) for path in files]
    versions = [importlib.metadata.version(name) for name in _LIBRARIES]
    return hashlib.sha256(repr(source).encode()).digest(), versions, jax.__version__, sys.version


def _describe_argument(leaf: object) -> object:
    """A traced argument counts by its type and its place, and not by its value."""
    if getattr(leaf, "committed", False):
        raise _Opaque
    kind = jax.typeof(leaf)
    return kind.shape, str(kind.dtype), kind.weak_type


def _describe(value: object) -> object:
    """Nested tuples of plain values, which differ for any two values that may act differently."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, np.dtype):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return "array", repr(value.dtype), value.shape, value.tobytes()
    if isinstance(value, jax.Device):
        return "device", value.platform, value.device_kind, value.id
    if isinstance(value, jax.tree_util.PyTreeDef):
        return "tree", _describe(value.node_data()), _describe(value.children())
    if isinstance(value, type):
        return repr(value) if value in _CONTAINERS else _own_name(value)
    if isinstance(value, types.FunctionType):
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        place = tuple(value.__code__.co_positions())  # tells apart two lambdas on one line
        return _own_name(value), place, _describe([closure, value.__defaults__, value.__kwdefaults__])
    if _is_decorated_function(value):
        return "decorated", _describe(inspect.unwrap(value))  # type: ignore[arg-type]
    return _describe(type(value)), tuple(map(_describe, _parts(value)))


def _parts(value: object) -> Iterable[object]:
    if isinstance(value, dict):
        return value.items()
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, enum.Enum):
        return (value.name,)
    if dataclasses.is_dataclass(value) and hasattr(value, "__dict__"):
        return vars(value).items()
    raise _Opaque


def _is_decorated_function(value: object) -> bool:
    """Whether it is what a decorator such as `jax.jit` made of a function, where that function is defined."""
    module = sys.modules.get(getattr(value, "__module__", ""))
    return hasattr(value, "__wrapped__") and getattr(module, getattr(value, "__name__", ""), None) is value


def _own_name(definition: type | types.FunctionType) -> str:
    """A function is known by its globals, as `functools.wraps` can give it any module's name."""
    module = definition.__module__ if isinstance(definition, type) else definition.__globals__.get("__name__", "")
    if module.partition(".")[0] != _PACKAGE.name:
        raise _Opaque
    return f"{module}.{definition.__qualname__}"
