"""A plant as a controller with a memory sees it. Both wrappers, and their combination, are this one problem."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from rhpg_jax._controllers.controller import Wiring
from rhpg_jax._core.pytree import frozen
from rhpg_jax._core.types import AnyArray, PyTree
from rhpg_jax._numerics.linalg import matmul, quadratic_form
from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._problems import tuning
from rhpg_jax._problems.hidden_state import shows_zero_at_one
from rhpg_jax._problems.host import bridge
from rhpg_jax._problems.host.journal import Host
from rhpg_jax._problems.host.trials import Player
from rhpg_jax._problems.lqr import LQR
from rhpg_jax._problems.rollout import Plant, record
from rhpg_jax._problems.stability import Observed, judge_linear_loop
from rhpg_jax._problems.stepwise import Stepwise
from rhpg_jax._problems.wrappers.choose_window import WindowChoice, choose_window
from rhpg_jax._problems.wrappers.on_host import View, ask_watch, play_through
from rhpg_jax._problems.wrappers.sensor import Sensor
from rhpg_jax._problems.wrappers.zeros import has_zero_at_one
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.problem import Problem, Tracking, control
from rhpg_jax._protocols.result import History, Result
from rhpg_jax._status import Status, first_fault

# Any other status gives way to what the choice of the window has made likely.
_EXPLAINED = (
    Status.OK,
    Status.INTERRUPTED,
    Status.BAD_SETTINGS,
    Status.SATURATED,
    Status.UNSTABLE_START,
    Status.ZERO_AT_ONE,
)


class _State(NamedTuple):
    inside: PyTree  # the plant's
    y: Array  # its newest output
    memory: Array


def require_stepwise(problem: object) -> Stepwise:
    if not isinstance(problem, Stepwise):
        raise TypeError(f"problem must be an LQR, a Simulator or a PythonSimulator, but it is {problem!r:.60}.")
    return problem


@frozen
class Augmented(Stepwise):
    """The learner sees (basis @ z, s); see `Wiring`. Its result is turned into a gain on (z, s)."""

    window: int | None
    _plant: Stepwise
    _sensor: Sensor | None  # None if the whole state is seen
    _wiring: Wiring
    _weight: AnyArray  # (k, k) of s
    _has_setpoint: bool
    _window_choice: WindowChoice | None  # once `solve` has made it
    _static = ("n", "m", "max_steps", "window", "_has_setpoint")

    def _assemble(
        self,
        plant: Stepwise,
        sensor: Sensor | None,
        window: int | None,
        wiring: Wiring,
        weight: AnyArray,
        setpoint: bool,
    ) -> None:
        wiring = wiring._with(window=window or 1)
        self._set(
            n=wiring.outputs + wiring.memory_size,
            m=plant.m,
            max_steps=min(plant.max_steps - wiring.window + 1, tuning.LONGEST_WRAPPED_ROLLOUT),
            window=window,
            _plant=plant,
            _sensor=sensor,
            _wiring=wiring,
            _weight=weight,
            _has_setpoint=setpoint,
            _window_choice=None,
        )

    @property
    def dtype(self) -> np.dtype:
        return self._plant.dtype

    @property
    def _host(self) -> Host | None:  # type: ignore[override]
        return self._plant._host

    @property
    def _operations(self) -> int:
        return self._plant._operations

    @property
    def _warm_up(self) -> int:
        return self._wiring.window - 1

    @property
    def _description(self) -> Description:
        plant, sensor = self._plant._description, self._sensor
        noisy = plant.noisy or (sensor is not None and sensor.noise is not None)
        linear = plant.linear and (sensor is None or sensor.function is None)
        has_offset = plant.has_offset or self._has_setpoint or not linear
        hides_a_mode = self._window_choice is not None and self._window_choice.hides_a_mode
        exact = linear and not (noisy or has_offset or hides_a_mode)
        facts = super()._description._replace(noisy=noisy, linear=linear, exact=exact, has_offset=has_offset)
        return facts._replace(
            input_centre=plant.input_centre, window=plant.window if sensor is None else self._wiring.window
        )

    def _fault(self) -> Array:
        fault = self._plant._fault()
        of_window = 0 if self._window_choice is None else self._window_choice.fault
        return first_fault(
            (fault != 0, fault), (of_window != 0, of_window), (self._has_zero_at_one(), Status.ZERO_AT_ONE)
        )

    def _has_zero_at_one(self) -> AnyArray | bool:
        """From the plant to the tracked outputs. An LQR can tell without a query; for others the check looks."""
        plant, sensor, tracked = self._plant, self._sensor, self._wiring.tracked
        if not (len(tracked) and isinstance(plant, LQR) and self._description.linear):
            return False
        C = tracked if sensor is None else tracked @ sensor.matrix.astype(tracked.dtype)
        return has_zero_at_one(plant.A, plant.B, C)

    def _shows_zero_at_one(self, excited: Observed, excitation: Array, usable: Array) -> Array:
        if not len(self._weight):
            return jnp.array(False)
        first_sum = self.n - len(self._weight)
        seen, sums, unseen = jnp.split(excited.states, [first_sum, self.n], axis=2)
        return shows_zero_at_one(seen if self._sensor is None else unseen, sums, excitation, usable)

    def _without_memory(self) -> tuple[Problem, Tracking | None]:
        wiring, sensor = self._wiring, self._sensor
        tracking = Tracking(wiring.tracked, wiring.setpoint, self._weight) if len(self._weight) else None
        return self._plant if sensor is None else _BehindSensor(self._plant, sensor), tracking

    def _completed(self) -> "Augmented":
        if self._sensor is None:
            return self
        found = choose_window(self._plant, self._sensor, self.window)
        completed = self._with()
        completed._assemble(self._plant, self._sensor, found.window, self._wiring, self._weight, self._has_setpoint)
        return completed._with(n=len(found.basis) + len(self._weight), _window_choice=found)

    def _draw(self, stream: RandomStream) -> PyTree:
        if self._on_host:
            return super()._draw(stream)
        return self._plant._draw(stream), stream.channel(self._channel).branch()

    @property
    def _channel(self) -> int:
        """Of the wrapper's own random numbers: the first that nothing inside uses."""
        return self._plant._channel + 1 if isinstance(self._plant, Augmented) else 3

    def _open(self, episode: PyTree, attempt: int) -> Plant:
        (inner, stream), dtype, warm_up = episode, self.dtype, self._warm_up
        wiring, weight, choice = jax.tree.map(self._in_own_dtype, (self._wiring, self._weight, self._window_choice))
        first_sum = wiring.history_size - wiring.outputs  # its place in the memory
        plant = self._plant._open(inner, attempt)
        warming = self._plant._open(inner, 0) if attempt else plant  # so that every attempt has the same x0

        def measure(inside: PyTree, time: ArrayLike, attempt: int) -> Array:
            x = plant.observe(inside)
            return x if self._sensor is None else self._sensor.measure(x, stream.at(time, attempt))

        def advance(plant: Plant, attempt: int, state: _State, u: Array, time: Array) -> tuple[_State, Array]:
            inside, cost = plant.step(state.inside, u, time)
            return _State(inside, measure(inside, time + 1, attempt), wiring.remember(state.memory, state.y, u)), cost

        def warm(time: Array, state: _State) -> _State:
            u = choice.input_scale * stream.channel(1).at(time).uniform((self.m,), dtype)
            return advance(warming, 0, state, u, time)[0]

        def observe(state: _State) -> Array:
            z = jnp.concatenate([state.y, state.memory[:first_sum]])
            return jnp.concatenate([z if choice is None else matmul(choice.basis, z), state.memory[first_sum:]])

        def cost_of_sums(state: _State) -> Array | float:
            return quadratic_form(weight, state.memory[first_sum:]) if len(weight) else -0.0

        def step(state: _State, u: Array, time: Array) -> tuple[_State, Array]:
            after, cost = advance(plant, attempt, state, u, time + warm_up)
            return after, cost + cost_of_sums(state)

        start = _State(plant.start, measure(plant.start, 0, 0), jnp.zeros(wiring.memory_size, dtype))
        if warm_up:
            start = lax.fori_loop(jnp.int32(0), jnp.int32(warm_up), warm, start)
        if len(weight):  # the sums start about as large as the errors, whatever their units
            sums = jnp.abs(wiring.error(start.y)) * stream.channel(2).uniform((len(weight),), dtype)
            start = start._replace(memory=jnp.concatenate([start.memory[:first_sum], sums]))
        return Plant(start, observe, step, lambda state: plant.terminal(state.inside) + cost_of_sums(state))

    def _in_own_dtype(self, leaf: AnyArray) -> Array:
        return jnp.asarray(leaf, self.dtype if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else None)

    @property
    def _player(self) -> Player:
        view = View(self.n, self._wiring, self._sensor, np.asarray(self._weight), self._window_choice)
        return functools.partial(play_through, self._plant._player, view)

    def _check_stability(
        self, gain: Array, stream: RandomStream, steps: Array | None = None, slowest: Array | None = None
    ) -> Array:
        """As an LQR does, a linear loop tells without a query."""
        if not self._description.linear:
            return super()._check_stability(gain, stream, steps, slowest)
        plant = self._open(self._draw(stream), 0)
        start, unravel = ravel_pytree(plant.start)

        def loop(flat: Array) -> Array:
            state = unravel(flat)
            return ravel_pytree(plant.step(state, control(gain, plant.observe(state)), jnp.int32(0))[0])[0]

        return judge_linear_loop(jax.jacfwd(loop)(start), self.max_steps, slowest)

    def _watch(self, episode: PyTree, gain: Array, offsets: Array, steps: Array) -> Observed:
        """The plant's own state must come to rest too, and not only what the outputs show of it."""
        if self._sensor is None:
            return super()._watch(episode, gain, offsets, steps)
        length, unseen = len(offsets), self._plant.n
        if self._on_host:
            scalars = jax.ShapeDtypeStruct((), np.int32), jax.ShapeDtypeStruct((), np.bool_)
            shapes = Observed._make((self._floats(length, self.n + unseen), self._floats(length, self.m), *scalars))
            return bridge.ask(self._host, ask_watch, shapes, episode, gain, offsets, steps)
        plant, inner = self._open(episode, 0), self._plant._open(episode[0], 0)
        both = plant._replace(observe=lambda state: jnp.hstack([plant.observe(state), inner.observe(state.inside)]))
        blind = jnp.concatenate([gain[:, : self.n], jnp.zeros((self.m, unseen), gain.dtype), gain[:, self.n :]], axis=1)
        played = record(both, blind, offsets, steps, jnp.array(np.inf, self.dtype))
        return Observed(played.states[:-1], played.inputs, played.steps, played.ended_early)

    def _run(self, computation: Callable[[], Result], progress: Callable[[int], None]) -> Result:
        result = super()._run(computation, progress)
        if self._on_host:  # its books hold every step
            return result
        warm_ups = self._warm_up * jnp.asarray(result.queries * 1.0, self.dtype)
        return result._with(simulated_steps=result.simulated_steps + warm_ups)

    def _present(self, result: Result) -> Result:
        def for_each_run(leaf: AnyArray) -> Array:
            return jnp.broadcast_to(self._in_own_dtype(leaf), (*result.status.shape, *leaf.shape))

        result = result._with(_wiring=jax.tree.map(for_each_run, self._wiring))
        if (choice := self._window_choice) is not None:
            result = self._with_window_choice(self._on_history(result, choice.basis), choice)
        return super()._present(result)

    def _on_history(self, result: Result, basis: AnyArray) -> Result:
        """With gains on (z, s), in place of the learner's (basis @ z, s)."""
        matrix = jax.scipy.linalg.block_diag(self._in_own_dtype(basis), jnp.eye(len(self._weight), dtype=self.dtype))

        def times(gains: Array, matrix: Array) -> Array:
            return jnp.einsum("...i,ij->...j", gains, matrix, precision="highest")

        return result._with(
            gains=times(result.gains, matrix),
            # The learner's coordinates are uncorrelated, and so nearly are the errors of its gain.
            K_error=None if result.K_error is None else jnp.sqrt(times(result.K_error**2, matrix**2)),
            history=result.history and History(times(result.history.K, matrix), result.history.queries),
        )

    def _with_window_choice(self, result: Result, choice: WindowChoice) -> Result:
        """With the episodes that the choice took, the cost that it gave up, and any cause of a failure that it saw."""
        unexplained = ~jnp.isin(result.status, np.array(_EXPLAINED, np.int32))
        result = result._with(status=jnp.where(unexplained & (choice.suspicion != 0), choice.suspicion, result.status))
        if (percent := round(100 * float(choice.cost_given_up))) > 0:
            result = result._with(
                _note=f"The window of {choice.window} costs about {percent}% more than the longest that was tried, and "
                'perhaps more beside LQG. Raise `window`, or use Identify(order="auto"), which needs none.'
            )
        if self._on_host:  # its books hold every episode
            return result
        return result._with(
            _queries=result._queries.add(jnp.asarray(choice.episodes)),
            simulated_steps=result.simulated_steps + jnp.asarray(choice.steps, self.dtype),
        )


@frozen
class _BehindSensor(Augmented):
    """A plant of which only the present output is shown, for a method that keeps a memory of its own."""

    def __init__(self, plant: Stepwise, sensor: Sensor) -> None:
        wiring = Wiring(1, plant.m, np.zeros((0, sensor.size)), np.zeros(0))
        self._assemble(plant, sensor, 1, wiring, np.zeros((0, 0)), False)

    def _completed(self) -> Augmented:
        return self

    def _present(self, result: Result) -> Result:
        return Stepwise._present(self, result)
