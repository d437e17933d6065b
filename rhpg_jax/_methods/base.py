"""What a method may see, and what it must provide."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from rhpg_jax._core.fusion import computed_once
from rhpg_jax._core.noise import Noise
from rhpg_jax._core.pytree import Pytree

Carry = TypeVar("Carry")

# A problem draws from the first channels of a stream, and a method its perturbations from this one.
PERTURBATIONS = 8
# Pilots and probes shift both by this much, so that they share no noise with the main queries.
SIDE_QUERIES = 16


class Sizes(NamedTuple):
    """The static facts about a problem that a method is told."""

    n: int
    m: int
    dtype: Any
    exact: bool  # costs are a quadratic form in (x0, u0), up to rounding
    noisy: bool
    max_steps: int


class Oracle(NamedTuple):
    """A stage's cost-to-go as a black box. A method chooses how u0 depends on x0, but never x0."""

    draw: Callable[[Noise], Any]  # -> an opaque episode
    play: Callable[[Any, Array, Array, int], tuple[Array, Array]]  # (episode, gain, offset, attempt) -> x0, cost
    steps: Array  # the length of a rollout
    ahead: Callable[[Array, Array], "Oracle"]  # (gain, repeats) -> the next stage's, if that were frozen

    def sample(self, noise: Noise, gain: Array, offsets: Array) -> tuple[Array, Array]:
        """One query on a fresh episode for each row of `offsets` (k, m): x0 (k, n) and costs (k,)."""

        def query(member: Array, offset: Array) -> tuple[Array, Array]:
            x0, cost = self.play(computed_once(self.draw(noise.at(noise.step, member))), gain, offset, 0)
            return x0, computed_once(cost)

        return jax.vmap(query)(jnp.arange(len(offsets)), offsets)


class Stage(NamedTuple):
    """All that a method is given to learn one gain."""

    sizes: Sizes
    oracle: Oracle
    noise: Noise
    depth: Array  # the number of stages already learnt
    h: Array  # as in the paper: the number of stages that may still follow
    stop: Callable[[Array], Array] | None  # a study's rule for ending the stage at a gain
    block: int  # steps whose noise is drawn at once
    unroll: int  # steps in one iteration of a compiled loop
    open_horizon: bool  # the method decides when to stop adding stages

    def while_loop(self, unfinished: Callable[[Carry], Array], step: Callable[[Carry], Carry], start: Carry) -> Carry:
        """As in `lax`. With all of `start` tied to the run's key, `vmap` traces `step` once rather than three times."""
        either = self.noise.key0 > 0
        return lax.while_loop(unfinished, step, jax.tree.map(lambda leaf: lax.select(either, leaf, leaf), start))


class Report(NamedTuple):
    """What one call of a method achieved."""

    gain: Array  # (m, n)
    queries: Array
    status: Array
    progress: Array  # the share of the stage that is done; 1 ends it


class Conclusion(NamedTuple):
    """How a finished stage joins the tail."""

    repeats: Any = 1.0
    last: Any = False  # with an open horizon: no further stage is needed
    status: Any = 0
    error: Array | None = None  # (m, n) standard error of the gain
    queries: Any = 0
    simulated_steps: Any = 0.0


class Method(Pytree, abc.ABC):
    """Turns stage oracles into gains. Every function is written for one run.

    For each stage the solver calls `_begin`, then `_advance` until the stage is done, then `_conclude`.
    A state lasts for one stage; a memory passes from one stage to the next.
    """

    _gives_error: ClassVar[bool] = False  # whether conclusions hold a standard error

    @property
    def _uneven(self) -> bool:
        """Whether one stage may take much longer in some runs than in others."""
        return False

    @property
    def _few_queries(self) -> bool:
        """Whether a stage makes only a block or two of queries, whatever the traced settings."""
        return False

    @abc.abstractmethod
    def _check(self, sizes: Sizes, horizon: int | None) -> None:
        """Raise if the settings do not fit the problem."""

    @abc.abstractmethod
    def _fault(self) -> Array:
        """The status of bad settings that could not be raised because they were traced."""

    @abc.abstractmethod
    def _working_size(self, sizes: Sizes, block: int) -> int:
        """Roughly how many numbers one run holds at once."""

    @abc.abstractmethod
    def _init(self, sizes: Sizes) -> Any:
        """The memory before the first stage."""

    @abc.abstractmethod
    def _begin(self, memory: Any, stage: Stage) -> tuple[Any, Report]:
        """The stage's first state."""

    def _draw(self, state: Any, stage: Stage, row: Array) -> Any:
        """One row of the next block's randomness, for a method that works in steps."""
        return None

    @abc.abstractmethod
    def _advance(self, state: Any, stage: Stage, draws: Any) -> tuple[Any, Report]:
        """A bounded amount of work. `draws` stacks the results of `_draw` for a block of steps."""

    @abc.abstractmethod
    def _conclude(self, memory: Any, state: Any, stage: Stage) -> tuple[Any, Conclusion]:
        """The memory for the next stage."""
