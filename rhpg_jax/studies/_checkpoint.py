"""Work that is saved as it goes, and whether a saved file is an earlier part of the work at hand."""

import abc
import functools
import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rhpg_jax._core.atomic import check_writable
from rhpg_jax._files.formats import check_array_suffix
from rhpg_jax._files.names import file_stem
from rhpg_jax._problems.lqr import LQR
from rhpg_jax._protocols.method import Method
from rhpg_jax.studies._cluster import on_lead

_SETTINGS = ("steps", "sigma", "step_scale", "batch", "baseline", "warm_start", "initial_gain", "queries")


class Resumable(abc.ABC):
    """Arrays that fill up along their first axis, of which `done` rows are."""

    def __init__(self, settings: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        self.settings, self._arrays = settings, arrays
        self.label = f"{settings['plant']}, {settings['method']}"
        self.file_name = f"{file_stem(settings['plant'])}-{file_stem(settings['method'])}.npz"
        self.done = 0
        self._checkpoint: Path | None = None

    @abc.abstractmethod
    def _load(self, path: Path) -> Any:
        """What `_wrap` made, read back from its file."""

    @abc.abstractmethod
    def _wrap(self, settings: dict[str, Any], **arrays: np.ndarray) -> Any:
        """An object with these attributes, which can `save` itself."""

    def keep_in(self, checkpoint: Path) -> None:
        """Go on from the rows that `checkpoint` holds, and save to it from now on."""
        if saved := on_lead(lambda: self._saved_rows(checkpoint)):
            self._add(saved)
        self._checkpoint = checkpoint

    def so_far(self) -> Any:
        return self._wrap(self.settings, **{name: array[: self.done] for name, array in self._arrays.items()})

    def _add(self, rows: dict[str, Any]) -> None:
        for name, array in self._arrays.items():
            added = np.reshape(rows[name], (-1, *array.shape[1:]))
            array[self.done : self.done + len(added)] = added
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
        if differing := [name for name, value in self.settings.items() if saved.settings.get(name) != value]:
            raise ValueError(
                f"{checkpoint} was made with other settings ({', '.join(differing)}). It was left as it is: "
                "repeat those settings, or save somewhere else."
            )
        return {name: getattr(saved, name) for name in self._arrays}


def fingerprint(problem: LQR, method: Method, more_settings: Sequence[str] = ()) -> str:
    """Tells plants and method settings apart. It cannot see inside an optimizer or a sampler."""
    x0 = problem._initial_states
    facts = [*problem._model, problem.terminal, x0.kind, x0.factor, problem._process_noise, problem._cost_noise]
    facts += [type(method).__name__, *(getattr(method, name, None) for name in (*_SETTINGS, *more_settings))]
    # Rounded, because another machine may discretise or factorise to a different last digit.
    text = json.dumps(
        [fact if isinstance(fact, str | None) else [f"{x:.9g}" for x in np.ravel(fact)] for fact in facts]
    )
    return hashlib.sha256(text.encode()).hexdigest()[:16]
