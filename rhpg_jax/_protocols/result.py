"""What `solve` returns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._controllers.controller import Controller, Wiring
from rhpg_jax._core.counter import Counter
from rhpg_jax._core.pytree import Pytree, frozen, is_traced
from rhpg_jax._status import HasStatus, Status
from rhpg_jax._tracing.surroundings import self_contained


class History(NamedTuple):
    """Snapshots of a run in the order they were taken, the same number for each stage.

    Attributes:
        K: (snapshots, m, n) the gain being learnt.
        queries: (snapshots,) the queries made so far, as floats.
    """

    K: Array
    queries: Array


@frozen
class Result(Pytree, HasStatus):
    """The outcome of `solve`. With `runs=`, every array has one more leading axis, over the runs.

    Attributes:
        gains: (stages, m, n) every stage's gain in order of time, so that `gains[0]` is `K`.
        feedforwards: (stages, m) the constant input that goes with each gain.
        repeats: (stages,) for how many steps each gain is held; 0 for a stage that was not needed or reached.
        status: a `Status` code.
        simulated_steps: the summed length of all rollouts, as a float. A closed form stands in for as many.
        K_error: (m, n) the standard error of each entry of `K`; None from a method that gives none.
        history: a `History` if one was asked for; otherwise None.
        kernel: whether the fused kernel did the work, rather than plain XLA.
        stabilizes: whether `K` passed the stability check, as that of a failed run may too.
        dropped_stages: 0 if `K` is the last gain learnt. A failed run may fall back on an earlier gain: this many
            later stages are then left out of `gains`, and if that is all of them, `K` is 0.
    """

    gains: Array
    feedforwards: Array
    repeats: Array
    status: Array
    simulated_steps: Array
    K_error: Array | None
    history: History | None
    kernel: Array
    stabilizes: Array
    dropped_stages: Array
    _queries: Counter
    _wiring: Wiring | None  # None if K acts on the state

    def __init__(
        self,
        gains: Array,
        repeats: Array,
        status: Array,
        queries: Counter,
        simulated_steps: Array,
        K_error: Array | None,
        history: History | None,
        feedforwards: Array | None = None,
        kernel: Array | None = None,
        stabilizes: Array | None = None,
        dropped_stages: Array | None = None,
    ) -> None:
        self._set(
            gains=gains,
            feedforwards=np.zeros(gains.shape[:-1], gains.dtype) if feedforwards is None else feedforwards,
            repeats=repeats,
            status=status,
            simulated_steps=simulated_steps,
            K_error=K_error,
            history=history,
            kernel=np.zeros(np.shape(status), bool) if kernel is None else kernel,
            stabilizes=status == 0 if stabilizes is None else stabilizes,
            dropped_stages=np.zeros(np.shape(status), np.int32) if dropped_stages is None else dropped_stages,
            _queries=queries,
            _wiring=None,
        )

    @property
    @self_contained
    def K(self) -> Array:
        """(m, n) the learnt gain, for u = -Kx + feedforward."""
        return _first_stage(self.gains, -3)

    @property
    @self_contained
    def feedforward(self) -> Array:
        """(m,) the learnt input at x = 0. Zero for an `LQR`."""
        return _first_stage(self.feedforwards, -2)

    @self_contained
    def policy(self, x: Any) -> Any:
        """u = -Kx + feedforward, (..., m), for x (..., n): a JAX array for a JAX array, and otherwise NumPy's.

        The axes before the last are broadcast against the axis over runs, if there is one.
        """
        xp: Any = jnp if isinstance(x, Array) or is_traced((self, x)) else np
        K, feedforward = xp.asarray(self.gains)[..., 0, :, :], xp.asarray(self.feedforwards)[..., 0, :]
        x = xp.atleast_1d(xp.asarray(x))
        if x.shape[-1] != K.shape[-1]:
            raise ValueError(f"x has shape {x.shape}, but the gain is for {K.shape[-1]} states.")
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return feedforward - (K * x[..., None, :]).sum(axis=-1)

    @property
    @self_contained
    def controller(self) -> Controller:
        """The gain with the memory that `OutputFeedback` and `IntegralAction` need: `reset`, `step`, `state_space`."""
        m, n = self.gains.shape[-2:]
        plain = Wiring(1, m, np.zeros((0, n), self.gains.dtype), np.zeros(0, self.gains.dtype))
        controller = Controller(self.K, self.feedforward, self._wiring or plain)
        return controller if is_traced(controller) else jax.device_get(controller)

    @property
    def queries(self) -> Any:
        """Cost queries, with every pilot and probe: an exact int64, or a float inside `jit` and `vmap`."""
        return self._queries.total()

    @property
    @self_contained
    def horizon(self) -> Array:
        """The steps that the gains cover, as a float: `horizon=` if it was given, and often far more if not."""
        return self.repeats.sum(axis=-1)

    @property
    @self_contained
    def message(self) -> Any:
        """What the status means, what to change, and which gain `K` is: a string, or nested lists of them."""
        facts = self.status, self.stabilizes, self.dropped_stages, np.asarray(self.repeats)[..., 0] > 0
        return np.vectorize(_describe, otypes=[object])(*map(np.asarray, facts)).tolist()

    def __repr__(self) -> str:
        error = "" if self.K_error is None else f"K_error={self.K_error!r}, "
        return f"Result(K={self.K!r}, {error}status={self.status!r}, queries={self.queries!r})"


def _describe(code: int, stabilizes: bool, dropped: int, any_gain: bool) -> str:
    message = Status(code).message
    if code == Status.OK or not (any_gain or dropped):
        return message
    if not any_gain:
        return f"{message} No gain of the run stabilises the plant, so K is 0."
    which = f"the gain of {dropped} stage{'s' * (dropped > 1)} before the last" if dropped else "the last gain"
    return f"{message} K is {which}, which {'passed' if stabilizes else 'has not passed'} the stability check."


def _first_stage(array: Any, axis: int) -> Any:
    """Quicker than indexing, for a JAX array."""
    if isinstance(array, np.ndarray):
        return array.take(0, axis)
    return jax.lax.index_in_dim(array, 0, axis, keepdims=False)
