"""A plant with a disturbance that plays against the controller. A method sees one input, (u, w)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rhpg_jax._core import checks
from rhpg_jax._core.counter import Counter
from rhpg_jax._core.pytree import frozen, is_traced
from rhpg_jax._core.types import AnyArray, Numbers, PyTree
from rhpg_jax._lti.game import saddle_point, saddle_solution, stack, worst_cost
from rhpg_jax._lti.host import in_float64
from rhpg_jax._numerics.linalg import all_finite, dot, matmul
from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._problems.initial_states import example_key
from rhpg_jax._problems.lqr import LQR
from rhpg_jax._problems.rollout import Plant
from rhpg_jax._problems.simulator import Simulator
from rhpg_jax._problems.stepwise import Stepwise
from rhpg_jax._problems.wrappers.least_gamma import MARGIN, least_gamma
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.oracle import Recording
from rhpg_jax._protocols.problem import Problem, Tail, TailSummary
from rhpg_jax._protocols.result import History, Result
from rhpg_jax._status import Status, first_fault
from rhpg_jax._tracing.snapshot import in_current_precision

_MISSES_GAMMA = (
    "A run is also INACCURATE if its gain misses gamma, though another gain meets it: raise `horizon` if you gave one, "
    "or the budget, or `gamma`."
)
_SEARCH_ENDED_TOO_LOW = "The search chose this gamma, which a longer `horizon` or a larger budget would have ruled out."


@frozen
class WorstCase(Problem):
    """A problem in which a disturbance w plays against the controller: H-infinity control by state feedback.

    Gw is added to each next state, and a step costs gamma^2 w'w less. The controller minimises that cost, and the
    disturbance maximises it. The controller then keeps the cost that any disturbance causes below gamma^2 times its
    energy. A smaller gamma asks for more; one that cannot be met gets the status `GAMMA_TOO_SMALL`.

    `result.K` is the controller's gain, and w = -`result.K_disturbance` x is the worst disturbance.

    Args:
        problem: an `LQR`, or a `Simulator` whose state is an array.
        G: (n, d) how w enters; flat for one disturbance. A plain number multiplies the identity.
        gamma: the bound on the gain from w to the root of the cost. If it is left out, `solve` finds the least one by
            bisection, in about ten solves that are all counted, and learns for 1.1 times that: see `result.gamma`.

    >>> import jax, rhpg_jax as rhpg
    >>> problem = rhpg.WorstCase(rhpg.LQR(1, 1, 1, 1), G=1, gamma=2)
    >>> result = rhpg.solve(problem, rhpg.LeastSquares(), jax.random.key(0))
    >>> print(f"{result.K[0, 0]:.3f} {rhpg.evaluate(problem, result.K).worst_case_gain:.3f}")
    0.758 1.655
    """

    G: AnyArray
    gamma: AnyArray | None
    _plant: LQR | Simulator
    _static = ("n", "m", "max_steps")

    def __init__(self, problem: LQR | Simulator, G: Numbers, gamma: Numbers | None = None) -> None:
        if not isinstance(problem, LQR | Simulator):
            raise TypeError(
                f"problem must be an LQR or a Simulator, since Gw is added to its state, but it is {problem!r:.60}."
            )
        matrix = _disturbance_matrix(G, _state_size(problem))
        self._set(
            n=problem.n,
            m=problem.m + matrix.shape[1],
            max_steps=problem.max_steps,
            G=matrix,
            gamma=None if gamma is None else checks.positive("gamma", gamma),
            _plant=problem,
        )

    @property
    def dtype(self) -> np.dtype:
        return self._plant.dtype

    @property
    def _description(self) -> Description:
        return self._plant._description._replace(m=self.m, maximizers=self.G.shape[1])

    @property
    def _given_gamma(self) -> AnyArray:
        if self.gamma is None:
            raise ValueError("This WorstCase needs a gamma: only `solve`, outside jit and vmap, can search for one.")
        return self.gamma

    @property
    def _game(self) -> Stepwise:
        """The plant whose input is (u, w). An LQR stays one, and so keeps its closed form."""
        plant, G, gamma = self._plant, self.G.astype(self.dtype), self._given_gamma.astype(self.dtype)
        if isinstance(plant, LQR):
            return plant._with(m=self.m, **stack(plant._model, G, gamma)._asdict())
        return _Disturbed(plant, G, gamma)

    def _draw(self, stream: RandomStream) -> PyTree:
        return self._plant._draw(stream)

    def _play(self, tail: Tail, episode: PyTree, gain: Array, offset: Array, attempt: int) -> tuple[Array, Array]:
        return self._game._play(tail, episode, gain, offset, attempt)

    def _hold(self, episode: PyTree, gain: Array, steps: Array, discount: Array) -> tuple[Array, Array]:
        return self._game._hold(episode, gain, steps, discount)

    def _record(
        self, episode: PyTree, gain: Array, offsets: Array, steps: ArrayLike | None = None, reach: ArrayLike = np.inf
    ) -> Recording:
        return self._game._record(episode, gain, offsets, steps, reach)

    @property
    def _tail_summary(self) -> TailSummary:
        return self._game._tail_summary

    def _check_stability(
        self, gain: Array, stream: RandomStream, steps: Array | None = None, slowest: Array | None = None
    ) -> Array:
        """The controller must hold the plant by itself: the disturbance need not come, and so must not help."""
        return self._plant._check_stability(gain[: self._plant.m], stream, steps, slowest)

    def _fault(self) -> Array:
        fault, gamma = self._plant._fault(), self._given_gamma
        return first_fault(
            (fault != 0, fault),
            (~all_finite(jnp.asarray(self.G)), Status.NON_FINITE_MATRIX),
            (~(jnp.isfinite(gamma) & (gamma > 0)), Status.BAD_WEIGHTS),
        )

    def _solve(self, learn: Callable[[Problem], Result], *, traced: bool, open_horizon: bool) -> Result:
        if self.gamma is None and not traced:
            return self._solve_near_least_gamma(learn, open_horizon)
        result = learn(in_current_precision(self))
        unmet = self._is_known_to_be_unmet()
        if is_traced(unmet) or unmet:
            result = result._with(status=jnp.where(unmet, np.int32(Status.GAMMA_TOO_SMALL), result.status))
        return self._checked_against_gamma(self._split(result))

    def _solve_near_least_gamma(self, learn: Callable[[Problem], Result], open_horizon: bool) -> Result:
        """The search goes by the method's verdicts alone. All runs share one gamma, and one compiled program."""
        trials: list[Result] = []

        def is_too_small(gamma: float) -> bool:
            trials.append(learn(in_current_precision(self._with(gamma=np.asarray(gamma)))))
            return bool((np.asarray(trials[-1].status) == Status.GAMMA_TOO_SMALL).any())

        chosen = self._with(gamma=np.asarray(MARGIN * least_gamma(is_too_small)))
        result = chosen._solve(learn, traced=False, open_horizon=open_horizon)
        if (np.asarray(result.status) == Status.GAMMA_TOO_SMALL).any():
            result = result._with(_note=_SEARCH_ENDED_TOO_LOW)
        return result._with(
            _queries=Counter.of(result.queries + sum(trial.queries for trial in trials)),
            simulated_steps=result.simulated_steps + sum(trial.simulated_steps for trial in trials),
        )

    def _is_known_to_be_unmet(self) -> Array | bool:
        """An LQR can tell without a query, as it can of stability. A short horizon or noise may hide it from a run."""
        if not isinstance(self._plant, LQR):
            return False
        model, gamma, maximizers = self._plant._model, self._given_gamma, self.G.shape[1]
        if not is_traced((model, self.G, gamma)):
            return saddle_point(stack(model, self.G, gamma), maximizers) is None
        game = stack(*jax.tree.map(lambda leaf: jnp.asarray(leaf, self.dtype), (model, self.G, gamma)))
        status = saddle_solution(jax.lax.stop_gradient(game), maximizers)[1]
        return (status == Status.GAMMA_TOO_SMALL.value) & (self._fault() == 0)

    def _checked_against_gamma(self, result: Result) -> Result:
        """An LQR can also tell whether this very gain meets gamma, which one that is only roughly right may not."""
        if not isinstance(self._plant, LQR) or is_traced((self, result)):
            return result
        game = stack(in_float64(self._plant._model), np.asarray(self.G, float), np.asarray(self._given_gamma, float))
        status, gains = np.array(result.status), np.asarray(result.K, float)
        missed = [run for run in np.ndindex(status.shape) if status[run] == 0 and worst_cost(game, gains[run]) is None]
        for run in missed:
            status[run] = Status.INACCURATE
        return result._with(status=jnp.asarray(status), _note=_MISSES_GAMMA) if missed else result

    def _split(self, result: Result) -> Result:
        """The controller's rows of the stacked gains, and the disturbance's apart."""
        m, history = self._plant.m, result.history
        return result._with(
            gains=result.gains[..., :m, :],
            disturbance_gains=result.gains[..., m:, :],
            gamma=jnp.full(result.status.shape, jnp.asarray(self._given_gamma, self.dtype)),
            feedforwards=result.feedforwards[..., :m],
            K_error=None if result.K_error is None else result.K_error[..., :m, :],
            history=history and History(history.K[..., :m, :], history.queries),
        )


@frozen
class _Disturbed(Stepwise):
    """A simulator whose input is (u, w)."""

    _plant: Simulator
    _G: AnyArray
    _gamma: AnyArray

    def __init__(self, plant: Simulator, G: AnyArray, gamma: AnyArray) -> None:
        self._set(n=plant.n, m=plant.m + G.shape[1], max_steps=plant.max_steps, _plant=plant, _G=G, _gamma=gamma)

    def _open(self, episode: PyTree, attempt: int) -> Plant:
        plant, m = self._plant._open(episode, attempt), self._plant.m

        def step(state: list[Array], inputs: Array, time: Array) -> tuple[list[Array], Array]:
            u, w = inputs[:m], inputs[m:]
            (after,), cost = plant.step(state, u, time)
            push = matmul(jnp.asarray(self._G), w).reshape(after.shape).astype(after.dtype)
            return [after + push], cost - self._gamma**2 * dot(w, w)

        return plant._replace(step=step)


def _state_size(problem: LQR | Simulator) -> int:
    if isinstance(problem, LQR):
        return problem.n
    leaves = jax.eval_shape(lambda key: problem._x0(key), example_key())
    if len(leaves) != 1 or leaves[0].ndim > 1:
        shapes = ", ".join(str(leaf.shape) for leaf in leaves)
        raise ValueError(f"The simulator's state must be one vector, for Gw to be added to it, but it holds {shapes}.")
    return leaves[0].size


def _disturbance_matrix(G: Numbers, n: int) -> AnyArray:
    """(n, d)."""
    matrix = checks.real_array("G", G)
    if matrix.ndim == 0:
        return matrix * np.eye(n, dtype=matrix.dtype)
    if matrix.ndim == 1 and n in (1, len(matrix)):
        return matrix.reshape(n, -1)
    if matrix.ndim != 2 or len(matrix) != n:
        hint = " Is it transposed? Each disturbance is a column." if matrix.shape[1:] == (n,) else ""
        raise ValueError(f"G has shape {matrix.shape}, but there are {n} states, so it must have shape ({n}, d).{hint}")
    return matrix
