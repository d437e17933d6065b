"""What `solve` returns."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._controllers.controller import Controller
from rhpg_jax._controllers.wiring import Wiring, apply, library_of
from rhpg_jax._core.counter import Counter
from rhpg_jax._core.pytree import Pytree, frozen, is_traced
from rhpg_jax._core.types import AnyArray, Numbers, PyTree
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
    """The outcome of `solve` or `lqg`. With `runs=`, every array has one more leading axis, over the runs.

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
        stable_share: from `lqg` and `Identify(order=...)`, the share of the models that the data leave plausible
            which the controller stabilises; otherwise None.
        disturbance_gains: for a `WorstCase`, (stages, d, n) the worst disturbance's gains; otherwise None.
        gamma: for a `WorstCase`, the gamma that was given or found; otherwise None.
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
    stable_share: Array | None
    disturbance_gains: Array | None
    gamma: Array | None
    _queries: Counter
    _wiring: Wiring | None  # what K acts on; None for the state
    _controller: Controller | None  # one that K and the wiring do not define: LQG, or one with limits
    _note: str  # ends the message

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
            stable_share=None,
            disturbance_gains=None,
            gamma=None,
            _queries=queries,
            _wiring=None,
            _controller=None,
            _note="",
        )

    @classmethod
    def _of_design(
        cls,
        controller: Controller,
        K: np.ndarray,
        feedforward: np.ndarray,
        status: int,
        *,
        stabilizes: bool,
        stable_share: float | None = None,
        note: str = "",
    ) -> "Result":
        """Of a controller that was computed from a model, with no query. Its arrays are NumPy's."""
        arrays = K[None], np.ones(1), np.asarray(status, np.int32), np.zeros(())
        gains, repeats, code, steps = (cast(Array, array) for array in arrays)
        result = cls(gains, repeats, code, Counter.of(0), steps, K_error=None, history=None)
        result = result._with(feedforwards=feedforward[None], stabilizes=np.asarray(stabilizes, bool))
        share = None if stable_share is None else np.asarray(stable_share, float)
        return result._with(stable_share=share, _controller=controller, _note=note)

    @property
    @self_contained
    def K(self) -> Array:
        """(m, n) the learnt gain, for u = -Kx + feedforward.

        For an LQG controller, x is its estimate of the state, in the coordinates of the fitted model, followed by any
        sums. Run it with `controller`.
        """
        return _first_stage(self.gains, -3)

    @property
    @self_contained
    def K_disturbance(self) -> Array | None:
        """For a `WorstCase`, (d, n) the gain of the worst disturbance, w = -K_disturbance x; otherwise None."""
        return None if self.disturbance_gains is None else _first_stage(self.disturbance_gains, -3)

    @property
    @self_contained
    def feedforward(self) -> Array:
        """(m,) the learnt input at x = 0. Zero for an `LQR`."""
        return _first_stage(self.feedforwards, -2)

    @self_contained
    def policy(self, x: Numbers) -> AnyArray:
        """u = -Kx + feedforward, (..., m), for x (..., n): a JAX array for a JAX array, and otherwise NumPy's.

        The axes before the last are broadcast against the axis over runs, if there is one. An LQG controller has no
        such policy: use `controller`.
        """
        if self._is_lqg:
            raise ValueError(
                "This is an LQG controller: K acts on the state of its Kalman filter, not on a measurement. Run it "
                "with `memory, u = result.controller.step(memory, y)`, from `memory = result.controller.reset()`."
            )
        xp = jnp if is_traced((self, x)) else library_of(x)
        K, feedforward = xp.asarray(self.gains)[..., 0, :, :], xp.asarray(self.feedforwards)[..., 0, :]
        state = xp.atleast_1d(xp.asarray(x))
        if state.shape[-1] != K.shape[-1]:
            raise ValueError(f"x has shape {state.shape}, but the gain is for {K.shape[-1]} states.")
        limits = None if self._controller is None else self._controller._limits
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            u = feedforward - apply(K, state)
            return u if limits is None else jax.tree.map(xp.asarray, limits).clip(u)

    @property
    @self_contained
    def controller(self) -> Controller:
        """The gain as something to run, with any memory that it needs: a window, a Kalman filter, sums."""
        K = self.K
        controller = self._controller or Controller(K, self.feedforward, self._wiring or Wiring.plain(K))
        return controller if is_traced(controller) else jax.device_get(controller)

    @property
    def queries(self) -> np.ndarray:
        """Cost queries, with those that only measured scales: an exact int64, or a float inside `jit` and `vmap`."""
        return self._queries.total()

    @property
    @self_contained
    def horizon(self) -> Array:
        """The steps that the gains cover, as a float: `horizon=` if it was given, and often far more if not."""
        return self.repeats.sum(axis=-1)

    @property
    @self_contained
    def message(self) -> PyTree:
        """What the status means, what to change, and which gain `K` is: a string, or nested lists of them."""
        facts = self.status, self.stabilizes, self.dropped_stages, np.asarray(self.repeats)[..., 0] > 0
        share = np.nan if self.stable_share is None else self.stable_share

        def describe(code: int, stabilizes: bool, dropped: int, any_gain: bool, share: float) -> str:
            # A controller from a fitted model has no stages, and is judged on that model.
            verdict = Status(code).message if self._is_lqg else _describe(code, stabilizes, dropped, any_gain)
            trusts_the_models = code in (Status.OK, Status.NOT_ROBUST)
            parts = verdict, _describe_share(share) if trusts_the_models else "", self._note
            return " ".join(filter(None, parts))

        return np.vectorize(describe, otypes=[object])(*map(np.asarray, (*facts, share))).tolist()

    @property
    def _is_lqg(self) -> bool:
        return self._controller is not None and self._controller.window is None

    def __repr__(self) -> str:
        error = "" if self.K_error is None else f"K_error={self.K_error!r}, "
        return f"Result(K={self.K!r}, {error}status={_name(self.status)}, queries={self.queries})"


def _name(status: Array) -> str:
    """The name of each code, unless they are traced."""
    if is_traced(status):
        return repr(status)
    names = np.vectorize(lambda code: Status(code).name, otypes=[str])(np.asarray(status))
    return " ".join(np.array2string(names, separator=", ").replace("'", "").split())


def _describe(code: int, stabilizes: bool, dropped: int, any_gain: bool) -> str:
    message = Status(code).message
    if code == Status.OK or not (any_gain or dropped):
        return message
    if not any_gain:
        return f"{message} No gain of the run stabilises the plant, so K is 0."
    if code == Status.NO_STABILIZING_SOLUTION and not (stabilizes or dropped):
        return f"{message} No gain can pass the stability check while that mode remains, so try K on the plant."
    which = f"the gain of {dropped} stage{'s' * (dropped > 1)} before the last" if dropped else "the last gain"
    return f"{message} K is {which}, which {'passed' if stabilizes else 'has not passed'} the stability check."


def _describe_share(share: float) -> str:
    if np.isnan(share):
        return ""
    return f"The controller stabilises {np.floor(100 * share + 1e-9):.0f}% of the models that the data leave plausible."


def _first_stage(array: Array, axis: int) -> Array:
    """Quicker than indexing, for a JAX array."""
    if isinstance(array, np.ndarray):
        return array.take(0, axis)
    return jax.lax.index_in_dim(array, 0, axis, keepdims=False)
