"""The plant as a method sees it: a black box that plays episodes."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._core.types import AnyArray, PyTree
from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._protocols.loops import Loops

# A problem draws from the first channels of a stream, and a method its perturbations from this one.
PERTURBATIONS = 8
# Queries that only measure scales shift both by this much, so that they share no numbers with the main queries.
SIDE_QUERIES = 16


class AddedCost(NamedTuple):
    """Costs of the learner's own, which the plant adds to an episode's one cost. So no state is shown."""

    weight: AnyArray  # (n + 1, n + 1) a terminal weight on (x - centre, 1), at the last state that the policy sees
    centre: AnyArray  # (n,)
    per_step: AnyArray | float  # a constant that is added to the cost of every step

    def cost(self, x: AnyArray) -> AnyArray:
        z = x - self.centre
        return (z[:, None] * self.weight[:-1, :-1] * z[None]).sum() + 2 * (self.weight[-1, :-1] * z).sum()


class Recording(NamedTuple):
    """An episode of at most T steps. Rows past its end are 0; what a plain Python simulator does not tell is NaN."""

    states: Array  # (T + 1, n)
    inputs: Array  # (T, m) as applied, after any clipping
    costs: Array  # (T,)
    total: Array  # of the costs, with the terminal cost
    steps: Array  # taken
    ended_early: Array  # by the plant: its last step led out of the allowed range


class Compensator(NamedTuple):
    """A linear feedback law with a memory of k numbers, which starts at zero. With v = (memory, x, 1),

    u = output @ v + offset,    memory' = update @ (v, u)
    """

    output: Array  # (m, k + n + 1)
    update: Array  # (k, k + n + 1 + m)


class Oracle(NamedTuple):
    """A stage's cost-to-go as a black box. A method chooses how u0 depends on x0, but never x0.

    `play` applies u0 = -gain @ x0 + offset, and then the frozen gains. Another `attempt` at an episode, a number from
    0 on, has the same x0 and fresh disturbances.
    """

    draw: Callable[[RandomStream], PyTree]  # -> an opaque episode
    play: Callable[[PyTree, Array, Array, int], tuple[Array, Array]]  # (episode, gain, offset, attempt) -> x0, cost
    steps: Array  # the length of a rollout
    ahead: Callable[..., "Oracle"]  # (gain, repeats, restart=None) -> the next stage's; see `Conclusion`
    with_added_cost: Callable[[AddedCost], "Oracle"]  # only if the problem is `stepwise`
    loops: Loops
    hold: Callable[..., tuple[Array, Array]]  # (episode, gain, steps, discount) -> x0, cost; see `Problem._hold`
    record: Callable[..., Recording] | None  # `Problem._record`, unless the method sees only costs

    def sample(self, stream: RandomStream, gain: Array, offsets: Array) -> tuple[Array, Array]:
        """One query for each row of `offsets` (k, m): x0 (k, n) and costs (k,). The stream fixes the k episodes."""

        def query(member: Array, offset: Array) -> tuple[Array, Array]:
            return self.play(self.draw(stream.at(stream.step, member)), gain, offset, 0)

        return self.loops.map(query, jnp.arange(len(offsets), dtype=jnp.int32), offsets)
