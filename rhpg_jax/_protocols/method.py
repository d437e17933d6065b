"""What a method may see, and what it must provide."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from rhpg_jax._core.pytree import Pytree
from rhpg_jax._numerics.random_stream import Noise
from rhpg_jax._protocols.loops import Loops
from rhpg_jax._protocols.problem import Surcharge

Carry = TypeVar("Carry")

# A problem draws from the first channels of a stream, and a method its perturbations from this one.
PERTURBATIONS = 8
# Pilots and probes shift both by this much, so that they share no noise with the main queries.
SIDE_QUERIES = 16


class Sizes(NamedTuple):
    """The static facts about a problem that a method is told."""

    n: int  # the length of x0 as the method sees it
    m: int
    dtype: Any
    exact: bool  # costs are a quadratic form in (x0, u0), up to rounding
    noisy: bool
    max_steps: int
    affine: bool = False  # the last entry of x0 is the constant 1, so the last column of a gain is -feedforward
    linear: bool = False  # the plant is known to be, so no input is too large for it
    stepwise: bool = True  # a query's work grows with the horizon
    external: bool = False  # plain Python plays it: its episodes are dear, may end early, and may hide noise
    audit_queries: int = 0  # the episodes that the stability check plays


class Oracle(NamedTuple):
    """A stage's cost-to-go as a black box. A method chooses how u0 depends on x0, but never x0."""

    draw: Callable[[Noise], Any]  # -> an opaque episode
    play: Callable[[Any, Array, Array, int], tuple[Array, Array]]  # (episode, gain, offset, attempt) -> x0, cost
    steps: Array  # the length of a rollout
    ahead: Callable[..., "Oracle"]  # (gain, repeats, restart=None) -> the next stage's; see `Conclusion`
    charged: Callable[[Surcharge], "Oracle"]  # with that added to each cost; only if `stepwise`
    loops: Loops
    hold: Callable[..., tuple[Array, Array]]  # (episode, gain, steps, discount) -> x0, cost; see `Problem._hold`
    record: Callable[..., Any] | None  # `Problem._record`, for a method that declares that it sees states

    def sample(self, noise: Noise, gain: Array, offsets: Array) -> tuple[Array, Array]:
        """One query on a fresh episode for each row of `offsets` (k, m): x0 (k, n) and costs (k,)."""

        def query(member: Array, offset: Array) -> tuple[Array, Array]:
            return self.play(self.draw(noise.at(noise.step, member)), gain, offset, 0)

        return self.loops.map(query, jnp.arange(len(offsets), dtype=jnp.int32), offsets)


class Stage(NamedTuple):
    """All that a method is given to learn one gain."""

    sizes: Sizes
    oracle: Oracle
    noise: Noise
    depth: Array  # the number of stages already learnt
    h: Array  # as in the paper: the number of stages that may still follow
    stop: Callable[[Array], Array] | None  # a study's rule for ending the stage at a gain
    loops: Loops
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
    simulated_steps: Array | None = None  # by default `Oracle.steps` for each query


class Conclusion(NamedTuple):
    """How a finished stage joins the tail."""

    repeats: Any = 1.0
    last: Any = False  # with an open horizon: no further stage is needed
    status: Any = 0
    error: Array | None = None  # (m, n) standard error of the gain
    queries: Any = 0
    simulated_steps: Any = 0.0
    restart: Array | None = None  # with an open horizon: whether the earlier gains leave the tail
    slowest: Any = jnp.inf  # under a budget: the time constant, in steps, of the slowest mode that cannot have hidden


class Method(Pytree, abc.ABC):
    """Turns stage oracles into gains. Every function is written for one run.

    For each stage the solver calls `_begin`, then `_advance` until the stage is done, then `_conclude`.
    A state lasts for one stage; a memory passes from one stage to the next.
    """

    sees: ClassVar[Literal["costs", "states"]] = "costs"  # x0 and one cost an episode; or every state and step's cost
    _most_stages: ClassVar[int] = 64  # with an open horizon
    _gives_error: ClassVar[bool] = False  # whether conclusions hold a standard error
    _takes_small_steps: ClassVar[bool] = False  # whether `_advance` is a block of `Loops.steps`, and little else

    @property
    def _uneven(self) -> bool:
        """Whether one stage may take much longer in some runs than in others."""
        return False

    def _checked(self) -> Self:
        """The method to run, with every setting checked."""
        return self

    def _stable_start(self, sizes: Sizes) -> Array | None:
        """(m, n) a first gain that must stabilise the plant, if the method needs one. The solver checks it."""
        return None

    def _audit_steps(self, sizes: Sizes) -> Array | None:
        """How long an episode of the stability check may be, if the method has a budget of steps to keep."""
        return None

    @property
    def _budgeted(self) -> bool:
        """Whether the method promises a limit on its queries, which leaves room for one stability check."""
        return False

    def _learns_feedforward(self, sizes: Sizes) -> bool:
        """Asked on a problem that may need one. If so, the method is from then on given `affine` sizes."""
        return False

    @abc.abstractmethod
    def _expected_queries(self, sizes: Sizes, horizon: int | None) -> int:
        """About how many one run will make. Asked only if no setting is traced."""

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

    @abc.abstractmethod
    def _advance(self, state: Any, stage: Stage) -> tuple[Any, Report]:
        """A bounded amount of work."""

    @abc.abstractmethod
    def _conclude(self, memory: Any, state: Any, stage: Stage) -> tuple[Any, Conclusion]:
        """The memory for the next stage."""
