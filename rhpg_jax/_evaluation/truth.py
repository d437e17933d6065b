"""The true model of a problem that is built on an `LQR`, in float64."""

from typing import NamedTuple

import jax
import numpy as np

from rhpg_jax._lti.host import in_float64
from rhpg_jax._lti.margins import System
from rhpg_jax._lti.model import Model
from rhpg_jax._problems.lqr import LQR, require_lqr
from rhpg_jax._problems.wrappers.augmented import Augmented
from rhpg_jax._problems.wrappers.worst_case import WorstCase


class Truth(NamedTuple):
    """The plant, with any sums s appended to its state x."""

    model: Model
    initial: np.ndarray  # the covariance of (x, s) at the start
    process: np.ndarray  # that of the noise added at each step
    C: np.ndarray  # (outputs, n) on x alone
    measurement: np.ndarray  # (outputs, outputs) the covariance of the noise in y
    G: np.ndarray  # (n, d) how a disturbance enters x: that of a `WorstCase`, and otherwise the identity

    @property
    def n(self) -> int:
        """The length of x."""
        return self.C.shape[1]

    @property
    def sums(self) -> int:
        return len(self.model.A) - self.n

    @property
    def plant(self) -> System:
        """From u to y."""
        A, B = self.model.A[: self.n, : self.n], self.model.B[: self.n]
        return System(A, B, self.C, np.zeros((len(self.C), B.shape[1])))


def truth_of(problem: object) -> Truth:
    """Raises `TypeError` if there is no `LQR` inside."""
    if isinstance(problem, WorstCase):
        return truth_of(problem._plant)._replace(G=np.asarray(problem.G, float))
    if isinstance(problem, Augmented):
        return _of_wrapper(problem, truth_of(problem._plant))
    return _of_lqr(require_lqr(problem))


def _of_lqr(problem: LQR) -> Truth:
    identity = np.eye(problem.n)
    scale = np.asarray(0 if problem._process_noise is None else problem._process_noise, float)
    factor = scale if scale.ndim == 2 else scale * identity
    initial = problem._initial_states.covariance()
    return Truth(in_float64(problem._model), initial, factor @ factor.T, identity, 0 * identity, identity)


def _of_wrapper(problem: Augmented, inner: Truth) -> Truth:
    from scipy.linalg import block_diag

    (A, B, Q, R, S), sensor = inner.model, problem._sensor
    n, k = len(A), len(problem._weight)
    C, deviations = np.eye(n), np.zeros(n)
    if sensor is not None:
        C = np.asarray(sensor.matrix if sensor.function is None else jax.jacfwd(sensor.function)(np.zeros(n)), float)
        deviations = np.zeros(len(C)) if sensor.noise is None else np.asarray(sensor.noise, float)
    with_sums = np.block([[A, np.zeros((n, k))], [np.asarray(problem._wiring.tracked) @ C, np.eye(k)]])
    more_rows = (0, k), (0, 0)
    model = Model(with_sums, np.pad(B, more_rows), block_diag(Q, problem._weight), R, np.pad(S, more_rows))
    G = np.pad(inner.G, ((0, inner.sums), (0, 0)))
    return Truth(model, np.pad(inner.initial, (0, k)), np.pad(inner.process, (0, k)), C, np.diag(deviations**2), G)
