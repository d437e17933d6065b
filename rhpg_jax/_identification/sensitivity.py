"""Derivatives of the likelihood with respect to a model's parameters.

With the signals s = (x, u, 1, e), a model is x' = [A B drift L] s and y = [C D offset I] s. A change of the
parameters is a vector that holds changes G and H to those two matrices: the first moves by G + LH and the second by
H. So the innovations change by -C (zI - A + LC)^-1 G s - H s.
"""

from collections.abc import Sequence

import numpy as np

from rhpg_jax._identification.likelihood import Likelihood, orthonormal_basis, predictor_matrix, run_predictor
from rhpg_jax._identification.recursions import free_response, rows, run_recursion, transform
from rhpg_jax._identification.signals import Batch
from rhpg_jax._lti.lqg import InnovationModel


def output_columns(model: InnovationModel, feedthrough: bool) -> np.ndarray:
    """The signals on which the output may depend."""
    n, m = model.B.shape
    return np.r_[: n + m * feedthrough, n + m]


def changed_model(fit: Likelihood, change: np.ndarray, feedthrough: bool) -> InnovationModel:
    """The model after a change of its parameters. In the change, innovations and outputs are whitened."""
    model, (n, m), p = fit.model, fit.model.B.shape, len(fit.model.C)
    width = n + m + 1 + p
    H = np.zeros((p, width))
    H[:, output_columns(model, feedthrough)] = fit.noise_factor @ change[n * width :].reshape(p, -1)
    G = change[: n * width].reshape(width, n).T + model.L @ H
    A, B, drift, L = np.split(G, [n, n + m, n + m + 1], axis=1)
    C, D, offset, _ = np.split(H, [n, n + m, n + m + 1], axis=1)
    changes = A, B, C, D, L @ np.linalg.inv(fit.noise_factor), drift[:, 0], offset[:, 0]
    return InnovationModel(*(matrix + change for matrix, change in zip(model, changes, strict=True)))


def predictor_signals(fit: Likelihood, batches: Sequence[Batch]) -> list[np.ndarray]:
    """The signals (T, E + k, n + m + 1 + p) of each batch, with whitened innovations.

    The k further experiments are free responses that stand for the uncertainty of the initial states. A sum of squares
    over all E + k is then the expected sum over the E.
    """
    whitener, F, signals = np.linalg.inv(fit.noise_factor), predictor_matrix(fit.model), []
    for batch, initial in zip(batches, fit.initial_states, strict=True):
        (length, count, m), n = batch.u.shape, len(F)
        states, innovations = run_predictor(fit.model, batch, initial.mean)
        both = np.zeros((length, count + len(initial.uncertainty), n + m + 1 + len(whitener)))
        both[:, :count, :n], both[:, :count, n : n + m], both[:, :count, n + m] = states, batch.u, 1
        both[:, :count, n + m + 1 :] = transform(whitener, innovations)
        if len(initial.uncertainty):
            free = free_response(F.T, initial.uncertainty, length)
            both[: len(free), count:, :n] = free
            both[: len(free), count:, n + m + 1 :] = -transform(whitener @ fit.model.C, free)
        signals.append(both)
    return signals


def score(fit: Likelihood, signals: Sequence[np.ndarray], feedthrough: bool) -> np.ndarray:
    """The gradient of the log likelihood, by running the adjoint of the predictor backwards in time."""
    F, C = predictor_matrix(fit.model), np.linalg.solve(fit.noise_factor, fit.model.C)
    columns, total = output_columns(fit.model, feedthrough), []
    for s in signals:
        innovations = s[..., -len(C) :]
        adjoint = run_recursion(F.T, transform(C.T, innovations[::-1]))[::-1]
        total.append(np.append(rows(s).T @ rows(adjoint), (rows(innovations).T @ rows(s))[:, columns]))
    return np.sum(total, axis=0)


def information(fit: Likelihood, signals: Sequence[np.ndarray], feedthrough: bool, budget: int) -> np.ndarray:
    """Fisher's information J'J, for the Jacobian J of the innovations less what a change of initial states can undo.

    It is summed over about `budget` steps, into which the signals are folded.
    """
    F, C = predictor_matrix(fit.model), np.linalg.solve(fit.noise_factor, fit.model.C)
    p, columns = len(C), output_columns(fit.model, feedthrough)
    steps, rng, total = sum(s.shape[0] * s.shape[1] for s in signals), np.random.default_rng(0), []
    for unfolded in signals:
        s = _fold(unfolded, budget, budget / steps, rng)
        length, count, _ = s.shape
        # Row i of C (zI - F)^-1, applied to the signal j, is the state of the transposed system driven by it.
        through_state = run_recursion(F.T, s[:, None, :, :, None] * C[:, None, None, :])  # (T, p, E, signals, n)
        direct = np.eye(p)[:, None, :, None] * s[:, None, :, None, columns]  # (T, p, E, p, columns)
        jacobian = np.concatenate([part.reshape(length * p, count, -1) for part in (through_state, direct)], axis=-1)
        basis, _ = orthonormal_basis(rows(free_response(F, C, length)))
        early = jacobian[: len(basis)]
        early -= np.tensordot(basis, np.tensordot(basis.T, early, 1), 1)
        total.append(rows(jacobian).T @ rows(jacobian))
    return np.sum(total, axis=0)


def _fold(signals: np.ndarray, longest: int, share: float, rng: np.random.Generator) -> np.ndarray:
    """A `share` as many steps, with the same sums of squares on average: experiments are added with random signs.

    An experiment of more than `longest` steps is first cut into pieces. Unlike a sample, this misses no rare event.
    """
    if share >= 1:
        return signals
    pieces = -(-len(signals) // longest)
    if pieces > 1:
        length = len(signals) // pieces
        signals = np.concatenate(np.split(signals[: pieces * length], pieces), axis=1)
    count = signals.shape[1]
    kept = int(np.ceil(share * count))
    mixing = np.zeros((kept, count))
    mixing[np.arange(count) % kept, np.arange(count)] = rng.choice([-1.0, 1.0], count)
    return mixing @ signals
