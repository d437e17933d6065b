"""Objects that pass through `jit` and `vmap`."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")

# For a class whose constructor checks its arguments and stores them with `_set`.
frozen = dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)


class Pytree:
    """Registers each subclass with JAX. Attributes are traced, but for text, flags, functions and those in `_static`.

    Unlike with `register_dataclass`, JAX rebuilds an object without its constructor, which is thus free to validate.
    """

    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten_with_keys, cls._unflatten, cls._flatten)

    def _set(self, **attributes: object) -> None:
        for name, value in attributes.items():
            object.__setattr__(self, name, value)

    def _with(self, **attributes: object) -> Self:
        """A copy with other attributes, which nothing checks."""
        changed = copy.copy(self)
        changed._set(**attributes)
        return changed

    def _flatten(self) -> tuple[list[Any], Any]:
        slotted = {name: getattr(self, name) for name in getattr(self, "__slots__", ())}
        attributes = dict(sorted((vars(self) | slotted).items()))
        fields = getattr(self, "__dataclass_fields__", {}).values()
        declared = (*self._static, *(field.name for field in fields if field.metadata.get("static")))
        static = {name: value for name, value in attributes.items() if name in declared or _is_static(value)}
        names = tuple(name for name in attributes if name not in static)
        return [attributes[name] for name in names], (names, tuple(static.items()))

    def _flatten_with_keys(self) -> tuple[list[Any], Any]:
        children, structure = self._flatten()
        return list(zip(map(jax.tree_util.GetAttrKey, structure[0]), children, strict=True)), structure

    @classmethod
    def _unflatten(cls, structure: Any, leaves: Any) -> Self:
        names, static = structure
        rebuilt = object.__new__(cls)
        rebuilt._set(**dict(static), **dict(zip(names, leaves, strict=True)))
        return rebuilt

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(shown)})"


def _is_static(value: object) -> bool:
    if isinstance(value, tuple):
        return bool(value) and all(map(_is_static, value))
    return isinstance(value, str | bool) or (callable(value) and jax.tree_util.all_leaves([value]))


def as_pytree(function: Callable[..., Any]) -> jax.tree_util.Partial:
    """Make a function a pytree. The arguments bound in a `Partial` stay traced."""
    return function if isinstance(function, jax.tree_util.Partial) else jax.tree_util.Partial(function)


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over whole pytrees, for a scalar condition."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
