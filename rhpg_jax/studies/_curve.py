"""The per-run data of one method in a comparison, and the statistics drawn from it."""

import dataclasses
import os
from pathlib import Path

import numpy as np

from rhpg_jax._files.formats import read_arrays, write_arrays
from rhpg_jax._status import Status
from rhpg_jax.studies._series import Settings

_ARRAYS = ("error", "stable", "status", "queries", "simulated_steps", "K")
# The last two say only that an error bar is wide. Not every method has one, so they are not held against a run.
_ANSWERED = (Status.OK, Status.TOO_NOISY, Status.INACCURATE)


@dataclasses.dataclass(frozen=True)
class Curve:
    """One method on one plant, over a range of budgets. The arrays have axes (budgets, runs, ...).

    Attributes:
        settings: `plant`, `method`, `sees`, `needs_stable_start`, `budgets`, `seed` and all else that fixes the data.
            Under process noise, `cramer_rao` states the experiment for which `summary` gives a floor.
        error: |K - K*| / |K*| in the Frobenius norm.
        stable: whether K stabilises the true plant.
        status: `Status` codes.
        queries: the episodes that each run played.
        simulated_steps: their summed length.
        K: the final gains.
    """

    settings: Settings
    error: np.ndarray
    stable: np.ndarray
    status: np.ndarray
    queries: np.ndarray
    simulated_steps: np.ndarray
    K: np.ndarray

    @property
    def failed(self) -> np.ndarray:
        """Whether a run's gain does not stabilise, or its status reports anything worse than a wide error bar."""
        return ~(self.stable.astype(bool) & np.isin(self.status, _ANSWERED))

    def summary(self) -> Settings:
        """The settings, and for each budget the medians over all runs. A failed run's error counts as infinite.

        `share_stabilized` counts the gains that stabilise the true plant, whatever their status. `floor` is the
        Cramer-Rao bound on the median error at each budget's simulated steps, or None if there is none.
        """
        steps, floor = np.median(self.simulated_steps, axis=1), self.settings.get("cramer_rao")
        errors = np.where(self.failed, np.inf, self.error)
        low, median, high = np.quantile(errors, [0.25, 0.5, 0.75], axis=1, method="higher").tolist()
        return self.settings | {
            "episodes": np.median(self.queries, axis=1).tolist(),
            "simulated_steps": steps.tolist(),
            "median_error": median,
            "lower_quartile": low,
            "upper_quartile": high,
            "share_stabilized": self.stable.astype(bool).mean(axis=1).tolist(),
            "failed": self.failed.sum(axis=1).tolist(),
            "floor": (floor["error"] / np.sqrt(np.maximum(steps, 1))).tolist() if floor else None,
        }

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the data, the settings and the library versions atomically to a .npz or .mat file."""
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        write_arrays(Path(path), "curve", arrays, {"settings": self.settings}, overwrite=overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Curve":
        """Read a saved curve, or the budgets that a checkpoint holds so far."""
        arrays, about = read_arrays(Path(path), "curve", _ARRAYS)
        return cls(about.get("settings", {}), **{name: arrays[name] for name in _ARRAYS})
