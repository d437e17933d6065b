"""Recorded steps as the estimator wants them: of unit size, and in batches of one length."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rhpg_jax._identification.log import Experiment
from rhpg_jax._identification.tuning import TUNING
from rhpg_jax._lti.lqg import InnovationModel


class Batch(NamedTuple):
    """E experiments of T steps each."""

    u: np.ndarray  # (T, E, m)
    y: np.ndarray  # (T, E, p)


class Scaling(NamedTuple):
    """The mean and the spread of each signal."""

    u_mean: np.ndarray  # (m,)
    u_spread: np.ndarray  # (m,)
    y_mean: np.ndarray  # (p,)
    y_spread: np.ndarray  # (p,)

    def to_unit_size(self, experiment: Experiment) -> Experiment:
        return Experiment((experiment.u - self.u_mean) / self.u_spread, (experiment.y - self.y_mean) / self.y_spread)

    def to_own_units(self, model: InnovationModel) -> InnovationModel:
        """The model of the recorded signals, from that of the signals of unit size."""
        y_spread = self.y_spread[:, None]
        B, D = model.B / self.u_spread, y_spread * model.D / self.u_spread
        drift = model.drift - B @ self.u_mean
        offset = self.y_mean + self.y_spread * model.offset - D @ self.u_mean
        return InnovationModel(model.A, B, y_spread * model.C, D, model.L / self.y_spread, drift, offset)


def measure_scaling(experiments: Sequence[Experiment]) -> Scaling:
    u, y = (np.concatenate(signal) for signal in zip(*experiments, strict=True))
    return Scaling(u.mean(axis=0), spread(u), y.mean(axis=0), spread(y))


def spread(signal: np.ndarray) -> np.ndarray:
    """The standard deviation of each column of (T, k), or the column's size if it is constant."""
    size = np.abs(signal).max(axis=0)
    size = np.where(size > 0, size, 1.0)
    return size * np.where(is_constant(signal), 1.0, (signal / size).std(axis=0))


def is_constant(signal: np.ndarray) -> np.ndarray:
    """For each column of (T, k), whether it varies by no more than rounding."""
    return np.ptp(signal, axis=0) <= TUNING.rank_tolerance * np.abs(signal).max(axis=0)


def make_batches(experiments: Sequence[Experiment], scaling: Scaling) -> list[Batch]:
    """The experiments at unit size, with dither on the outputs, and with the longest first."""
    lengths = np.array([len(experiment.u) for experiment in experiments])
    if len(set(lengths)) > TUNING.most_lengths:
        lengths = np.floor(2 ** (np.floor(4 * np.log2(lengths)) / 4)).astype(int)
    by_length = defaultdict(list)
    for (u, y), length in zip(experiments, lengths, strict=True):
        by_length[length].append(scaling.to_unit_size(Experiment(u[:length], y[:length])))
    rng, batches = np.random.default_rng(_DITHER_SEED), []
    for length in sorted(by_length, reverse=True):
        u, y = (np.stack(signal, axis=1) for signal in zip(*by_length[length], strict=True))
        batches.append(Batch(u, y + TUNING.dither * rng.standard_normal(y.shape)))
    return batches


def count_steps(batches: Sequence[Batch]) -> int:
    return sum(batch.u.shape[0] * batch.u.shape[1] for batch in batches)


# Not a seed that a user would choose: a simulated input must not be the same numbers as the dither.
_DITHER_SEED = 0x5EED_D17E
