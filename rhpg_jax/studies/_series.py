"""The per-run data of one method on one plant, and the statistics drawn from it."""

import dataclasses
import os
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from rhpg_jax._files.formats import read_arrays, write_arrays
from rhpg_jax._status import Status

# Whatever JSON can hold, by name.
Settings: TypeAlias = dict[str, Any]

ARRAYS = ("queries", "error", "status", "K")
_SHARE = 0.9  # of the runs, which must end within eps under the budget rule
_RESAMPLES = 500  # of the bootstrap; a dozen then lie beyond each end of the interval


@dataclasses.dataclass(frozen=True)
class Series:
    """One curve of a sample-complexity study. The arrays have axes (runs, eps values, budgets, ...).

    Under the first-hit rule there is one budget, the cap.

    Attributes:
        settings: `plant`, `method`, `rule`, `eps`, `horizons`, `steps`, `seed` and all else that fixes the data.
        queries: what each run used.
        error: |K - K*| in the Frobenius norm.
        status: `Status` codes.
        K: the final gains.
    """

    settings: Settings
    queries: np.ndarray
    error: np.ndarray
    status: np.ndarray
    K: np.ndarray

    @property
    def eps(self) -> np.ndarray:
        return np.array(self.settings["eps"])

    @property
    def mean(self) -> np.ndarray:
        """The queries needed for each eps.

        First-hit: the mean over all runs, capped and diverged ones included. Budget: the number with which 90%
        of the runs end within eps, interpolated between the budgets tried; NaN if none was enough.
        """
        return self._needed(np.arange(len(self.queries)))

    @property
    def slope(self) -> float:
        """p in the least-squares fit of mean = c / eps^p; NaN with fewer than two points."""
        return power_law(self.eps, self.mean)[0]

    def summary(self) -> Settings:
        """The settings, `mean`, `slope`, its 95% bootstrap interval, and for each eps the runs that failed.

        Under the budget rule, the counts and the share `within_eps` are for the largest budget.
        """
        runs = len(self.queries)
        picks = np.random.default_rng(0).integers(runs, size=(_RESAMPLES, runs))
        slopes = np.array([power_law(self.eps, self._needed(pick))[0] for pick in picks])
        slopes = slopes[np.isfinite(slopes)]
        return self.settings | {
            "mean": self.mean.tolist(),
            "slope": self.slope,
            "slope_interval": np.quantile(slopes, [0.025, 0.975]).tolist() if len(slopes) else [np.nan, np.nan],
            "capped": (self.status[..., -1] == Status.CAPPED).sum(axis=0).tolist(),
            "diverged": self._diverged[..., -1].sum(axis=0).tolist(),
            "within_eps": (self.error[..., -1] <= self.eps).mean(axis=0).tolist(),
        }

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the data, the settings and the library versions atomically to a .npz or .mat file."""
        arrays = {name: getattr(self, name) for name in ARRAYS} | {"eps": self.eps}
        write_arrays(Path(path), "series", arrays, {"settings": self.settings}, overwrite=overwrite)

    @property
    def _diverged(self) -> np.ndarray:
        return (self.status == Status.DIVERGED) | (self.status == Status.NON_FINITE_COST)

    def _needed(self, runs: np.ndarray) -> np.ndarray:
        queries = self.queries[runs].mean(axis=0)
        if self.settings["rule"] == "first-hit":
            return queries[:, 0]
        errors = np.quantile(np.where(self._diverged, np.inf, self.error)[runs], _SHARE, axis=0, method="inverted_cdf")
        return np.array([_crossing(*row) for row in zip(self.eps, queries, errors, strict=True)])


def load_series(path: str | os.PathLike[str]) -> Series:
    """Read a saved series, or the runs that a checkpoint holds so far."""
    arrays, about = read_arrays(Path(path), "series", ARRAYS)
    return Series(about.get("settings", {}), **{name: arrays[name] for name in ARRAYS})


def power_law(eps: np.ndarray, needed: np.ndarray) -> tuple[float, float]:
    """p and c in needed = c / eps^p, fitted on log-log axes to the points that exist."""
    known = np.isfinite(needed) & (needed > 0)
    if len(set(eps[known])) < 2:
        return np.nan, np.nan
    slope, intercept = np.polyfit(-np.log(eps[known]), np.log(needed[known]), 1)
    return float(slope), float(np.exp(intercept))


def _crossing(eps: float, queries: np.ndarray, errors: np.ndarray) -> float:
    """The queries at which the error falls below eps for good."""
    too_large = np.flatnonzero(errors > eps)
    if not len(too_large):
        return queries[0]
    last = too_large[-1]
    if last == len(errors) - 1:
        return np.nan
    if np.isinf(errors[last]) or errors[last + 1] == 0:
        return queries[last + 1]
    share = np.log(errors[last] / eps) / np.log(errors[last] / errors[last + 1])
    return queries[last] ** (1 - share) * queries[last + 1] ** share
