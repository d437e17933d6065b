"""What a workspace's numbers prove: that one pair of matrices samples another, or that S is a Riccati solution."""

import itertools
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rhpg_jax._core.pytree import is_traced
from rhpg_jax._core.types import Numbers
from rhpg_jax._files.workspace.tuning import TUNING
from rhpg_jax._files.workspace.variables import Variable, Variables
from rhpg_jax._lti.matrices import as_dynamics
from rhpg_jax._lti.systems import zero_order_hold

Dynamics = tuple[np.ndarray, np.ndarray]  # A (n, n) and B (n, m)

_SAMPLE_TIME = re.compile(r"d_?t|t_?[sad]?|h|t_?samp.*|sampl.*|delta_?t?|tau|step.*", re.IGNORECASE)


class Twin(NamedTuple):
    """The plant again, in the other time base."""

    A: Variable
    B: Variable | None  # None if the source has none that fits
    sample_time: float
    method: str = "zero-order hold"


def concrete_dynamics(A: Numbers | None, B: Numbers | None) -> Dynamics | None:
    """None if they are traced or malformed, which is for `LQR` to judge."""
    if A is None or B is None or is_traced((A, B)):
        return None
    try:
        square, inputs = as_dynamics(A, B)
    except ValueError:
        return None
    return np.asarray(square), np.asarray(inputs)


class Twins:
    """Searches a source for other forms of the dynamics (A, B)."""

    def __init__(self, variables: Variables, dynamics: Dynamics, ignored: Iterable[Variable | None]) -> None:
        (self.A, self.B), ignored = dynamics, set(ignored)
        others = [variable for variable in variables if variable not in ignored]
        self._inputs = _with_shape(others, self.B.shape)
        with np.errstate(all="ignore"):
            self._squares = [pair for pair in _with_shape(others, self.A.shape) if _commute(self.A, pair[1])]
        times = _with_shape([variable for variable in others if _SAMPLE_TIME.fullmatch(variable.key)], (1, 1))
        positive = [time for time in dict.fromkeys(value.item() for _, value in times) if time > 0]
        self._times = positive[: TUNING.most_sample_times]

    def sampled(self) -> list[Twin]:
        """Those that prove (A, B) to be continuous."""
        twins = []
        for variable, Ad in self._squares:
            for time, is_stored in self._hold_times(self.A, Ad):
                if (B := self._input_like(zero_order_hold(self.A, self.B, time)[1], variable)) or is_stored:
                    twins.append(Twin(variable, B, time))
                    break
            else:
                twins += [Twin(variable, None, time, method) for time, method in self._approximations(Ad)]
        return twins

    def continuous(self) -> Twin | None:
        """One that proves A to be sampled. Its B is what to use if the present B is the continuous one."""
        for variable, Ac in self._squares:
            for time, is_stored in self._hold_times(Ac, self.A):
                integral = zero_order_hold(Ac, np.eye(len(Ac)), time)[1]
                if any(_agree(integral @ Bc, self.B) for _, Bc in self._inputs):
                    return Twin(variable, None, time)
                if (B := self._input_like(integral @ self.B, variable)) or is_stored:
                    return Twin(variable, B, time)
        return None

    def _hold_times(self, Ac: np.ndarray, Ad: np.ndarray) -> Iterator[tuple[float, bool]]:
        """Each T with Ad = exp(Ac T), and whether the source holds it. One that is only fitted proves less."""
        from scipy.linalg import expm, logm

        identity = np.eye(len(Ac))
        if not (Ac.any() and (Ad - identity).any()):
            return
        times = [(time, True) for time in self._times]
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            if len(Ac) > 1 and np.linalg.slogdet(Ad)[0] > 0:
                times.append((float(f"{(logm(Ad).real * Ac).sum() / (Ac**2).sum():.10g}"), False))
            fits = [pair for pair in times if pair[0] > 0 and _agree(expm(Ac * pair[0]) - identity, Ad - identity)]
        yield from fits

    def _approximations(self, Ad: np.ndarray) -> Iterator[tuple[float, str]]:
        identity = np.eye(len(Ad))
        if not (self.A - self.A[0, 0] * identity).any():  # one number can agree by chance
            return
        for time in self._times:
            for method, state in (("Euler's rule", identity), ("Tustin's rule", (Ad + identity) / 2)):
                if _agree(time * self.A @ state, Ad - identity):
                    yield time, method

    def _input_like(self, B: np.ndarray, beside: Variable) -> Variable | None:
        matches = [variable for variable, value in self._inputs if _agree(B, value)]
        return min(matches, key=lambda variable: variable.scope is not beside.scope, default=None)


def solves_riccati(
    P: np.ndarray, dynamics: Dynamics, Q: np.ndarray, R: np.ndarray, N: np.ndarray | float, *, continuous: bool
) -> bool:
    """Whether P (n, n) solves the algebraic Riccati equation with the cross weight N. A weight may be a number."""
    A, B = dynamics
    try:
        Q, R = as_square(Q, len(A)), as_square(R, B.shape[1])
        with np.errstate(all="ignore"):
            if continuous:
                terms, coupling, curvature = [Q, A.T @ P, P @ A], P @ B + N, R
            else:
                terms, coupling, curvature = [Q, A.T @ P @ A, -P], A.T @ P @ B + N, R + B.T @ P @ B
            residual = np.abs(sum(terms) - coupling @ np.linalg.solve(curvature, coupling.T)).max()
    except ValueError:  # shapes that do not fit, or a singular matrix
        return False
    allowed = TUNING.riccati_residual * np.abs(Q).max() + TUNING.riccati_rounding * np.abs(terms[1]).max()
    return bool(P.any() and residual <= allowed)


def as_square(weight: np.ndarray, size: int) -> np.ndarray:
    """A number stands for that multiple of the identity."""
    return weight.item() * np.eye(size) if weight.size == 1 else weight


def looks_continuous(A: np.ndarray) -> bool:
    """Sampling puts eigenvalues near 1, and seldom to the left of 0. A hint, not a proof."""
    poles = np.linalg.eigvals(A)
    leans_left = poles.real.max() <= 0 or poles.real.min() < -1 or (np.trace(A) <= 0 and np.abs(poles).max() >= 1)
    return bool(A.any() and leans_left)


def _with_shape(variables: list[Variable], shape: tuple[int, ...]) -> list[tuple[Variable, np.ndarray]]:
    pairs = ((variable, value) for variable in variables if (value := variable.peek(shape)) is not None)
    return list(itertools.islice(pairs, TUNING.most_matrices))


def _commute(X: np.ndarray, Y: np.ndarray) -> bool:
    return bool(np.abs(X @ Y - Y @ X).max() <= TUNING.agreement * len(X) * np.abs(X).max() * np.abs(Y).max())


def _agree(X: np.ndarray, Y: np.ndarray) -> bool:
    return bool(np.abs(X - Y).max() < TUNING.agreement * np.abs(Y).max())
