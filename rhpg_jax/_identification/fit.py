"""From logs to a model that has been tested on held-out data."""

import contextlib
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from rhpg_jax._core import checks
from rhpg_jax._core.blas import one_blas_thread
from rhpg_jax._identification import varx
from rhpg_jax._identification.checks.excitation import SameRow, excitation_fault, explain_same_row
from rhpg_jax._identification.checks.plausibility import draw_varx_coefficients, drift_rate, with_fading_drift
from rhpg_jax._identification.checks.validation import Validation, validate, validation_fault
from rhpg_jax._identification.delays import Delays, guess_delays, shift_inputs, with_delay_states
from rhpg_jax._identification.estimate import Estimate, TooFewSteps, estimate_model, refit
from rhpg_jax._identification.fitted_model import FittedModel
from rhpg_jax._identification.log import Experiment, Log, experiments_of
from rhpg_jax._identification.signals import Scaling, make_batches, measure_scaling
from rhpg_jax._identification.tuning import TUNING
from rhpg_jax._lti.lqg import InnovationModel
from rhpg_jax._status import Status


class _Part(NamedTuple):
    """An experiment, and the row from which on it is held out."""

    experiment: Experiment
    split: int


@one_blas_thread()
def fit(
    log: Log | Sequence[Log], order: int | Literal["auto"] = "auto", *, feedthrough: bool | None = None
) -> FittedModel:
    """Fit a state-space model and its Kalman filter to a log, recorded in open loop or under feedback.

    The order, the delays and the operating point are found from the first 70% of each log, and the model is scored on
    the rest. Its parameters are then refined on all the data. If the log cannot support a controller, the model is
    not `ok`, and its `message` says what to record.

    Args:
        log: a `Log`, or several of one plant.
        order: the number of states, with one for each step of delay; or "auto".
        feedthrough: whether y[t] responds to u[t], in the same row. By default it does only if the log shows so. Under
            feedback no log can show that, so say True if it does.

    Returns:
        A model with `A`, `B`, `C`, `D`, `L`, `order`, `dt`, `score`, `ok` and `message`, for `lqg` and `evaluate`.

    Raises:
        ValueError: if the logs do not match each other, or have too few rows for any model.

    Example:
        >>> import numpy as np, scipy.signal, rhpg_jax as rhpg
        >>> rng = np.random.default_rng(0)
        >>> u = np.repeat(rng.uniform(0, 100, 60), 10)
        >>> y = 20 + scipy.signal.lfilter([0, 0, 0, 0.05], [1, -0.9], u) + rng.normal(0, 0.1, 600)
        >>> model = rhpg.fit(rhpg.Log(u, y, dt=2.0))
        >>> model.ok, model.order, model.delays, round(model.score)
        (True, 3, (2,), 99)
    """
    logs = _matching_logs(log)
    order = _checked_order(order)
    if feedthrough not in (None, True, False):
        raise ValueError(f"feedthrough must be True, False or None, but it is {feedthrough!r:.60}.")
    try:
        return _fit_logs(logs, order, feedthrough)
    except TooFewSteps:
        lengths = [len(experiment.u) for item in logs for experiment in experiments_of(item)]
        unbroken = f", of which at most {max(lengths)} are unbroken" * (len(lengths) > 1)
        raise ValueError(
            f"There are too few rows to fit a model and to test it: {sum(lengths)}{unbroken}. Record some hundreds "
            "in a row, with many changes of each input."
        ) from None


def _fit_logs(logs: Sequence[Log], order: int | Literal["auto"], feedthrough: bool | None) -> FittedModel:
    parts = _hold_out(logs)
    experiments = [part.experiment for part in parts]
    training = _at_most([Experiment(u[:split], y[:split]) for (u, y), split in parts if split > 1])

    windows = _short_windows(_at_most(experiments))
    same_row = explain_same_row(windows, experiments) if feedthrough is None else None
    feedthrough = bool(feedthrough) or same_row is SameRow.FEEDTHROUGH
    poor_excitation = excitation_fault(windows, experiments, logs[0].inputs, feedthrough)

    delays, estimate = _choose_delays(training, order, feedthrough)
    held_out, shifted = _held_out_experiments(parts, delays, estimate.order)
    validation = validate(estimate, shifted)
    unconfirmed = validation_fault(validation, logs[0].inputs, logs[0].outputs)
    status, message = _verdict(poor_excitation, unconfirmed, validation, same_row)

    estimate = refit(estimate, shift_inputs(experiments, delays, max(delays)))
    scaling = measure_scaling(experiments)
    rng = np.random.default_rng(0)
    rate = drift_rate(estimate, rng) if validation.horizon is None else 0.0
    undelayed = with_fading_drift(estimate.model, rate)
    model = with_delay_states(undelayed, delays, scaling.u_spread)
    u0, y0 = _operating_point(undelayed, scaling, drifts=rate > 0)
    draws = TUNING.plausible_models if len(model.A) <= TUNING.highest_given_order else TUNING.plausible_large_models
    return FittedModel(
        *model[:5],
        u0=u0,
        y0=y0,
        innovation_covariance=estimate.innovation_covariance,
        delays=delays,
        dt=next((log.dt for log in logs if log.dt is not None), None),
        inputs=logs[0].inputs,
        outputs=logs[0].outputs,
        scores=validation.scores,
        horizon=validation.horizon,
        status=status,
        message=message,
        _plausible=draw_varx_coefficients(estimate, draws, rng),
        _drift_rate=rate,
        _held_out=np.hstack([*map(np.concatenate, zip(*held_out, strict=True)), np.concatenate(validation.simulated)]),
        _held_out_gaps=tuple(np.cumsum([len(part.u) for part in held_out])[:-1].tolist()),
    )


def _matching_logs(log: Log | Sequence[Log]) -> list[Log]:
    logs = list(log) if isinstance(log, Sequence) else [log]
    if not logs or not all(isinstance(item, Log) for item in logs):
        raise TypeError(f"log must be a Log or a list of them, from Log(u, y) or load_log, but it is {log!r:.60}.")
    first = logs[0]
    if first.u.shape[1] + first.y.shape[1] > TUNING.most_signals:
        raise ValueError(
            f"The log has {first.u.shape[1]} inputs and {first.y.shape[1]} outputs, but `fit` takes at most "
            f"{TUNING.most_signals} in all. u and y need a row for each step, and a column for each signal."
        )
    for number, other in enumerate(logs[1:], 2):
        for names, others in ((first.inputs, other.inputs), (first.outputs, other.outputs)):
            if len(names) != len(others) or (names != others and sorted(names) == sorted(others)):
                raise ValueError(
                    f"Log 1 has the columns {names} where log {number} has {others}: give the same, in the same order."
                )
    largest = max(np.abs(signal).max() for item in logs for signal in (item.u, item.y))
    if largest > TUNING.largest_value:
        raise ValueError(
            f"The log holds a value of size {largest:.3g}, whose square would overflow. Remove or rescale it."
        )
    times = [item.dt for item in logs if item.dt is not None]
    if times and max(times) > (1 + TUNING.sample_time_tolerance) * min(times):
        raise ValueError(f"The logs have sample times from {min(times):g} to {max(times):g}: resample them to one.")
    return logs


def _checked_order(order: int | Literal["auto"]) -> int | Literal["auto"]:
    if not isinstance(order, str):
        return checks.static_count("order", order)
    if order != "auto":
        raise ValueError(f'order must be "auto" or a number of states, but it is {order!r:.60}.')
    return order


def _hold_out(logs: Sequence[Log]) -> list[_Part]:
    """The last rows of each log are held out; or the last logs, if there are many."""
    groups = [experiments_of(log) for log in logs]
    if len(groups) >= TUNING.many_logs:
        groups = [[experiment for group in groups for experiment in group]]
    parts = []
    for group in groups:
        remaining = int(TUNING.training_share * sum(len(experiment.u) for experiment in group))
        for experiment in group:
            parts.append(_Part(experiment, min(remaining, len(experiment.u))))
            remaining -= parts[-1].split
    return parts


def _at_most(experiments: list[Experiment]) -> list[Experiment]:
    """Enough rows to choose a model's structure from: all, or pieces from all over a long log."""
    total = sum(len(experiment.u) for experiment in experiments)
    if total <= TUNING.structure_rows:
        return experiments
    length = TUNING.structure_rows // 5
    pieces = [
        Experiment(u[t : t + length], y[t : t + length]) for u, y in experiments for t in range(0, len(u), length)
    ]
    count = int(np.ceil(len(pieces) * TUNING.structure_rows / total))
    return [pieces[index] for index in np.linspace(0, len(pieces) - 1, count).astype(int)]


def _short_windows(experiments: Sequence[Experiment]) -> varx.Windows:
    batches = make_batches(experiments, measure_scaling(experiments))
    lag = min(varx.longest_lag(batches), TUNING.excitation_lag)
    if not lag:
        raise TooFewSteps
    return varx.compress_windows(batches, lag)


def _choose_delays(
    training: Sequence[Experiment], order: int | Literal["auto"], feedthrough: bool
) -> tuple[Delays, Estimate]:
    """The best by BIC of no delay, the first guess, and its neighbours; and the model of the shifted inputs."""
    guess = guess_delays(training, feedthrough)
    # All candidates must predict the same rows, so the first are skipped.
    skip = max(guess) + TUNING.delay_slack if any(guess) else 0
    tried: dict[Delays, Estimate | None] = {}

    def bic(delays: Delays) -> float:
        if delays not in tried:
            # A neighbour that needs more states than the first guess is no better, so its search can be short.
            first = tried.get(guess) if any(delays) else None
            highest = TUNING.highest_order if first is None else first.order + 1
            tried[delays] = _estimate_shifted(training, delays, skip, order, highest, feedthrough)
        estimate = tried[delays]
        return np.inf if estimate is None else estimate.bic

    best = guess
    while (better := min([best, *_neighbours(best, skip)], key=bic)) != best:
        best = better
    best = min((0,) * len(guess), best, key=bic)
    if (estimate := tried[best]) is not None:
        return best, estimate
    if order == "auto":
        raise TooFewSteps
    raise ValueError(
        f"order={order} is too high for this log: it takes more rows, and at most {TUNING.highest_given_order} states "
        'besides those of the delays. Give a lower order, or "auto".'
    )


def _neighbours(delays: Delays, longest: int) -> list[Delays]:
    moves = [(j, delay + step) for j, delay in enumerate(delays) for step in (-1, 1) if delay]
    return [(*delays[:j], delay, *delays[j + 1 :]) for j, delay in moves if delay <= longest]


def _estimate_shifted(
    training: Sequence[Experiment],
    delays: Delays,
    skip: int,
    order: int | Literal["auto"],
    highest: int,
    feedthrough: bool,
) -> Estimate | None:
    """None if the order leaves no room for these delays, or the data none for the order."""
    if order != "auto":
        order -= sum(delays)
        if not 1 <= order <= TUNING.highest_given_order:
            return None
    with contextlib.suppress(TooFewSteps):
        return estimate_model(
            shift_inputs(training, delays, skip), order, highest_order=highest, feedthrough=feedthrough
        )
    return None


def _held_out_experiments(
    parts: Sequence[_Part], delays: Delays, order: int
) -> tuple[list[Experiment], list[Experiment]]:
    """As they were logged, and with their inputs shifted. One that its initial state alone could fit is left out."""
    logged, shifted = [], []
    for (u, y), split in parts:
        start = max(split, *delays)
        if len(u) - start > 2 * order:
            logged.append(Experiment(u[start:], y[start:]))
            shifted += shift_inputs([Experiment(u, y)], delays, start)
    if not logged:
        raise TooFewSteps
    return logged, shifted


def _verdict(
    poor_excitation: str, unconfirmed: str, validation: Validation, same_row: SameRow | None
) -> tuple[Status, str]:
    if poor_excitation:
        status, sentences = Status.POOR_EXCITATION, [poor_excitation, Status.POOR_EXCITATION.message]
    elif unconfirmed:
        status, sentences = Status.UNCONFIRMED, [unconfirmed, Status.UNCONFIRMED.message]
    else:
        status, sentences = Status.OK, ["The part of the log that was held out confirms the model."]
        if not validation.scores.min() >= TUNING.good_score:
            sentences.append("What its simulation misses is no more than the noise that it found in the rest.")
    if validation.horizon is not None:
        steps = f"{validation.horizon} step{'s' * (validation.horizon > 1)}"
        sentences.append(f"The model is unstable or drifts, so the score is that of simulations of {steps}.")
    if same_row is SameRow.FEEDBACK:
        sentences.append(
            "The inputs are taken to be computed from the outputs of the same row. If instead the outputs respond to "
            "them within the row, fit with feedthrough=True."
        )
    return status, " ".join(sentences)


def _operating_point(model: InnovationModel, scaling: Scaling, *, drifts: bool) -> tuple[np.ndarray, np.ndarray]:
    """u0 and y0: the equilibrium that is nearest to the log's means. A mean that is nearly zero counts as zero."""
    means, spreads = np.append(scaling.u_mean, scaling.y_mean), np.append(scaling.u_spread, scaling.y_spread)
    target = np.where(np.abs(means) < TUNING.negligible_mean * spreads, 0, means)
    (n, m), u_target = model.B.shape, target[: len(scaling.u_mean)]
    if drifts:  # the plant has no one equilibrium, and the model's is wherever the drift would end
        return u_target, target[m:]
    # The unknowns are x and (u - its target) / its spread. The equilibria are one solution plus the null space.
    balance = np.hstack([model.A - np.eye(n), model.B * scaling.u_spread])
    solution = np.linalg.lstsq(balance, -model.drift - model.B @ u_target)[0]
    null_space = np.linalg.svd(balance)[2][n:].T
    to_signals = np.block([[np.zeros((m, n)), np.diag(scaling.u_spread)], [model.C, model.D * scaling.u_spread]])
    point = np.append(u_target, model.offset + model.D @ u_target) + to_signals @ solution
    moves = to_signals @ null_space
    point += moves @ np.linalg.lstsq(moves / spreads[:, None], (target - point) / spreads)[0]
    return point[:m], point[m:]
