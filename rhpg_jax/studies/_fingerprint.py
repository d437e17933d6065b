"""A short hash of each setting of a problem and a method, so that a checkpoint can tell its own study from another.

Nothing here lists the settings: they are the objects' attributes. A user's function is known by what it computes, so
the numbers in its closure, its globals and its class count too. The hashes are the same in every process.
"""

import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import inspect
import json
import numbers
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from rhpg_jax._core.types import PyTree
from rhpg_jax._methods.common import optimizers
from rhpg_jax._methods.rhpg.gradient_method import GradientMethod
from rhpg_jax._problems.initial_states import example_key
from rhpg_jax._problems.lqr import LQR
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.method import Method
from rhpg_jax._tracing.snapshot import Snapshot

_DEEPEST = 12  # levels of objects within objects; it also ends a cycle


class Fingerprint(NamedTuple):
    """Hashes by the name of a setting. One that is None, or at the library's default, is left out."""

    values: dict[str, str]
    functions: dict[str, str]  # of traces, which only the same `libraries` repeat
    libraries: str

    def differences(self, other: "Fingerprint") -> list[str]:
        """The settings that are known to differ."""
        unsure = self.unsure(other)
        ours, theirs = self.values | self.functions, other.values | other.functions
        return sorted(name for name in {*ours, *theirs} if ours.get(name) != theirs.get(name) and name not in unsure)

    def unsure(self, other: "Fingerprint") -> list[str]:
        """The functions whose traces differ, perhaps only because JAX or optax does."""
        if self.libraries == other.libraries:
            return []
        return sorted(name for name, mark in self.functions.items() if other.functions.get(name, mark) != mark)


def fingerprint(problem: LQR, methods: Sequence[Method], horizon: int | None) -> Fingerprint:
    """Of a study that runs each of these methods on the problem."""
    values: dict[str, list[object]] = {}
    functions: dict[str, list[object]] = {}
    for name, value in _settings(problem):
        values[name] = [_plain(value)]
    if (sampler := problem._initial_states.sampler) is not None:
        functions["x0"] = [_trace(sampler, example_key())]
    traced: list[object] = []
    for place, method in enumerate(method._checked() for method in methods):
        values.setdefault("method", []).append(type(method).__name__)
        for name, value in _settings(method):
            if name != "optimizer":
                values.setdefault(name, []).append([place, _plain(value)])
            elif bound := jax.tree.leaves(value):
                values.setdefault("optimizer's arguments", []).append([place, _plain(bound)])
        if jax.tree.structure(method) not in traced:  # methods of one structure differ only in the numbers above
            traced.append(jax.tree.structure(method))
            seen = method._plan(problem._description, horizon).problem
            for name, trace in _functions(method, seen):
                functions.setdefault(name, []).append(trace)
    libraries = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", "optax"))
    hashes = ({name: _hash(facts) for name, facts in group.items()} for group in (values, functions))
    return Fingerprint(next(hashes), next(hashes), libraries)


def library_arguments(thing: object) -> Mapping[str, inspect.Parameter]:
    """Those of the library's class that `thing` belongs to, or derives from."""
    ours = next(kind for kind in type(thing).__mro__ if kind.__module__.startswith("rhpg_jax."))
    return inspect.signature(ours.__init__).parameters  # type: ignore[misc]


def _settings(thing: object) -> Iterator[tuple[str, object]]:
    """Its attributes, less those at a default. So a setting that a later release adds spoils no checkpoint."""
    arguments, attributes = library_arguments(thing), _attributes(thing)
    for attribute, value in attributes.items():
        name = attribute if attribute.lstrip("_") in attributes else attribute.lstrip("_")
        default = arguments[name].default if name in arguments else None
        if value is not None and (name == "optimizer" or _plain(value) != _plain(default)):
            yield name, value


def _attributes(thing: object) -> dict[str, object]:
    slots = (name for kind in type(thing).__mro__ for name in getattr(kind, "__slots__", ()))
    slotted = {name: getattr(thing, name) for name in slots if not name.startswith("__") and hasattr(thing, name)}
    return dict(getattr(thing, "__dict__", {})) | slotted


def _functions(method: Method, problem: Description) -> Iterator[tuple[str, object]]:
    """The traces of a method's optimizer, and of its estimator if that is a user's."""
    gain = jax.ShapeDtypeStruct((problem.m, problem.n), problem.dtype)
    if (optimizer := getattr(method, "optimizer", None)) is not None:

        def step(gradient: Array, gain: Array, stage: Array, value: Array) -> PyTree:
            extra = {"stage": stage, "value": value} if isinstance(method, GradientMethod) else {}
            return optimizers.update(optimizer, gradient, optimizers.start(optimizer, gain), gain, **extra)

        yield "optimizer", _trace(step, gain, gain, np.int32(0), np.zeros((), problem.dtype))
    if isinstance(method, GradientMethod) and not type(method).__module__.startswith("rhpg_jax."):
        x0 = jax.ShapeDtypeStruct((problem.n,), problem.dtype)
        yield "estimate", _trace(functools.partial(method._estimate_without_plant, problem), x0, gain)


def _trace(function: Callable[..., PyTree], *arguments: object) -> object:
    return _listing(jax.make_jaxpr(lambda *given: function(*given))(*arguments))  # a new function, so a new trace


def _listing(closed: core.ClosedJaxpr | core.Jaxpr) -> object:
    """A jaxpr's operations and numbers. Its printed form would leave out constants, and hold addresses."""
    jaxpr = getattr(closed, "jaxpr", closed)
    places: dict[object, int] = {}

    def refer(operand: object) -> object:
        return _plain(operand.val) if isinstance(operand, core.Literal) else places.setdefault(operand, len(places))

    inputs = [[refer(variable), str(variable.aval)] for variable in (*jaxpr.constvars, *jaxpr.invars)]
    lines = []
    for line in jaxpr.eqns:
        settings = {name: _parameter(value) for name, value in line.params.items()}
        lines.append([line.primitive.name, settings, [*map(refer, line.invars)], [*map(refer, line.outvars)]])
    return [_plain(getattr(closed, "consts", ())), inputs, lines, [*map(refer, jaxpr.outvars)]]


def _parameter(value: object) -> object:
    """Of an operation. Rules for derivatives, devices and the like do not change its result."""
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        return _listing(value)
    if isinstance(value, tuple | list):
        return [_parameter(entry) for entry in value]
    return _plain(value) if isinstance(value, str | numbers.Number | enum.Enum | np.dtype | np.ndarray) else None


def _plain(value: object, depth: int = 0) -> object:
    """What JSON can hold of a value, with nothing that depends on the process."""
    inner = functools.partial(_plain, depth=depth + 1)
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, enum.Enum | np.dtype):
        return str(value)
    if isinstance(value, numbers.Number | np.generic | np.ndarray | Array) or hasattr(value, "__array__"):
        return _digits(value)
    if isinstance(value, Snapshot) or depth > _DEEPEST:  # a sampler is traced
        return type(value).__name__
    if isinstance(value, Mapping):
        return sorted(([inner(key), inner(entry)] for key, entry in value.items()), key=json.dumps)
    if isinstance(value, set | frozenset):
        return sorted(map(inner, value), key=json.dumps)
    if isinstance(value, tuple | list):
        return [inner(entry) for entry in value]
    if isinstance(value, functools.partial):
        return inner([value.func, value.args, value.keywords])
    if callable(value) and hasattr(value, "__name__"):  # what it computes is in the trace of its caller
        return value.__name__
    if dataclasses.is_dataclass(value) or _attributes(value):
        return [type(value).__name__, inner({name: v for name, v in _attributes(value).items() if v is not None})]
    return re.sub(r"0x[0-9a-fA-F]+", "", repr(value))


def _digits(value: object) -> object:
    """Floats are rounded, because another machine may discretise or factorise to a different last digit."""
    if isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return [array.shape, [f"{x:.9g}" if isinstance(x, float) else str(x) for x in array.ravel().tolist()]]


def _hash(facts: object) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:16]
