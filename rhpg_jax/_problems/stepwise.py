"""A problem that can be played step by step, which is all that a wrapper or a method that sees states needs."""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rhpg_jax._core.pytree import frozen
from rhpg_jax._core.types import PyTree
from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._problems import compensated
from rhpg_jax._problems.host import bridge
from rhpg_jax._problems.host.apart import is_better_compiled_apart, play_apart
from rhpg_jax._problems.host.input_centre import add_to_inputs
from rhpg_jax._problems.host.journal import Host, TimeLimitFound
from rhpg_jax._problems.host.trials import Player, ask_cost, ask_held_cost, ask_recording
from rhpg_jax._problems.rollout import Plant, hold, record, rollout
from rhpg_jax._problems.stability import Observed, Watched, judge_linear_loop
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.oracle import Compensator, Recording
from rhpg_jax._protocols.problem import Problem, Tail
from rhpg_jax._protocols.result import Result
from rhpg_jax._tracing.snapshot import in_current_precision

T = TypeVar("T")


class Stepwise(Watched):
    """A new problem in JAX sets `n` and `m` in `__init__`, and defines `_draw` and `_open`.

    One in plain Python has a `_host`, and its episodes are seeds.
    """

    max_steps = 1000
    _host: Host | None = None
    _static: ClassVar[tuple[str, ...]] = ("n", "m", "max_steps")

    def _open(self, episode: PyTree, attempt: int) -> Plant:
        """The episode at its start."""
        raise NotImplementedError

    @property
    def _operations(self) -> int:
        """In the user's step."""
        return 0

    @property
    def _warm_up(self) -> int:
        """Steps that an episode takes before its x0."""
        return 0

    @property
    def _player(self) -> Player:
        assert self._host is not None
        return self._host.play

    @property
    def _on_host(self) -> bool:
        return self._host is not None

    @property
    def _description(self) -> Description:
        return super()._description._replace(on_host=self._on_host)

    def _draw(self, stream: RandomStream) -> PyTree:
        return stream.branch().key0

    def _play(self, tail: Tail, episode: PyTree, gain: Array, offset: Array, attempt: int) -> tuple[Array, Array]:
        if not self._on_host:
            return rollout(self._open(episode, attempt), tail, gain, offset, self.max_steps)
        shapes = self._floats(self.n), self._floats()
        return bridge.ask(self._host, functools.partial(ask_cost, self.max_steps), shapes, tail, episode, gain, offset)

    def _hold(self, episode: PyTree, gain: Array, steps: Array, discount: Array) -> tuple[Array, Array]:
        if not self._on_host:
            return hold(self._open(episode, 0), gain, steps, discount)
        shapes = self._floats(self.n), self._floats()
        return bridge.ask(self._host, ask_held_cost, shapes, episode, gain, steps, discount)

    def _record(
        self,
        episode: PyTree,
        gain: Array | Compensator,
        offsets: Array,
        steps: ArrayLike | None = None,
        reach: ArrayLike = np.inf,
    ) -> Recording:
        length = len(offsets)
        limits = jnp.asarray(length if steps is None else steps, jnp.int32), jnp.asarray(reach, self.dtype)
        if not self._on_host:
            plant = self._open(episode, 0)
            if isinstance(gain, Compensator):
                return compensated.record(plant, gain, offsets, *limits)
            return record(plant, gain, offsets, *limits)
        rows = self._floats(length + 1, self.n), self._floats(length, self.m), self._floats(length)
        shapes: PyTree = (*rows, self._floats(), jax.ShapeDtypeStruct((), np.int32), jax.ShapeDtypeStruct((), np.bool_))
        return bridge.ask(self._host, ask_recording, Recording(*shapes), episode, gain, offsets, *limits)

    def _watch(self, episode: PyTree, gain: Array, offsets: Array, steps: Array) -> Observed:
        played = self._record(episode, gain, offsets, steps)
        return Observed(played.states[:-1], played.inputs, played.steps, played.ended_early)

    def _check_compensator(self, law: Compensator, stream: RandomStream) -> Array:
        closed_loop = compensated.closed_loop_matrix(self._open(self._draw(stream), 0), law)
        return judge_linear_loop(closed_loop, self.max_steps, None)

    def _floats(self, *shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, self.dtype)

    def _completed(self) -> "Stepwise":
        """With what had to be found out by playing it."""
        return self

    def _within_time_limit(self, open_horizon: bool) -> "Stepwise":
        if self._host is None or self._host.time_limit is None:
            return self
        room = self._host.time_limit - self._warm_up - (open_horizon and self._host.steps_for_terminal_cost)
        return self._with(max_steps=max(min(self.max_steps, room), 1))

    def _playable(self, traced: bool) -> "Stepwise":
        """The form in which it is best played, inside or outside the caller's `jit` or `vmap`."""
        if traced or self._on_host or not is_better_compiled_apart(self._operations):
            return self
        return Hosted(functools.partial(play_apart, self), self.n, self.m, self.max_steps, self._description.noisy)

    def _present(self, result: Result) -> Result:
        """In the user's terms."""
        centre = self._description.input_centre
        return add_to_inputs(result, np.array(centre)) if centre else result

    def _solve(self, learn: Callable[[Problem], Result], *, traced: bool, open_horizon: bool) -> Result:
        def attempt() -> Result:
            completed = in_current_precision(self)._completed()._within_time_limit(open_horizon)
            try:
                return completed._present(learn(completed._playable(traced)))
            except BaseException as error:
                if self._host is not None and self._host.best_so_far is not None:
                    self._host.best_so_far = completed._present(self._host.best_so_far)
                    error.add_note(
                        "`problem.best_so_far` is the result up to here. The same call of `solve` goes on without "
                        "playing the finished episodes again."
                    )
                raise

        if self._host is None:
            return attempt()
        if traced:
            raise ValueError("A PythonSimulator cannot run inside jit or vmap: call solve with runs=.")
        while True:
            with contextlib.suppress(TimeLimitFound), self._host.keeping_books():
                return attempt()

    def _serve(self, computation: Callable[[], T], progress: Callable[[int], None]) -> tuple[T, BaseException | None]:
        """What the computation returns, and the exception that cut its episodes short, if any."""
        if self._host is None:
            return computation(), None
        signature = hashlib.blake2b(b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(self))).digest()
        answer = functools.partial(self._host.answer, play=self._player, signature=signature, progress=progress)
        return bridge.serve(int(self._host), computation, answer)

    def _run(self, computation: Callable[[], Result], progress: Callable[[int], None]) -> Result:
        if self._host is None:
            return computation()
        first = len(self._host.ledger)
        result, interruption = self._serve(computation, progress)
        result = jax.device_put(self._host.settle(result, first))
        if interruption is None:
            return result
        self._host.best_so_far = result
        raise interruption

    @property
    def best_so_far(self) -> Result | None:
        """After Ctrl-C or an error in a plain Python simulator has stopped `solve`: its result up to there."""
        return None if self._host is None else self._host.best_so_far


@frozen
class Hosted(Stepwise):
    """Whatever a `Player` plays."""

    _disturbed: bool
    _input_centre: tuple[float, ...] = ()
    _static = ("n", "m", "max_steps", "_input_centre")

    def __init__(self, play: Player, n: int, m: int, max_steps: int, noisy: bool) -> None:
        self._set(n=n, m=m, max_steps=max_steps, _disturbed=bool(noisy), _host=Host.of(play))

    @property
    def _description(self) -> Description:
        return super()._description._replace(noisy=self._disturbed, input_centre=self._input_centre)
