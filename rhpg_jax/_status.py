"""Why a run has no good answer, and what to change."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rhpg_jax._tracing.surroundings import self_contained


class Status(enum.IntEnum):
    """The codes in a result's `status`. They are stored in files, so their values never change."""

    OK = 0
    DIVERGED = 1
    NON_FINITE_COST = 2
    UNSTABLE = 3
    NOT_CONVERGED = 4
    LOW_PRECISION = 5
    NOT_QUADRATIC = 6
    TOO_NOISY = 7
    CAPPED = 8
    BAD_SETTINGS = 9
    NON_FINITE_MATRIX = 10
    BAD_WEIGHTS = 11
    NOT_STABILIZABLE = 12
    NO_STABILIZING_SOLUTION = 13
    DEGENERATE_X0 = 14
    INACCURATE = 15
    ENDED_EARLY = 16
    SATURATED = 17
    INTERRUPTED = 18
    UNEXPECTED_NOISE = 19
    NOT_CONVEX = 20
    TOO_SHORT = 21
    UNSTABLE_START = 22
    WINDOW_TOO_SHORT = 23
    HIDDEN_MODE = 24
    DISCOUNTED = 25
    HIDDEN_STATE = 26
    STATE_JUMPS = 27
    POOR_EXCITATION = 28
    UNCONFIRMED = 29
    NOT_ROBUST = 30
    GAMMA_TOO_SMALL = 31
    RANDOM_PLANT = 32
    ZERO_AT_ONE = 33

    @property
    def message(self) -> str:
        """The cause, and what to change."""
        return _MESSAGES[self]


_FLOAT64 = 'turn on float64 with jax.config.update("jax_enable_x64", True) and pass float64 arrays'
_EXPLORE_LESS = "explore less (`sigma` or `radius`)"
# A result does not know its method, so advice that suits only some methods names them. tests/cures follows each piece.
_MESSAGES = {
    Status.OK: "The gain stabilises the plant.",
    Status.DIVERGED: (
        "The gain overflowed. Use smaller steps, or leave out `optimizer`, `step_scale`, `sigma` and `radius`, so "
        "that the steps are set from the measured cost. If `estimate` is your own, check its sign."
    ),
    Status.NON_FINITE_COST: (
        "A query returned NaN or overflowed, and the run froze. Check the simulator, or keep it in its valid range: "
        f"use smaller initial states, {_EXPLORE_LESS}, or give a gradient method smaller steps."
    ),
    Status.UNSTABLE: (
        "The last gain does not bring the plant to rest. Check that every unstable mode has a cost, which is not a "
        "reward, and an input that reaches it. If you set `horizon` or `steps`, raise them, or raise the terminal "
        "cost. A nonlinear plant needs smaller initial states. A noisy simulator needs `noisy=True`, and if it is "
        "slow, more `max_steps`. "
        "A mode that may drift, such as a robot's place on the floor, fails too: leave it out of the state."
    ),
    Status.NOT_CONVERGED: (
        "The gain was still changing when LeastSquares ran out of stages or queries, or the loop has a slow mode that "
        "noise may hide. Raise `queries` if you set it, or use Identify. Check that an input reaches every unstable "
        "mode."
    ),
    Status.LOW_PRECISION: (
        f"Rounding errors are too large to vouch for the gain. In float32, {_FLOAT64}. In float64, rescale the states, "
        "or give the method a larger `tolerance`."
    ),
    Status.NOT_QUADRATIC: (
        "The costs are too far from a quadratic in the state and the input: the plant is nonlinear or saturates, or "
        "its cost is of another shape, or changes with time. Use smaller initial states or a smaller `sigma`, and a "
        "quadratic cost with no discount; or accept a larger `tolerance`."
    ),
    Status.TOO_NOISY: (
        "The error bar of the gain is above `tolerance`. Give LeastSquares more `queries`, shorten a fixed `horizon`, "
        "or accept a larger `tolerance`. Larger initial states help if the plant is linear, and smaller ones if it "
        "is not."
    ),
    Status.DEGENERATE_X0: (
        "The initial states stay in a subspace, so part of the gain cannot be learnt. Make x0 vary in every "
        "direction, and drop states that are functions of the others."
    ),
    Status.INACCURATE: (
        "The estimated error is above `tolerance`. Give more `steps`, or accept a larger `tolerance`. If the gain is "
        "also unstable, check that the cost is not a reward, and that an input reaches every unstable mode."
    ),
    Status.ENDED_EARLY: (
        "The plant leaves its allowed range: episodes end before their time, or cost infinity. Use smaller initial "
        f"states, {_EXPLORE_LESS}, or give a gradient method smaller steps. Check that an input reaches every "
        "unstable mode."
    ),
    Status.SATURATED: (
        "The input is clipped too often for the plant to follow a linear law. Use smaller initial states, "
        f"{_EXPLORE_LESS}, or give the input more weight in the cost."
    ),
    Status.INTERRUPTED: (
        "The run was stopped before it had finished, by Ctrl-C or by an error in the simulator. Repeat the call with "
        "the same problem, and it goes on from there."
    ),
    Status.UNEXPECTED_NOISE: (
        "The plant or its costs are noisy, but were taken to be exact. Give a simulator `noisy=True`; LeastSquares "
        "also needs a budget of `queries`. A plant that resets itself looks noisy too: keep `max_steps` below its "
        "time limit."
    ),
    Status.NOT_CONVEX: (
        "The cost has no minimum: it falls as some input grows. If it is a reward, change its sign; otherwise give "
        "every input a positive weight."
    ),
    Status.TOO_SHORT: (
        "The rollouts are too short to show where the gain settles. Raise `max_steps`, or `rollout` if you set it; or "
        "hold each input for several steps of the plant. Check that an input reaches every unstable mode."
    ),
    Status.UNSTABLE_START: (
        "The first gain does not bring the plant to rest, so its cost has no gradient to follow. Give an "
        "`initial_gain` that does, or use DiscountAnnealing, which needs none. A noisy simulator needs `noisy=True`."
    ),
    Status.WINDOW_TOO_SHORT: (
        "The window is too short to show the plant's state. Raise `window`, or leave it out to have it found."
    ),
    Status.HIDDEN_MODE: (
        "No output shows one of the plant's modes. If it is unstable, no controller can hold it: measure an output "
        "that shows it. If it is stable, its cost acts as noise: use LeastSquares with a budget of `queries`."
    ),
    Status.DISCOUNTED: (
        "The steps ran out before the discount had reached 1. Give more `steps`. If that does not help, check that "
        "the cost is not a reward, and that an input reaches every unstable mode."
    ),
    Status.HIDDEN_STATE: (
        "What the learner sees is not the plant's whole state: earlier observations and inputs help to predict the "
        "next. A slow actuator, a delay or a late sensor does this. Add the hidden states to the observations, or use "
        'Identify(order="auto"), or a higher `order`, to fit them. A strongly nonlinear plant can look the same, and '
        "needs smaller initial states."
    ),
    Status.STATE_JUMPS: (
        "The state jumps in the middle of episodes, as when an environment resets itself. Set `max_steps` below its "
        "time limit, or give the step function that does not reset."
    ),
    Status.POOR_EXCITATION: (
        "The inputs in the log do not vary enough by themselves to show what each one does. Record again with a "
        "random signal of its own added to each input, such as steps of random size and length."
    ),
    Status.UNCONFIRMED: (
        "The model does not predict the part of the log that was held out. Record for longer, with many changes of "
        "each input, in the range where the plant is to be held."
    ),
    Status.NOT_ROBUST: (
        "The controller fails to stabilise too many of the models that the data leave plausible. Raise R for a "
        "gentler controller, or get better data: record for longer, with a larger random signal added to each input, "
        "or give Identify more `steps` or a larger `sigma`."
    ),
    Status.GAMMA_TOO_SMALL: (
        "No controller keeps the gain from the disturbance to the cost below `gamma`. Raise `gamma`, or lower a "
        "large terminal cost, which the disturbance can exploit in the last steps."
    ),
    Status.RANDOM_PLANT: (
        "The plant's own gains vary at random, and the gain for the mean plant is unstable in the mean square. Use "
        "LeastSquares with a budget of `queries`, which minimises the expected cost. An input that the plant clips "
        "looks the same, and needs smaller initial states."
    ),
    Status.ZERO_AT_ONE: (
        "The plant has a zero at 1: no steady input moves the tracked output, so its summed error cannot be brought "
        "to rest. Track another output, such as a position in place of a speed, or leave out IntegralAction."
    ),
    Status.CAPPED: "A stage used all its steps before the study's rule stopped it. Raise `step_cap`.",
    Status.BAD_SETTINGS: "A count or a scale of the method is zero, negative or not finite. Make it positive.",
    Status.NON_FINITE_MATRIX: "A matrix holds NaN or infinity. Replace those entries.",
    Status.BAD_WEIGHTS: (
        "The weights do not form a valid cost. Make [[Q, S], [S', R]], the terminal cost and any `covariance` "
        "symmetric positive semidefinite, and any `gamma` positive. Give a cost in R to any input that moves no "
        "weighted state."
    ),
    Status.NOT_STABILIZABLE: (
        "No gain stabilises (A, B): the input does not reach an unstable mode. Add an input that does. If "
        f"one reaches it only faintly, {_FLOAT64}."
    ),
    Status.NO_STABILIZING_SOLUTION: (
        "The Riccati equation has no stabilising solution: the cost does not see a mode on the unit circle, or no "
        f"input reaches it. Give that mode weight in Q, and an input. If it has faint ones, {_FLOAT64}. If the mode "
        "may drift, as a robot's place on the floor may, the gain that Identify returns can still be used."
    ),
}


def first_fault(*faults: tuple[Any, Any]) -> jax.Array:
    """The status of the first (condition, status) pair whose condition holds, or OK."""
    status = jnp.zeros((), jnp.int32)
    for condition, code in reversed(faults):
        status = jnp.where(condition, jnp.asarray(code, jnp.int32), status)
    return status


class HasStatus:
    """An answer with a `status`: one code, or an array of them."""

    status: jax.Array

    @property
    @self_contained
    def ok(self) -> jax.Array:
        """Whether the answer can be used. Its gain then stabilises the plant."""
        return self.status == Status.OK.value

    @property
    def message(self) -> Any:
        """What the status means and what to change: a string, or nested lists of them."""
        return np.vectorize(lambda code: Status(code).message, otypes=[object])(np.asarray(self.status)).tolist()
