"""Algorithm 1 of the paper, RHPG-RL, with the paper's line numbers. On the right is the code that runs each line.

    Require: horizon N, steps T_h, step sizes alpha_{h,i}, exploration sigma

     1  for h = N - 1, ..., 0:                                          `learn`, in _solver/outer_loop.py
     2      K_{h,0} = 0                                                 `initialize`
     3      for i = 0, ..., T_h - 1:                                    `InnerLoop.unfinished`
     4          draw eta ~ N(0, I) and x_0 ~ D, and simulate with       `InnerLoop.draw`
                    u_0 = -K_{h,i} x_0 + sigma eta,                     `one_point_gradient`
                    u_t = -K~_{h+t} x_t for t >= 1                      the plant, behind `query`
     5          observe the cost Q_h(x_0, u_0) of that trajectory       `one_point_gradient`
     6          gradient = -Q_h(x_0, u_0) eta x_0' / sigma              `one_point_gradient`
     7          K_{h,i+1} = K_{h,i} - alpha_{h,i} gradient              `InnerLoop.update`
     8      end for
     9      K~_h = K_{h,T_h}                                            `InnerLoop.answer`
    10      put K~_h in front of the gains that Q_{h-1} plays           `extend_tail`, in _solver/tail.py
    11  end for
    12  return K~_0                                                     `learn`

The outer loop is one `lax.scan`, which all methods share. `TwoPoint` and your own estimators replace
`one_point_gradient` and nothing else. What the paper does not have is in other files:

    gradient_method.py          the settings, and the calls that the outer loop makes
    scales.py, step_rules.py    a default sigma and alpha
    options.py, baseline.py     what is taken off a cost, and what is noted at each step
    error_bar.py                `K_error` and `tolerance`
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._core.types import AnyArray, PyTree
from rhpg_jax._methods.common import optimizers
from rhpg_jax._methods.common.settings import first_gain
from rhpg_jax._methods.rhpg.options import Notes, Observed, Options, Query
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.loops import Recursion
from rhpg_jax._protocols.method import Stage


def initialize(initial_gain: AnyArray | None, problem: Description) -> Array:
    """Line 2: K_{h,0} (m, n). Any gain will do, stabilising or not; it is 0 unless one is given."""
    return first_gain(initial_gain, problem)


def one_point_gradient(query: Query, K: Array, eta: Array, sigma: Array) -> Array:
    """Lines 4 to 6: an estimate (m, n) of the gradient from one trajectory, of which it sees x_0 and the cost."""
    x0, Q = query(K, sigma * eta)  # u_0 = -K x_0 + sigma eta, and then the frozen gains
    return jnp.outer(Q * eta * (-1 / sigma), x0)


class Iterate(NamedTuple):
    """What changes at every step."""

    drift: Array  # (m, n) K_{h,i} - `InnerLoop.anchor`; small, so that rounding does not swallow a late, tiny step
    optimizer_state: PyTree
    notes: Notes


class InnerLoop(NamedTuple):
    """Lines 3 to 9, for one stage h of one run."""

    stage: Stage
    T: Array
    sigma: Array
    anchor: Array  # (m, n) K_{h,i} at the start of this block of steps
    estimate: Callable[[Query, Array, Array, Array], Array]  # `one_point_gradient`, or another estimator
    eta_shape: tuple[int, ...]
    batch: int  # 1 in the paper; otherwise a step follows the mean of this many estimates
    # (i, gradient, K, optimizer state, cost) -> -alpha_{h,i} gradient, and the optimizer's next state
    step: Callable[[Array, Array, Array, PyTree, Array], tuple[Array, PyTree]]
    options: Options

    def run_block(self, i: Array, iterate: Iterate) -> tuple[Array, Iterate]:
        """Lines 3 to 8 for up to 128 steps from step i on. The solver calls this until the loop has finished."""
        body = Recursion(self.unfinished, self.draw, self.gradient, self.update, self.batch)
        return self.stage.loops.steps(body, i, iterate)

    def unfinished(self, i: Array, iterate: Iterate) -> Array:
        """Line 3. A study may also end the stage at a gain that is near enough to the optimum."""
        if self.stage.stop is None:
            return i < self.T
        return (i < self.T) & ~self.stage.stop(self.answer(iterate))

    def draw(self, i: Array, member: Array) -> tuple[PyTree, Array]:
        """Line 4: an episode, which fixes x_0, and eta."""
        stream, problem = self.stage.stream.at(i, member), self.stage.problem
        episode = self.stage.oracle.draw(stream)
        eta = stream.normal(self.eta_shape, problem.dtype, skip=problem.n)
        return episode, eta

    def gradient(self, iterate: Iterate, drawn: tuple[PyTree, Array]) -> tuple[Array, Observed]:
        """Lines 4 to 6."""
        episode, eta = drawn
        query = self.options.query(episode, iterate.notes)
        gradient = self.estimate(query, self.K(iterate), eta, self.sigma)
        return self.options.observe(query, gradient)

    def update(self, i: Array, iterate: Iterate, estimated: tuple[Array, Observed]) -> Iterate:
        """Line 7."""
        gradient, observed = estimated
        change, optimizer_state = self.step(i, gradient, self.K(iterate), iterate.optimizer_state, observed.cost)
        notes = self.options.take_notes(i, iterate.notes, iterate.drift, gradient, observed)
        return Iterate(iterate.drift + change, optimizer_state, notes)

    def K(self, iterate: Iterate) -> Array:
        """K_{h,i} (m, n)."""
        return self.anchor + iterate.drift

    def answer(self, iterate: Iterate) -> Array:
        """Line 9: K~_h (m, n) is the last iterate, unless the optimizer keeps an average of its own."""
        return optimizers.answer(iterate.optimizer_state, self.K(iterate))
