"""What readers return: nested dicts of arrays, and these few kinds for what an array cannot express."""

from collections.abc import Iterator, Sequence

import numpy as np

from rhpg_jax._files.limits import MAX_DIMENSION
from rhpg_jax._files.names import plain_text

STATE_SPACE_CLASSES = ("ss", "idss")
_PARTS = ("data", "structure", "delay", "lti", "idmodel", "any")  # in which an object may keep its model
_INPUT_DELAYS, _OUTPUT_DELAYS = ("input", "inputdelay", "iodelay"), ("output", "outputdelay")
_MODEL_FIELDS = {*"abcde", "value", "ts", "tsam", "internal", *_PARTS, *_INPUT_DELAYS, *_OUTPUT_DELAYS}
_OTHER_MODELS = ("tf", "zpk", "idtf", "idpoly", "idproc", "idgrey", "uss", "genss", "sparss", "mechss")


class Workspace(dict[str, object]):
    """The variables of a MATLAB or Octave session, which may have nothing to do with one another."""


class Items(dict[str, object]):
    """The entries of a cell or an array, under MATLAB's subscripts: "{1}" or "(1)"."""


class System(dict[str, object]):
    """A state-space object's A, B, C, D, E and Ts."""

    has_input_delay = False


class Unreadable(str):
    """Stands for a variable that cannot be read safely, and says why. It matters only if it is needed."""


class NotAMatrix(Unreadable):
    """Stands for an object or a function, which no role could use even if it were read."""


FUNCTION = NotAMatrix("is a function handle, which is never run")
TOO_MANY_ENTRIES = NotAMatrix(f"has more than the limit of {MAX_DIMENSION:,} entries")


def items(entries: Sequence[object], brackets: str) -> object:
    """A cell ("{}") or an array ("()") of these entries. An array of one is that entry."""
    if len(entries) > MAX_DIMENSION:
        return TOO_MANY_ENTRIES
    if len(entries) == 1 and brackets == "()":
        return entries[0]
    return Items({f"{brackets[0]}{place}{brackets[1]}": entry for place, entry in enumerate(entries, 1)})


def unwrapped(value: object) -> object:
    """A cell of one entry stands for that entry."""
    while isinstance(value, Items) and len(value) == 1:
        (value,) = value.values()
    return value


def other_object(classname: str) -> NotAMatrix:
    advice = "; convert it with ss() and save that" if classname in _OTHER_MODELS else ""
    return NotAMatrix(f"is an object of class {plain_text(classname)}, not a matrix{advice}")


def unreadable_system(reason: str) -> System:
    """It still counts as a plant, so that another is never taken for the only one."""
    return System(dict.fromkeys("AB", Unreadable(reason)))


def is_model_field(key: str) -> bool:
    """Whether `as_system` may read it. The other fields, such as UserData, can hold anything."""
    return _plain(key) in _MODEL_FIELDS


def as_system(fields: object) -> object:
    """From the stored fields of an ss or idss object, which each release and Octave lay out in their own way."""
    if isinstance(models := _field(fields, "data"), Items) and models:  # a model array
        return items([as_system(model) for model in models.values()], "()")

    def find(*names: str) -> object:
        found = (_field(layer, name) for layer in _layers(fields) for name in names)
        value = next((value for value in found if value is not None), None)
        return _field(value, "value") if isinstance(value, dict) else value  # idss wraps each matrix in a parameter

    def is_delayed(names: Sequence[str]) -> bool:
        return any(isinstance(delay, np.ndarray) and delay.any() for delay in map(find, names))

    system = System({name: value for name in "ABCDE" if (value := find(name.lower())) is not None})
    system["Ts"] = find("ts", "tsam")
    if not all(hasattr(system.get(name), "shape") for name in ("A", "B", "Ts")):
        return unreadable_system("is in an object whose layout is not known; save its matrices, from ssdata")
    if getattr(find("internal"), "size", 0):
        return unreadable_system("is in a system with internal delays; remove them with absorbDelay or pade")
    if is_delayed(_OUTPUT_DELAYS):
        system["C"] = Unreadable("is in a system with an output delay; remove it with absorbDelay or pade")
    system.has_input_delay = is_delayed(_INPUT_DELAYS)
    return system


def _layers(fields: object) -> Iterator[dict[str, object]]:
    """An object's own fields, then those of the parts and parent classes in which it keeps its model."""
    if isinstance(fields, dict):
        yield fields
        for name in _PARTS:
            yield from _layers(_field(fields, name))


def _field(fields: object, name: str) -> object:
    if not isinstance(fields, dict):
        return None
    return next((unwrapped(value) for key, value in fields.items() if _plain(key) == name), None)


def _plain(key: str) -> str:
    """Stored names vary in case, and private ones end in an underscore."""
    return key.rstrip("_").lower()
