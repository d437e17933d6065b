"""MATLAB's version 7.3, which is HDF5. mat-io reads it, and each node is checked before it does."""

import io
import math
from pathlib import Path

import h5py
from matio.subsystem import MatSubsystem
from matio.v7.matreader7 import MatRead7

from rhpg_jax._files.limits import MAX_DIMENSION, Budget, OverLimit, TooLarge, damage_explained
from rhpg_jax._files.readers import contents
from rhpg_jax._files.readers.matlab_values import Converter, Reference, quietly

_BUILT_IN_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}
_OUTSIDE = "points outside itself, and links and plug-ins are never followed"
_OPAQUE = 3  # in MATLAB_object_decode


def read_version_7_3(path: Path, content: bytes, budget: Budget) -> contents.Workspace:
    advice = "Save it again, or with save(..., '-v7')."
    with damage_explained(path, "a MATLAB v7.3", advice), quietly(), h5py.File(io.BytesIO(content), "r") as file:
        reader = _CheckedReader(file, budget)
        converter = Converter(lambda: _object_table(file, budget, ">" if content[126:128] == b"MI" else "<"))
        names = [name for name in file if not name.startswith("#")]
        budget.charge(parts=len(names))
        # Matrices first, so that a log cannot use up the budget of a plant.
        in_turn = sorted(names, key=lambda name: not _is_inside(file, name) or _is_container(file[name]))
        values = {name: converter.variable(reader.variable(name)) for name in in_turn}
    return contents.Workspace({name: values[name] for name in names})


def _is_container(node: h5py.Dataset | h5py.Group) -> bool:
    return node.attrs.get("MATLAB_class") in (b"struct", b"cell")


def _object_table(file: h5py.File, budget: Budget, order: str) -> MatSubsystem:
    if not _is_inside(file, "#subsystem#"):
        raise OverLimit(_OUTSIDE)
    reader, group = _CheckedReader(file, budget, longest=math.inf), file["#subsystem#"]
    reader.check(group)
    table = MatSubsystem(order, raw_data=True)
    table.load_subsystem(reader.read_struct(group))
    return table


def _is_inside(group: h5py.Group, name: str) -> bool:
    return isinstance(group.get(name, getlink=True), h5py.HardLink)


class _CheckedReader(MatRead7):
    """A node that is refused or cannot be read becomes a placeholder, so the nodes beside it still load."""

    def __init__(self, file: h5py.File, budget: Budget, longest: float = MAX_DIMENSION) -> None:
        super().__init__(file)
        self._budget, self._longest = budget, longest
        self._depth = 0
        self._seen: dict[object, object] = {}

    def variable(self, name: str) -> object:
        if not _is_inside(self.h5stream, name):
            return contents.Unreadable(_OUTSIDE)
        return self.read_h5_data(self.h5stream[name])

    def read_h5_data(self, node: h5py.Dataset | h5py.Group) -> object:
        """Each node is read once, however many refer to it."""
        if node.id not in self._seen:
            self._seen[node.id] = contents.NotAMatrix("holds itself")
            self._seen[node.id] = self._read_checked(node)
        return self._seen[node.id]

    def _read_checked(self, node: h5py.Dataset | h5py.Group) -> object:
        self._depth += 1
        try:
            self._budget.charge(parts=1, depth=self._depth)
            return contents.TOO_MANY_ENTRIES if self.check(node) > self._longest else super().read_h5_data(node)
        except TooLarge:
            raise
        except OverLimit as error:
            return contents.Unreadable(error)
        except OSError:
            return contents.Unreadable("is damaged")
        except Exception:
            return contents.Unreadable("is not stored as MATLAB stores a matrix")
        finally:
            self._depth -= 1

    def read_function_handle(self, *_: object) -> object:
        return contents.FUNCTION

    def read_opaque(self, node: h5py.Dataset | h5py.Group, decoding: int) -> object:
        classname = node.attrs["MATLAB_class"].decode("latin-1")
        if decoding != _OPAQUE or classname == "FileWrapper__":
            return super().read_opaque(node, decoding)
        return Reference(classname, node[()].T if classname in contents.STATE_SPACE_CLASSES else None)

    def check(self, node: h5py.Dataset | h5py.Group) -> int:
        """Charge for what reading the node itself takes, and count the entries that it refers to."""
        if isinstance(node, h5py.Dataset):
            return self._check_dataset(node)
        if not all(_is_inside(node, name) for name in node):
            raise OverLimit(_OUTSIDE)
        # Members with a class come to `read_h5_data` in their turn, but not the parts of a sparse matrix.
        is_sparse = "MATLAB_sparse" in node.attrs
        parts = [part for part in node.values() if is_sparse or "MATLAB_class" not in part.attrs]
        return max(map(self._check_dataset, parts), default=0)

    def _check_dataset(self, dataset: h5py.Dataset) -> int:
        settings = dataset.id.get_create_plist()
        filters = {settings.get_filter(index)[0] for index in range(settings.get_nfilters())}
        if dataset.external or dataset.is_virtual or filters - _BUILT_IN_FILTERS:
            raise OverLimit(_OUTSIDE)
        is_references = h5py.check_ref_dtype(dataset.dtype) is not None
        if dataset.dtype.hasobject and not is_references:
            raise TypeError("values of varying length have no size to check")
        self._budget.charge(max(dataset.size, math.prod(dataset.chunks or ())) * dataset.dtype.itemsize)
        if dataset.attrs.get("MATLAB_empty", 0):  # then it holds the shape
            self._budget.charge(8 * abs(math.prod(map(int, dataset[()].ravel()[:64]))))
        return dataset.size if is_references else 0
