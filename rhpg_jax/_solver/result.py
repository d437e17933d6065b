"""What `solve` returns."""

from typing import Any, NamedTuple

from jax import Array

from rhpg_jax._core.counter import Counter
from rhpg_jax._core.pytree import Pytree
from rhpg_jax._core.status import HasStatus


class History(NamedTuple):
    """Snapshots of a run in the order they were taken, the same number for each stage.

    Attributes:
        K: (snapshots, m, n) the gain being learnt.
        queries: (snapshots,) the queries made so far, as floats.
    """

    K: Array
    queries: Array


class Result(Pytree, HasStatus):
    """The outcome of `solve`. With `runs=`, every array has one more leading axis, over the runs.

    Attributes:
        gains: (stages, m, n) every stage's gain in order of time, so that `gains[0]` is `K`.
        repeats: (stages,) for how many steps each gain is held; 0 for a stage that was not needed or reached.
        status: a `Status` code.
        simulated_steps: the summed length of all rollouts, as a float. A closed form stands in for as many.
        K_error: (m, n) the standard error of each entry of `K`, from `LeastSquares`; otherwise None.
        history: a `History` if one was asked for; otherwise None.
    """

    def __init__(
        self,
        gains: Array,
        repeats: Array,
        status: Array,
        queries: Counter,
        simulated_steps: Array,
        K_error: Array | None,
        history: History | None,
    ) -> None:
        self.gains = gains
        self.repeats = repeats
        self.status = status
        self._queries = queries
        self.simulated_steps = simulated_steps
        self.K_error = K_error
        self.history = history

    @property
    def K(self) -> Array:
        """(m, n) the learnt gain, for u = -Kx."""
        return self.gains[..., 0, :, :]

    @property
    def queries(self) -> Any:
        """Cost queries, with every pilot and probe: an exact int64, or a float inside `jit` and `vmap`."""
        return self._queries.total()

    @property
    def horizon(self) -> Array:
        """The steps that the gains cover, as a float: `horizon=` if it was given, and often far more if not."""
        return self.repeats.sum(axis=-1)

    def __repr__(self) -> str:
        return f"Result(K={self.K!r}, status={self.status!r}, queries={self.queries!r})"
