"""A plant given as JAX functions."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from rhpg_jax._core import checks
from rhpg_jax._core.pytree import frozen
from rhpg_jax._core.types import PyTree
from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._problems.rollout import Plant
from rhpg_jax._problems.stepwise import Stepwise
from rhpg_jax._problems.tracing import Tracing
from rhpg_jax._protocols.description import Description
from rhpg_jax._tracing.snapshot import Snapshot


@frozen
class Simulator(Stepwise):
    """Any plant written in JAX, linear or not, to be held at an equilibrium. Fully jitted and batched.

    The functions are traced here, once, with the values that they see now. A new `Simulator` that differs only in
    its numbers needs no new compilation.

    Args:
        step: `step(state, u)` gives the next state; with `noisy=True`, `step(state, u, key)`.
        cost: `cost(x, u)` gives the cost of one step, a scalar.
        x0: `x0(key)` draws an initial state.
        inputs: m, the length of u.
        to_state: `to_state(state)` reads the vector x (n,) from a state, which may then be any pytree. Without it
            the state is x.
        terminal: `terminal(x)` gives the cost of the last state; `cost(x, 0)` by default.
        max_steps: the longest rollout.
        noisy: whether `step` takes a key.

    >>> import jax, jax.numpy as jnp, rhpg_jax as rhpg
    >>> problem = rhpg.Simulator(
    ...     step=lambda x, u: 2 * jnp.sin(x) + u,
    ...     cost=lambda x, u: x @ x + u @ u,
    ...     x0=lambda key: 0.01 * jax.random.normal(key, (1,)),
    ...     inputs=1,
    ... )
    >>> print(f"{rhpg.solve(problem, rhpg.LeastSquares(), jax.random.key(0)).K[0, 0]:.2f}")
    1.62
    """

    # Between these, a state is the list of its leaves.
    _x0: Snapshot
    _observe: Snapshot
    _step: Snapshot
    _cost: Snapshot
    _terminal: Snapshot | None
    _takes_key: bool
    _static = ("n", "m", "max_steps", "_takes_key")

    def __init__(
        self,
        step: Callable[..., PyTree],
        cost: Callable[[Array, Array], Array],
        x0: Callable[[Array], PyTree],
        *,
        inputs: int,
        to_state: Callable[[PyTree], Array] | None = None,
        terminal: Callable[[Array], Array] | None = None,
        max_steps: int = 1000,
        noisy: bool = False,
    ) -> None:
        optional = {name: f for name, f in {"to_state": to_state, "terminal": terminal}.items() if f is not None}
        for name, function in {"step": step, "cost": cost, "x0": x0, **optional}.items():
            checks.function(name, function)
        m = checks.static_count("inputs", inputs)
        self._set(m=m, max_steps=checks.static_count("max_steps", max_steps), _takes_key=bool(noisy))
        try:
            self._set(**Tracing(m, is_vector=to_state is None).snapshots(step, cost, x0, to_state, terminal, noisy))
        except TypeError as error:
            error.add_note(
                f"Simulator calls step(x, u{', key' * self._takes_key}), cost(x, u) and terminal(x) on JAX tracers. "
                "Write them with jax.numpy, or use PythonSimulator for NumPy and plain Python."
            )
            raise

    @property
    def _description(self) -> Description:
        return super()._description._replace(noisy=self._takes_key)

    @property
    def _operations(self) -> int:
        return self._step.size

    def _draw(self, stream: RandomStream) -> tuple[list[Array], RandomStream]:
        return self._x0(stream.key()), stream.channel(1).branch()

    def _open(self, episode: PyTree, attempt: int) -> Plant:
        start, disturbances = episode

        def step(state: list[Array], u: Array, time: Array) -> tuple[list[Array], Array]:
            key = (disturbances.at(time, attempt).key(),) if self._takes_key else ()
            return self._step(state, u, *key), self._cost(self._observe(state), u)

        def terminal(state: list[Array]) -> Array:
            x = self._observe(state)
            return self._cost(x, jnp.zeros(self.m, x.dtype)) if self._terminal is None else self._terminal(x)

        return Plant(start, self._observe, step, terminal)
