"""Policy gradient that needs no stabilising start, since it begins with a cost that looks hardly a step ahead."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._core import checks
from rhpg_jax._core.pytree import frozen
from rhpg_jax._methods.policy_gradient import tuning
from rhpg_jax._methods.policy_gradient.algorithm import HeldGainPlan, Memory, PolicyGradient
from rhpg_jax._methods.policy_gradient.measurements import Objective, Spent, costs_of, level_of
from rhpg_jax._protocols.method import Stage, Start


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

    _max_stages = tuning.MAX_ANNEALING_STAGES

    def _init(self, plan: HeldGainPlan) -> Start[Memory]:
        memory, status, *_ = super()._init(plan)
        objective = memory.objective._replace(discount=jnp.asarray(tuning.FIRST_DISCOUNT, plan.problem.dtype))
        return Start(memory._replace(objective=objective), status)

    def _choose_objective(
        self, memory: Memory, stage: Stage[HeldGainPlan], spent: Spent
    ) -> tuple[Objective, Array | None, Spent]:
        discount, spent = _raise_discount(stage, memory, spent)
        raised = memory._replace(objective=memory.objective._replace(discount=discount))
        return super()._choose_objective(raised, stage, spent)


# Each turn of the search measures one cost, so that the plant is compiled into it only once. The first three are at
# the old discount, the next is at a discount of 1, and the rest bisect.
_BEFORE_LAST_STAGE, _AFTER_LAST_STAGE, _LONGER_ROLLOUT, _UNDISCOUNTED = range(4)


class _Search(NamedTuple):
    turn: Array
    low: Array  # a discount at which the cost has not grown too much
    high: Array  # one at which it has, or 1
    level: Array  # of the cost at the old discount
    mean: Array  # of the last turn's costs
    length: Array
    spent: Spent
    done: Array


def _raise_discount(stage: Stage, memory: Memory, spent: Spent) -> tuple[Array, Spent]:
    """The next discount. It stays as it is while descent still lowers the cost."""
    old = memory.objective
    # A rollout that suits the old discount would hide a loop that the new one leaves unstable.
    longer = jnp.minimum(tuning.LENGTHENING * old.length, min(stage.problem.max_steps, checks.MAX_COUNT))

    def take_turn(search: _Search) -> _Search:
        turn, discount = search.turn, _discount_to_try(search)
        gain = jnp.where(turn == _BEFORE_LAST_STAGE, memory.gain - memory.last_move, memory.gain)
        costs = costs_of(stage, gain, Objective(search.length, discount))
        level = level_of(costs, stage.problem)

        is_raised = turn >= _UNDISCOUNTED
        allowed = level <= tuning.MOST_COST_GROWTH * search.level
        enough = (discount == 1) | (level >= tuning.LEAST_COST_GROWTH * search.level)
        still_falling = (turn == _AFTER_LAST_STAGE) & ~(search.mean - costs.mean() <= tuning.LAST_FALL * level)
        length = jnp.where((turn == _LONGER_ROLLOUT) & ~allowed, old.length, search.length)
        return _Search(
            turn + 1,
            low=jnp.where(allowed, discount, search.low),
            high=jnp.where(is_raised & ~allowed, discount, search.high),
            level=jnp.where(turn <= _AFTER_LAST_STAGE, level, search.level),
            mean=costs.mean(),
            length=jnp.where(turn == _AFTER_LAST_STAGE, longer, length),
            spent=search.spent.plus(tuning.EPISODES, search.length),
            done=(is_raised & allowed & enough) | still_falling | (turn == tuning.SEARCH_TURNS),
        )

    one = jnp.ones_like(old.discount)
    start = _Search(jnp.int32(0), old.discount, one, one, one, old.length, spent, done=old.discount == 1)
    found = stage.while_loop(lambda search: ~search.done, take_turn, start)
    return found.low, found.spent


def _discount_to_try(search: _Search) -> Array:
    middle = jnp.sqrt(search.low * search.high)  # on a logarithmic scale
    raised = jnp.where(search.turn == _UNDISCOUNTED, search.high, middle)
    return jnp.where(search.turn < _UNDISCOUNTED, search.low, raised)
