"""Dead time. The inputs are shifted before a fit, so that a long delay costs one parameter, not many states."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rhpg_jax._identification.log import Experiment
from rhpg_jax._identification.signals import measure_scaling
from rhpg_jax._identification.tuning import TUNING
from rhpg_jax._lti.lqg import InnovationModel

Delays = tuple[int, ...]  # for each input, the steps by which it acts later than the next step


def shift_inputs(experiments: Sequence[Experiment], delays: Delays, skip: int) -> list[Experiment]:
    """The experiments from row `skip` on, with each input as it was its delay before. Shorter ones are left out."""
    return [
        Experiment(np.column_stack([u[skip - delay : len(u) - delay, j] for j, delay in enumerate(delays)]), y[skip:])
        for u, y in experiments
        if len(u) > skip
    ]


def with_delay_states(model: InnovationModel, delays: Sequence[int], units: np.ndarray) -> InnovationModel:
    """The model of the inputs as they were applied, from that of the shifted ones.

    Each input passes through a chain of further states, which hold it in multiples of its entry of `units` (m,).
    """
    n, added = len(model.A), sum(delays)
    A, B, L = np.pad(model.A, (0, added)), np.pad(model.B, ((0, added), (0, 0))), np.pad(model.L, ((0, added), (0, 0)))
    C, D = np.pad(model.C, ((0, 0), (0, added))), model.D.copy()
    oldest = n
    for j, delay in enumerate(delays):
        if delay:
            A[:n, oldest], C[:, oldest] = units[j] * model.B[:, j], units[j] * model.D[:, j]
            B[:, j], D[:, j] = 0, 0
            chain = np.arange(oldest, oldest + delay)
            A[chain[:-1], chain[1:]], B[chain[-1], j] = 1, 1 / units[j]
            oldest += delay
    return InnovationModel(A, B, C, D, L, np.pad(model.drift, (0, added)), model.offset)


def longest_delay(experiments: Sequence[Experiment]) -> int:
    """The longest delay that is sought: it must leave most of a typical experiment."""
    lengths = np.array([len(experiment.u) for experiment in experiments])
    return min(TUNING.longest_delay, int(lengths @ lengths / lengths.sum() / 4))


def guess_delays(experiments: Sequence[Experiment], feedthrough: bool) -> Delays:
    """For each input in turn, where a few of its past values best improve an autoregression of the outputs, by BIC."""
    longest, scaling, m = longest_delay(experiments), measure_scaling(experiments), experiments[0].u.shape[1]
    lags = min(TUNING.delay_search_lags, longest // 4)
    if not lags:
        return (0,) * m
    reach = longest + lags
    scaled = [scaling.to_unit_size(experiment) for experiment in experiments if len(experiment.u) > reach]
    # (rows, signals, lags), with the present first
    u = np.concatenate([sliding_window_view(u, reach + 1, axis=0)[..., ::-1] for u, _ in scaled])
    y = np.concatenate([sliding_window_view(y[reach - lags :], lags + 1, axis=0)[..., ::-1] for _, y in scaled])
    u = u[..., int(not feedthrough) :]
    delays = [0] * m
    for j in [*range(m), *range(m - 1)]:  # the first inputs once more, now that the delays of the others are known
        others = [u[:, k, delays[k] : delays[k] + lags] for k in range(m) if k != j]
        known = np.hstack([np.ones((len(y), 1)), y[..., 1:].reshape(len(y), -1), *others])
        delays[j] = _best_delay(y[..., 0], known, u[:, j], longest, lags)
    return tuple(delays)


def _best_delay(targets: np.ndarray, known: np.ndarray, history: np.ndarray, longest: int, lags: int) -> int:
    """The first of the neighbouring columns of `history`, at most `lags` of them, that add most to `known`."""
    (count, p), basis = targets.shape, np.linalg.qr(known)[0]
    residuals = np.hstack([targets, history])
    residuals -= basis @ (basis.T @ residuals)
    products = residuals.T @ residuals + count * TUNING.dither**2 * np.eye(residuals.shape[1])
    criteria = []
    for width in range(1, lags + 1):
        columns = p + np.arange(longest + 1)[:, None] + np.arange(width)
        cross, gram = products[columns, :p], products[columns[:, :, None], columns[:, None, :]]
        unexplained = products[:p, :p] - cross.mT @ np.linalg.solve(gram, cross)
        criteria.append(count * np.linalg.slogdet(unexplained)[1] + np.log(count) * p * width)
    best = np.min(criteria, axis=0)
    # Of delays that are about as good, as under a periodic input, the shortest.
    return int(np.argmax(best <= best.min() + TUNING.equal_deviance))
