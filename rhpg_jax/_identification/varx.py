"""Regressions of the present step on the steps before it: vector autoregressions with inputs (VARX)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rhpg_jax._identification.signals import Batch
from rhpg_jax._identification.tuning import TUNING

_CHUNK = 4096  # windows that are factorised at a time, so that memory does not grow with the data


class Windows(NamedTuple):
    """Every window of `lag` + 1 steps, as rows (1, u[t], y[t], u[t-1], y[t-1], ...), compressed by a QR factorisation.

    A regression among the columns of `factor` has the same answer as among those of the windows themselves.
    """

    factor: np.ndarray  # square, with 1 + (lag + 1)(m + p) columns
    rows: int  # how many windows there were
    lag: int
    m: int
    p: int

    @property
    def constant(self) -> np.ndarray:
        return self.factor[:, :1]

    @property
    def u(self) -> np.ndarray:
        return self.factor[:, 1 : 1 + self.m]

    @property
    def y(self) -> np.ndarray:
        return self.factor[:, 1 + self.m : 1 + self.m + self.p]

    def past(self, lag: int, newest: int = 1) -> np.ndarray:
        """The columns of `lag` steps, from step t - `newest` backwards."""
        width = self.m + self.p
        return self.factor[:, 1 + newest * width : 1 + (newest + lag) * width]

    def past_of(self, signals: Sequence[int]) -> np.ndarray:
        """The columns of these entries of (u, y), from step t - 1 backwards."""
        steps = self.past(self.lag).reshape(len(self.factor), self.lag, -1)
        return steps[:, :, list(signals)].reshape(len(steps), -1)

    def given(self, feedthrough: bool) -> np.ndarray:
        """What explains y[t] besides the past: the constant, and u[t] if there is feedthrough."""
        return self.factor[:, : 1 + self.m * feedthrough]


def longest_lag(batches: Sequence[Batch], wanted: int = 0) -> int:
    """The longest lag that leaves enough windows, or 0. Up to `wanted`, it may leave out most of the steps."""
    width = batches[0].u.shape[-1] + batches[0].y.shape[-1]
    usual = max(min(TUNING.longest_lag, TUNING.most_regressors // width), 2)
    for lag in range(max(usual, wanted), 0, -1):
        windows = _count_windows(batches, lag)
        enough = windows >= TUNING.rows_per_regressor * (1 + lag * width)
        if enough and (lag <= wanted or 4 * windows >= _count_windows(batches, 0)):
            return lag
    return 0


def _count_windows(batches: Sequence[Batch], lag: int) -> int:
    return sum(max(len(batch.u) - lag, 0) * batch.u.shape[1] for batch in batches)


def compress_windows(batches: Sequence[Batch], lag: int) -> Windows:
    m, p = batches[0].u.shape[-1], batches[0].y.shape[-1]
    count = _count_windows(batches, lag)
    factor = TUNING.ridge * np.sqrt(count) * np.eye(1 + (lag + 1) * (m + p))
    for batch in batches:
        if len(batch.u) <= lag:
            continue
        steps = np.concatenate(batch, axis=-1)
        # (T - lag, E, lag + 1, m + p), with the newest step first
        windows = sliding_window_view(steps, lag + 1, axis=0)[..., ::-1].swapaxes(-1, -2)
        stride = max(_CHUNK // steps.shape[1], 1)
        for start in range(0, len(windows), stride):
            chunk = windows[start : start + stride].reshape(-1, len(factor) - 1)
            factor = compress(np.block([[factor], [np.ones((len(chunk), 1)), chunk]]))
    return Windows(factor, count, lag, m, p)


def compress(columns: np.ndarray) -> np.ndarray:
    """A triangular matrix whose columns have the same inner products."""
    return np.asarray(np.linalg.qr(columns, mode="r"))


def regress(targets: np.ndarray, *regressors: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Least squares: the coefficients (targets, columns) of each block of regressors, and the residuals."""
    stacked = np.hstack(regressors)
    coefficients = np.linalg.lstsq(stacked, targets, rcond=TUNING.rank_tolerance)[0]
    ends = np.cumsum([block.shape[1] for block in regressors])
    return np.split(coefficients.T, ends[:-1], axis=1), targets - stacked @ coefficients


def lag_criteria(
    windows: Windows, targets: np.ndarray, given: np.ndarray, past: np.ndarray, penalty: float
) -> np.ndarray:
    """An information criterion for each lag from 0 up, of the regression of `targets` on `given` and `past`.

    It is -2 log likelihood plus `penalty` for each coefficient: 2 gives AIC, and the log of the count gives BIC.
    """
    count = targets.shape[1]
    rotated = compress(np.hstack([given, past, targets]))[:, -count:]
    sizes = given.shape[1] + past.shape[1] // windows.lag * np.arange(windows.lag + 1)
    deviances = [windows.rows * log_determinant(rotated[size:]) for size in sizes]
    return deviances + penalty * count * sizes


def log_determinant(residuals: np.ndarray) -> float:
    """Of residuals' residuals, with no loss of digits by squaring."""
    return 2 * float(np.log(np.linalg.svd(residuals, compute_uv=False)).sum())


def lag_by_aic(windows: Windows, feedthrough: bool) -> int:
    criteria = lag_criteria(windows, windows.y, windows.given(feedthrough), windows.past(windows.lag), 2.0)
    return 1 + int(criteria[1:].argmin())
