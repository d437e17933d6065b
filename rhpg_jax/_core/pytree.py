"""A base class for objects that pass through `jit` and `vmap`."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")

_BUILDING = "_building"


def _unfrozen(constructor: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(constructor)
    def construct(self: Any, *arguments: Any, **keywords: Any) -> None:
        is_outermost = _BUILDING not in vars(self)
        vars(self)[_BUILDING] = None
        constructor(self, *arguments, **keywords)
        if is_outermost:
            del vars(self)[_BUILDING]

    return construct


class Pytree:
    """Attributes are traced leaves, except those named in `_static`, which select the program.

    JAX rebuilds an object without calling `__init__`, so constructors are free to validate. Once its
    constructor returns an object is frozen, so nothing gets around those checks.
    """

    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)
        if "__init__" in vars(cls):
            cls.__init__ = _unfrozen(cls.__init__)  # type: ignore[method-assign]

    def __setattr__(self, name: str, value: Any) -> None:
        if _BUILDING not in vars(self):
            raise AttributeError(f"{name} cannot be changed: make a new {type(self).__name__} instead.")
        vars(self)[name] = value

    def _flatten(self) -> tuple[list[Any], Any]:
        fields = vars(self)
        names = tuple(sorted(fields.keys() - self._static))
        static = tuple((name, fields[name]) for name in self._static)
        return [fields[name] for name in names], (names, static)

    @classmethod
    def _unflatten(cls, structure: Any, leaves: Any) -> Self:
        names, static = structure
        rebuilt = object.__new__(cls)
        vars(rebuilt).update(static, **dict(zip(names, leaves, strict=True)))
        return rebuilt

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(shown)})"


def as_pytree(function: Callable[..., Any]) -> jax.tree_util.Partial:
    """Make a function a pytree. The arguments bound in a `Partial` stay traced."""
    return function if isinstance(function, jax.tree_util.Partial) else jax.tree_util.Partial(function)


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over whole pytrees, for a scalar condition."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
