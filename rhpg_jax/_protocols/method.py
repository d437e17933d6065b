"""What a method must provide: a plan, and the four functions init, begin, step and finish."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, Generic, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from rhpg_jax._controllers.controller import Controller
from rhpg_jax._core.pytree import Pytree
from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.loops import Loops
from rhpg_jax._protocols.oracle import Compensator, Oracle
from rhpg_jax._protocols.result import Result


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan:
    """All that a method decides before anything is traced. A family adds its own sizes and functions in a subclass.

    Equal plans share a compiled program, so a plan holds nothing that depends on the value of a traced setting.
    """

    problem: Description  # as the method sees it
    open_horizon: bool  # the method decides when to stop adding stages
    max_stages: int = 64  # with an open horizon
    gives_error: bool = False  # conclusions hold a standard error
    has_budget: bool = False  # the method promises a limit on its work, which leaves room for one stability check

    # The rest only helps the solver to lay out the work.
    small_steps: bool = False  # `_step` is a block of `Loops.steps`, and little else
    uneven: bool = False  # one stage may take much longer in some runs than in others
    numbers_per_run: int = 0  # roughly how many one run holds at once
    numbers_per_step: int = 0  # and how many more for each step of a block


PlanT = TypeVar("PlanT", bound=Plan)
Memory = TypeVar("Memory")  # passes from one stage to the next
State = TypeVar("State")  # lasts for one stage
Carry = TypeVar("Carry")


class LQGDesign(NamedTuple):
    """A controller with a Kalman filter. A method that sees outputs gives one in place of a gain."""

    controller: Controller
    law: Compensator  # the same, in the form in which a problem plays it
    gain: Array  # (m, order + sums) on the estimated state
    feedforward: Array  # (m,)
    stabilizes: ArrayLike  # whether the method has validated it on the plant
    stable_share: ArrayLike  # of the models that the method's data leave plausible


class Start(NamedTuple, Generic[Memory]):
    """A run before its first stage."""

    memory: Memory
    status: ArrayLike = 0  # of bad settings that could not be raised because they were traced
    stable_gain: Array | None = None  # (m, n) a first gain that must stabilise the plant; the solver checks it
    check_steps: Array | None = None  # the most steps of an episode of the stability check, under a budget of steps
    design: LQGDesign | None = None  # from a method that gives one: what a run that fails at once hands back


class Stage(NamedTuple, Generic[PlanT]):
    """All that a method is given to learn one gain."""

    plan: PlanT
    oracle: Oracle
    stream: RandomStream  # of this run and this stage
    depth: Array  # the number of stages already learnt
    h: Array  # the stages that may still follow: the paper's h, or with an open horizon what is left of `max_stages`
    stop: Callable[[Array], Array] | None  # a study's rule for ending the stage at a gain

    @property
    def problem(self) -> Description:
        return self.plan.problem

    @property
    def loops(self) -> Loops:
        return self.oracle.loops

    def while_loop(self, unfinished: Callable[[Carry], Array], step: Callable[[Carry], Carry], start: Carry) -> Carry:
        """As in `lax`. With all of `start` tied to the run's key, `vmap` traces `step` once rather than three times."""
        either = self.stream.key0 > 0
        return lax.while_loop(unfinished, step, jax.tree.map(lambda leaf: lax.select(either, leaf, leaf), start))


class Report(NamedTuple):
    """What one call of `_begin` or `_step` achieved."""

    gain: Array  # (m, n)
    queries: ArrayLike = 0  # those that this call made
    status: ArrayLike = 0  # anything but OK ends the run
    progress: ArrayLike = 0.0  # the share of the stage that is done; 1 ends it
    simulated_steps: Array | None = None  # by default `Oracle.steps` for each query


class Conclusion(NamedTuple):
    """How a finished stage's gain joins the frozen gains behind it."""

    repeats: ArrayLike = 1.0  # with an open horizon: for how many steps the gain is held
    last: ArrayLike = False  # with an open horizon: no further stage is needed
    status: ArrayLike = 0
    error: Array | None = None  # (m, n) standard error of the gain
    queries: ArrayLike = 0  # those that `_finish` made
    simulated_steps: ArrayLike = 0.0
    restart: Array | None = None  # with an open horizon: whether the earlier gains leave the tail
    slowest: ArrayLike = jnp.inf  # under a budget: the time constant, in steps, of the slowest mode that was ruled out
    design: LQGDesign | None = None


class Method(Pytree, abc.ABC, Generic[PlanT, Memory, State]):
    """Turns stage oracles into gains. Its attributes are its settings, and every function is written for one run.

    The solver calls `_plan` once, outside any trace of its own, and `_init` once for each run. For each stage it then
    calls `_begin`, `_step` until the stage is done, and `_finish`.
    """

    # "costs" is x0 and one cost an episode. "states" is every state and every step's cost. "outputs" is the same, for
    # a method that does not take them for the state: it gets the problem `_without_memory`, and gives a `LQGDesign`.
    sees: ClassVar[Literal["costs", "states", "outputs"]] = "costs"

    @abc.abstractmethod
    def _plan(self, problem: Description, horizon: int | None) -> PlanT:
        """Raises `ValueError` if the settings do not fit the problem."""

    @abc.abstractmethod
    def _init(self, plan: PlanT) -> Start[Memory]:
        """The memory before the first stage."""

    @abc.abstractmethod
    def _begin(self, memory: Memory, stage: Stage[PlanT]) -> tuple[State, Report]:
        """The stage's first state."""

    @abc.abstractmethod
    def _step(self, state: State, stage: Stage[PlanT]) -> tuple[State, Report]:
        """A bounded amount of work."""

    @abc.abstractmethod
    def _finish(self, memory: Memory, state: State, stage: Stage[PlanT]) -> tuple[Memory, Conclusion]:
        """The memory for the next stage."""

    def _checked(self) -> "Method":
        """The method to run: this one with its settings checked, or another that its settings call for."""
        return self

    def _present(self, result: Result) -> Result:
        """The result of all runs, once it has left compiled code."""
        return result

    def _expected_queries(self, plan: PlanT, horizon: int | None) -> int | None:
        """About how many one run will make, if that is known. Asked only if no setting is traced."""
        return None
