"""The linear-quadratic problem."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from rhpg_jax._core import checks
from rhpg_jax._core.pytree import frozen, is_traced
from rhpg_jax._core.types import AnyArray, Numbers, PyTree
from rhpg_jax._lti.matrices import as_model, as_weight, check_last_step
from rhpg_jax._lti.model import Model
from rhpg_jax._lti.riccati import solve_riccati
from rhpg_jax._lti.weights import definite_diagonal, is_definite, value_fault
from rhpg_jax._numerics.linalg import all_finite, dot, matmul, quadratic_form, symmetrize
from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._problems.closed_form import CostMatrix, QueryWeight
from rhpg_jax._problems.initial_states import InitialStates
from rhpg_jax._problems.rollout import Plant
from rhpg_jax._problems.stability import judge_linear_loop
from rhpg_jax._problems.stepwise import Stepwise
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.oracle import Compensator, Recording
from rhpg_jax._protocols.problem import Tail, TailSummary
from rhpg_jax._status import Status, first_fault
from rhpg_jax._tracing.surroundings import call_on_mesh

# NumPy's array where the user's was concrete, and JAX's inside compiled code. Callers know which; the checker cannot.
Matrix: TypeAlias = Any


@frozen
class LQR(Stepwise):
    """The plant x' = Ax + Bu with the cost x'Qx + u'Ru + 2x'Su a step, hidden behind cost queries.

    Concrete bad input raises `ValueError`; traced bad input comes back as the status of `solve`.
    A plain number for a weight or a covariance multiplies the identity.

    Args:
        A: (n, n) state matrix.
        B: (n, m) input matrix; flat for one input.
        Q: (n, n) semidefinite state weight.
        R: (m, m) semidefinite input weight. It may be singular if R + B'PB is not.
        S: (n, m) cross weight.
        terminal: (n, n) terminal weight Q_N. By default Q, with its diagonal raised if Q is singular, so
            that no unstable mode goes unseen.
        x0: "uniform" (bounded), "sphere", "gaussian", or a function from a JAX key to an (n,) state.
        covariance: (n, n) covariance of a named x0 distribution; the identity by default.
        process_noise: the standard deviation of Gaussian noise added to the state at each step: a number,
            an (n,) vector, or an (n, k) matrix G for noise with covariance GG'.
        cost_noise: the standard deviation of Gaussian noise added to each observed cost.
        rollout: simulate step by step rather than in closed form. Process noise implies it.

    >>> import rhpg_jax as rhpg
    >>> problem = rhpg.LQR([[1, 1], [0, 1]], [0, 1], Q=1, R=1)
    >>> problem.n, problem.m
    (2, 1)
    """

    A: Matrix
    B: Matrix
    Q: Matrix
    R: Matrix
    S: Matrix
    terminal: Matrix
    _initial_states: InitialStates
    _process_noise: AnyArray | None
    _cost_noise: AnyArray | None
    _traced_fault: Array
    _crossed: bool
    _rollout: bool
    _static = ("n", "m", "max_steps", "_rollout", "_crossed")

    def __init__(
        self,
        A: Numbers,
        B: Numbers,
        Q: Numbers,
        R: Numbers,
        S: Numbers | None = None,
        terminal: Numbers | None = None,
        *,
        x0: str | Callable[[Array], Array] = "uniform",
        covariance: Numbers | None = None,
        process_noise: Numbers | None = None,
        cost_noise: Numbers | None = None,
        rollout: bool = False,
    ) -> None:
        model = as_model(A, B, Q, R, S)
        n, m = model.B.shape
        if terminal is None:
            final = model.Q + (~is_definite(model.Q)).astype(model.Q.dtype) * definite_diagonal(model)
        else:
            final = as_weight("terminal", terminal, n, f"A has shape {model.A.shape}")
            check_last_step(model, final)
        initial_states = InitialStates(x0, n, covariance)
        process_noise = _noise_scale("process_noise", process_noise, [(), (n,), (n, -1)])
        rollout = bool(rollout) or process_noise is not None
        unchecked = (model, final, initial_states.factor)
        self._set(
            n=n,
            m=m,
            **model.symmetrized()._asdict(),
            terminal=symmetrize(final).astype(model.A.dtype),
            max_steps=2**20 if rollout else 2**40,
            _initial_states=initial_states,
            _process_noise=process_noise,
            _cost_noise=_noise_scale("cost_noise", cost_noise, [()]),
            _traced_fault=call_on_mesh(_find_fault, *unchecked) if is_traced(unchecked) else np.int32(0),
            _crossed=is_traced(model.S) or bool(model.S.any()),
            _rollout=rollout,
        )

    @property
    def dtype(self) -> np.dtype:
        return jax.dtypes.canonicalize_dtype(self.A.dtype)

    @property
    def _model(self) -> Model:
        return Model(self.A, self.B, self.Q, self.R, self.S)

    @property
    def _description(self) -> Description:
        facts = super()._description._replace(linear=True, has_offset=False)
        return facts._replace(noisy=self._noisy, exact=not self._noisy, stepwise=self._rollout)

    @property
    def _noisy(self) -> bool:
        return self._process_noise is not None or self._cost_noise is not None

    def _fault(self) -> Array:
        return self._traced_fault

    def _draw(self, stream: RandomStream) -> tuple[Array, RandomStream | None]:
        disturbances = stream.channel(1).branch() if self._noisy else None
        return self._initial_states.draw(stream, self.dtype), disturbances

    def _open(self, episode: PyTree, attempt: int) -> Plant:
        x0, disturbances = episode

        def step(x: Array, u: Array, time: Array) -> tuple[Array, Array]:
            cost = quadratic_form(self.Q, x) + quadratic_form(self.R, u)
            if self._crossed:
                cost += 2 * dot(x, matmul(self.S, u))
            x = matmul(self.A, x) + matmul(self.B, u)
            if self._process_noise is not None:
                x += self._disturbance(disturbances.at(time, attempt))
            return x, cost

        def terminal(x: Array) -> Array:
            return quadratic_form(self.terminal, x) + self._cost_error(disturbances, attempt)

        return Plant(x0, lambda x: x, step, terminal)

    def _play(self, tail: Tail, episode: PyTree, gain: Array, offset: Array, attempt: int) -> tuple[Array, Array]:
        if self._rollout:
            return super()._play(tail, episode, gain, offset, attempt)
        x0, disturbances = episode
        u0 = offset - matmul(gain, x0)
        if isinstance(tail.summary, QueryWeight):
            cost = tail.summary.cost(x0, u0)
        else:
            x1, cost = self._open(episode, attempt).step(x0, u0, jnp.int32(0))
            cost += quadratic_form(tail.summary, x1)
        return x0, cost + self._cost_error(disturbances, attempt)

    def _hold(self, episode: PyTree, gain: Array, steps: Array, discount: Array) -> tuple[Array, Array]:
        if self._rollout:
            return super()._hold(episode, gain, steps, discount)
        x0, disturbances = episode
        damped = self._with(A=jnp.sqrt(discount) * self.A, B=jnp.sqrt(discount) * self.B)
        P = damped._tail_summary.extend(self.terminal, gain, steps.astype(self.dtype))
        return x0, quadratic_form(P, x0) + self._cost_error(disturbances, 0)

    def _record(
        self,
        episode: PyTree,
        gain: Array | Compensator,
        offsets: Array,
        steps: ArrayLike | None = None,
        reach: ArrayLike = np.inf,
    ) -> Recording:
        """Each step's cost is an observed cost, with noise of its own."""
        played = super()._record(episode, gain, offsets, steps, reach)
        if self._cost_noise is None:
            return played
        times = jnp.arange(len(offsets), dtype=jnp.int32)
        errors = jax.vmap(lambda time: self._cost_error(episode[1], time + 1))(times)
        return played._replace(costs=played.costs + jnp.where(times < played.steps, errors, 0))

    def _cost_error(self, disturbances: RandomStream, attempt: ArrayLike) -> Array | float:
        """The noise in an episode's total cost. Unlike +0, adding -0 takes no work."""
        if self._cost_noise is None:
            return -0.0
        return self._cost_noise.astype(self.dtype) * disturbances.channel(1).at(0, attempt).normal((), self.dtype)

    def _disturbance(self, stream: RandomStream) -> Array:
        assert self._process_noise is not None
        scale = self._process_noise.astype(self.dtype)
        if scale.ndim < 2:
            return scale * stream.normal((self.n,), self.dtype)
        return matmul(scale, stream.normal(scale.shape[1:], self.dtype))

    @property
    def _tail_summary(self) -> TailSummary:
        return TailSummary() if self._rollout else CostMatrix(self._model, self.terminal)

    def _check_stability(
        self, gain: Array, stream: RandomStream, steps: Array | None = None, slowest: Array | None = None
    ) -> Array:
        """The plant can tell without a query."""
        return judge_linear_loop(self._model.closed_loop(gain), self.max_steps, slowest)


def require_lqr(problem: object) -> LQR:
    if not isinstance(problem, LQR):
        raise TypeError(f"problem must be an LQR, since the model is needed, but it is {problem!r:.60}.")
    return problem


def _find_fault(model: Model, terminal: Array, covariance_factor: Array | None) -> Array:
    model, terminal = lax.stop_gradient((model, terminal))
    values, structure = value_fault(model, terminal), solve_riccati(model).status
    return first_fault(
        (values != 0, values),
        (covariance_factor is not None and ~all_finite(covariance_factor), Status.BAD_WEIGHTS),
        (structure != Status.LOW_PRECISION.value, structure),
    )


def _noise_scale(name: str, value: Numbers | None, shapes: list[tuple[int, ...]]) -> AnyArray | None:
    """A checked noise scale, or None for no noise. In `shapes`, -1 stands for any size."""
    if value is None:
        return None
    scale = checks.real_array(name, value)
    if scale.shape not in shapes and (*scale.shape[:-1], -1) not in shapes:
        allowed = " or ".join(str(shape).replace("-1", "k") for shape in shapes)
        raise ValueError(f"{name} has shape {scale.shape}, but it must have shape {allowed}.")
    if is_traced(scale):
        return scale
    if scale.ndim < 2 and (scale < 0).any():
        raise ValueError(f"{name} is a standard deviation, so it cannot be negative, but it is {value}.")
    return scale if scale.any() else None
