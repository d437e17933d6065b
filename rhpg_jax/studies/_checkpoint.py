"""Work that is saved as it goes, and whether a saved file is an earlier part of the work at hand."""

import abc
import functools
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from rhpg_jax._core.atomic import check_writable
from rhpg_jax._core.types import Numbers
from rhpg_jax._files.formats import check_array_suffix
from rhpg_jax._files.names import file_stem
from rhpg_jax._problems.lqr import LQR
from rhpg_jax._protocols.method import Method
from rhpg_jax.studies import _released
from rhpg_jax.studies._cluster import on_lead
from rhpg_jax.studies._curve import Curve
from rhpg_jax.studies._fingerprint import Fingerprint, fingerprint, library_arguments
from rhpg_jax.studies._series import Series, Settings

Data = TypeVar("Data", Curve, Series)


class Subject(NamedTuple):
    """What a study runs."""

    problem: LQR
    methods: Sequence[Method]
    horizon: int | None  # one that suits the methods
    is_named: bool  # the methods are the library's own choice for a name, not what a user's function returned


class Resumable(abc.ABC, Generic[Data]):
    """Arrays that fill up along their first axis, of which `done` rows are."""

    def __init__(self, settings: Settings, subject: Subject, arrays: dict[str, np.ndarray]) -> None:
        self.settings, self._subject = settings, subject
        self._arrays: dict[str, np.ndarray] = arrays
        self._fingerprint = fingerprint(subject.problem, subject.methods, subject.horizon)
        self.label = f"{settings['plant']}, {settings['method']}"
        self.file_name = f"{file_stem(settings['plant'])}-{file_stem(settings['method'])}.npz"
        self.done = 0
        self._checkpoint: Path | None = None

    @abc.abstractmethod
    def _load(self, path: Path) -> Data:
        """What `_wrap` made, read back from its file."""

    @abc.abstractmethod
    def _wrap(self, settings: Settings, **arrays: np.ndarray) -> Data:
        """An object with these attributes, which can `save` itself."""

    def keep_in(self, checkpoint: Path) -> None:
        """Go on from the rows that `checkpoint` holds, and save to it from now on."""
        if saved := on_lead(lambda: self._saved_rows(checkpoint)):
            self._add(saved)
        self._checkpoint = checkpoint

    def so_far(self) -> Data:
        settings = self.settings | {"hashes": self._fingerprint._asdict()}
        return self._wrap(settings, **{name: array[: self.done] for name, array in self._arrays.items()})

    def _add(self, rows: Mapping[str, Numbers]) -> None:
        for name, column in self._arrays.items():
            added = np.asarray(rows[name]).reshape(-1, *column.shape[1:])
            column[self.done : self.done + len(added)] = added
        self.done += len(added)
        if self._checkpoint is not None:
            on_lead(functools.partial(self.so_far().save, self._checkpoint, overwrite=True))

    def _saved_rows(self, checkpoint: Path) -> dict[str, np.ndarray]:
        """Raises, leaving the file as it is, unless work with these settings can go on from it."""
        check_array_suffix(checkpoint)
        check_writable(checkpoint, overwrite=True)
        if not checkpoint.exists():
            return {}
        try:
            saved = self._load(checkpoint)
        except ValueError as error:
            raise ValueError(f"{error} It was left as it is: move it away to compute it again.") from None
        differing, doubt = self._compare(saved.settings)
        if differing:
            raise ValueError(
                f"{checkpoint} was made with other settings ({', '.join(differing)}). It was left as it is: "
                "repeat those settings, or save somewhere else."
            )
        if doubt:
            advice = "Its rows are used. If you have changed any of that, move it away and start again."
            warnings.warn(f"{checkpoint} {doubt}. {advice}", stacklevel=2)
        return {name: getattr(saved, name) for name in self._arrays}

    def _compare(self, saved: Settings) -> tuple[list[str], str | None]:
        """The settings that differ from the `saved` ones, and what could not be compared."""
        differing = [name for name, value in self.settings.items() if saved.get(name) != value]
        if "hashes" not in saved:
            return differing + self._newer_arguments(), self._unrecorded()
        theirs = Fingerprint(**saved["hashes"])
        # The released hash names no setting, and those that it covers are named by the fingerprint.
        named = [name for name in differing if name != "fingerprint"] + self._fingerprint.differences(theirs)
        unsure = " and ".join(self._fingerprint.unsure(theirs))
        doubt = f"was made with {theirs.libraries}, so its {unsure} cannot be compared with yours" if unsure else None
        return list(dict.fromkeys(named)) or differing, doubt

    def _newer_arguments(self) -> list[str]:
        """Those in use that no release without fingerprints had."""
        arguments = {*library_arguments(self._subject.problem), *library_arguments(self._subject.methods[0])}
        return sorted(arguments.intersection(self._fingerprint.values).difference(_released.ARGUMENTS))

    def _unrecorded(self) -> str | None:
        """What such a release did not record, if this study has any of it."""
        parts = [] if self._subject.is_named else ["a method's optimizer, fixed_gain, tolerance or own fields"]
        parts += ["the sampler of x0"] if "x0" in self._fingerprint.functions else []
        return f"is from an earlier release, which did not record {', or '.join(parts)}" if parts else None
