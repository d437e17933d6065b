"""Policy gradient that needs no stabilising start, since it begins with a cost that looks hardly a step ahead."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._core import checks
from rhpg_jax._core.pytree import frozen
from rhpg_jax._methods.policy_gradient.algorithm import Course, PolicyGradient
from rhpg_jax._methods.policy_gradient.scales import EPISODES, LENGTHENING, Spent, costs_of, level_of
from rhpg_jax._protocols.method import Plan, Stage, Start

_LEAST_GROWTH, _MOST_GROWTH = 2.5, 8.0  # of the cost, when the discount is raised
_FIRST_DISCOUNT = 1e-8
_SETTLED = 0.8  # the discount waits until a stage of descent leaves this share of the cost
_TURNS = 20  # of one bisection


class _Search(NamedTuple):
    """For the next discount, on a log scale."""

    turn: Array
    low: Array
    high: Array
    level: Array  # of the cost at the old discount
    length: Array
    spent: Spent
    done: Array


@frozen
class DiscountAnnealing(PolicyGradient):
    """Discount annealing, after Perdomo, Umenberger and Simchowitz (2021). It sees costs, discounted as it asks.

    From K = 0 and a discount near 0, it repeats: raise the discount by bisection until the cost has grown 2.5 to 8
    times, and descend as `PolicyGradient` does. Once the discount is 1, all remaining steps go to that descent. If
    they run out before, the status is `DISCOUNTED`. The arguments are those of `PolicyGradient`.

    >>> import jax, rhpg_jax as rhpg
    >>> print(f"{rhpg.solve(rhpg.LQR(5, 0.33, 1, 1), rhpg.DiscountAnnealing(), jax.random.key(0)).K[0, 0]:.3f}")
    14.548
    """

    _max_stages = 256

    def _choose_rollouts(self, course: Course, stage: Stage, spent: Spent) -> tuple[Course, Array | None, Spent]:
        # A rollout that suits the old discount would hide a loop that the new one leaves unstable.
        longer = jnp.minimum(LENGTHENING * course.length, min(stage.problem.max_steps, checks.MAX_COUNT))

        def bisect(state: _Search) -> _Search:
            """Turns 0 to 2 are at the old discount: before the last stage, after it, and with the longer rollout."""
            turn, low, high, length = state.turn, state.low, state.high, state.length
            gain = jnp.where(turn == 0, course.gain - course.last_move, course.gain)
            discount = jnp.where(turn <= 2, low, jnp.where(turn == 3, high, jnp.sqrt(low * high)))
            level = level_of(stage, costs_of(stage, gain, length, discount))
            still_falling = (turn == 1) & ~(level >= _SETTLED * state.level)
            allowed = level <= _MOST_GROWTH * state.level
            found = (turn > 2) & allowed & ((discount == 1) | (level >= _LEAST_GROWTH * state.level))
            return _Search(
                turn + 1,
                low=jnp.where(allowed, discount, low),
                high=jnp.where(allowed | (turn <= 2), high, discount),
                level=jnp.where(turn <= 1, level, state.level),
                length=jnp.where(turn == 1, longer, jnp.where((turn == 2) & ~allowed, course.length, length)),
                spent=state.spent.plus(EPISODES, length),
                done=found | still_falling | (turn == _TURNS),
            )

        one = jnp.ones_like(course.discount)
        start = _Search(jnp.int32(0), course.discount, one, one, course.length, spent, course.discount == 1)
        search = stage.while_loop(lambda state: ~state.done, bisect, start)
        return super()._choose_rollouts(course._replace(discount=search.low), stage, search.spent)

    def _init(self, plan: Plan) -> Start[Course]:
        start = super()._init(plan)
        return Start(start.memory._replace(discount=jnp.asarray(_FIRST_DISCOUNT, plan.problem.dtype)), start.status)
