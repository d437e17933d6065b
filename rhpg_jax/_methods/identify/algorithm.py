"""Certainty equivalence: fit the plant and its cost to recorded steps, and solve the Riccati equation."""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._core import checks
from rhpg_jax._core.pytree import frozen, is_traced, select
from rhpg_jax._methods.common.settings import (
    check_gain_fits,
    check_no_horizon,
    check_sigma_fits,
    checked_sigma,
    first_gain,
    settings_status,
)
from rhpg_jax._methods.identify.certainty_equivalence import certainty_equivalent, exploration, judge
from rhpg_jax._methods.identify.transitions import Transitions, cost_terms
from rhpg_jax._numerics.linalg import matmul
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.method import Conclusion, Method, Plan, Report, Stage, Start
from rhpg_jax._protocols.oracle import PERTURBATIONS
from rhpg_jax._status import Status, first_fault

_MAX_SIZE = 100  # n + m: the fit of the cost takes time of order (n + m)^6
# An episode ends once a state is this many times its first scatter. A linear plant may go further.
_GROWTH, _LINEAR_GROWTH = 5.0, 100.0
_CHECK_SHARE = 5  # the stability check of a simulator gets one step in this many


class _State(NamedTuple):
    """Between two rounds."""

    data: Transitions
    gain: Array  # (m, n) the newest that a fit gave
    sigma: Array  # (m,)
    centre: Array  # (n,) the first x0, or 0 without an affine problem
    scatter: Array  # (n,) of the states until a gain was found; infinite before the first round
    reach: Array  # (n,)
    found: Array  # whether a fit has given a gain
    length: Array  # episodes take this many steps, or one more
    error: Array  # (m, n)
    spent: Array  # steps
    episodes: Array
    used: Array  # steps that were fit to use
    broken: Array  # whether an episode gave nothing but NaN


@frozen
class Identify(Method):
    """Certainty equivalence, as analysed by Mania, Tu and Recht (2019). It sees states and each step's cost.

        x' = Ax + Bu + c  and  cost = (x, u, 1)' W (x, u, 1)  by least squares;  K from their Riccati equation

    It plays short episodes under its newest gain, and fits again each time that its data have tripled. It needs no
    stabilising start, and is never shown the model.

    Args:
        steps: the most simulated steps, with those of the stability check. By default d + n + m + 1, with d the
            number of the cost's unknowns, times 3 for an `LQR`, 30 for a simulator, and 1,000 under noise.
        sigma: the scale of the random inputs, a number or (m,). By default they cost as much as the states do.
        fixed_gain: (m, n) to play under, rather than the newest gain: one known to be safe, or zeros for a stable
            plant, whose larger states then give a better fit.
        rollout: the most steps of an episode; by default 3 to 32. Raise it if x0 hardly varies, or a start is costly.
        tolerance: the relative error that a run with status OK may have. By default 1e-6 for an `LQR` (1e-4 in
            float32), 0.01 for a simulator, and 0.05 under noise.
        order: "auto" or the number of states, for a plant whose observations are not its whole state. It then fits
            the hidden states too, and `result.controller` is the LQG controller.

    >>> import jax, rhpg_jax as rhpg
    >>> result = rhpg.solve(rhpg.LQR(5, 0.33, 1, 1), rhpg.Identify(steps=18), jax.random.key(0))
    >>> print(f"{result.K[0, 0]:.3f} from {result.simulated_steps:.0f} steps")
    14.548 from 18 steps
    """

    steps: Any
    sigma: Any
    fixed_gain: Any
    rollout: int | None
    tolerance: Any
    order: int | Literal["auto"] | None
    _static = ("rollout", "order")
    sees = "states"

    def __init__(
        self,
        steps: Any = None,
        sigma: Any = None,
        *,
        fixed_gain: Any = None,
        rollout: int | None = None,
        tolerance: Any = None,
        order: int | Literal["auto"] | None = None,
    ) -> None:
        self._set(
            steps=None if steps is None else checks.counts("steps", steps),
            sigma=checked_sigma(sigma),
            fixed_gain=None if fixed_gain is None else checks.real_array("fixed_gain", fixed_gain),
            rollout=None if rollout is None else checks.static_count("rollout", rollout),
            tolerance=None if tolerance is None else checks.positive("tolerance", tolerance),
            order=_checked_order(order),
        )

    def _step(self, state: _State, stage: Stage) -> tuple[_State, Report]:
        """One round: play until the data have tripled, and fit."""
        problem, before = stage.problem, state
        budget = self._budget(problem) - problem.check_episodes * self._check_steps(problem)
        goal = jnp.maximum(3 * jnp.minimum(state.spent, budget // 3), _unknowns(problem) * (1 if problem.exact else 3))
        goal = jnp.where(goal > budget // 2, budget, goal)

        def unfinished(state: _State) -> Array:
            return (goal - state.spent >= _shortest(problem)) & ~state.broken

        gain = state.gain if self.fixed_gain is None else first_gain(self.fixed_gain, problem)
        state = stage.while_loop(unfinished, lambda state: _play(state, stage, gain, goal, self.rollout), state)
        state, verdict = self._refit(state, before, problem)
        status = first_fault((state.broken, Status.NON_FINITE_COST), (goal == budget, verdict))
        progress = jnp.where(goal == budget, 1, goal.astype(problem.dtype) / budget.astype(problem.dtype))
        steps = (state.spent - before.spent).astype(problem.dtype)
        return state, Report(state.gain, state.episodes - before.episodes, status, progress, steps)

    def _refit(self, state: _State, before: _State, problem: Description) -> tuple[_State, Array]:
        """The newest gain, the way to play the next round, and the status if there is none."""
        n = len(state.centre)
        dynamics, costs = state.data.fits(problem)
        mean, units = state.data.moments(problem)
        fitted = certainty_equivalent(problem, dynamics, costs, units)
        determined = dynamics.determined & costs.determined
        solved = determined & (fitted.status == 0)
        gain = fitted.gain.at[:, -1].add(-matmul(fitted.gain[:, :n], state.centre)) if problem.affine else fitted.gain
        error, verdict = judge(problem, fitted, units, dynamics.rows, self.tolerance)
        verdict = first_fault(
            (((verdict != 0) | ~determined) & (2 * state.used < state.spent), Status.ENDED_EARLY),
            (~dynamics.determined & (dynamics.rows > 2 * (problem.n + problem.m)), Status.DEGENERATE_X0),
            (~determined, Status.INACCURATE),
            (True, verdict),
        )

        scatter = jnp.where(state.found, state.scatter, units[:n])
        sigma = exploration(fitted, dynamics.misfit, scatter)
        # A cost that is all rounding, as where Q = 0, says nothing of the scale.
        known = determined & jnp.isfinite(sigma) & (sigma > 10 * jnp.finfo(problem.dtype).eps ** 0.5 * state.sigma)
        sigma = jnp.where(known & (self.sigma is None), jnp.minimum(sigma, 1e4 * state.sigma), state.sigma)
        too_wild = (sigma < state.sigma / 10).any() & ~state.found  # such steps would spoil all later fits
        lasted = 4 * (state.used - before.used) >= 3 * state.length * (state.episodes - before.episodes)
        told_each_cost = costs.rows >= dynamics.rows
        length = jnp.where(lasted & solved & told_each_cost, 4 * state.length, state.length // 2)
        growth = _LINEAR_GROWTH if problem.linear else _GROWTH
        reach = jnp.where(scatter > 0, jnp.abs(state.centre + mean[:n]) + growth * scatter, jnp.inf)
        state = state._replace(
            data=select(too_wild, Transitions.none(problem), state.data),
            gain=jnp.where(solved, gain, state.gain),
            sigma=sigma,
            scatter=scatter,
            reach=jnp.where(state.found, state.reach, reach),
            found=state.found | (solved & ~too_wild),
            length=jnp.clip(length, _shortest(problem), max(_batch(problem, self.rollout)[1] - 1, _shortest(problem))),
            error=jnp.where(solved, error, jnp.inf),
        )
        return state, verdict

    def _begin(self, memory: None, stage: Stage) -> tuple[_State, Report]:
        problem, none, no = stage.problem, jnp.int32(0), jnp.array(False)
        gain, centre = (
            jnp.zeros((problem.m, problem.n), problem.dtype),
            jnp.zeros(problem.n - problem.affine, problem.dtype),
        )
        first_sigma = 1.0 if problem.linear else 0.01  # small, where the plant may be nonlinear
        sigma = jnp.full(problem.m, first_sigma if self.sigma is None else self.sigma, problem.dtype)
        far, length = centre + jnp.inf, jnp.int32(_shortest(problem))
        state = _State(Transitions.none(problem), gain, sigma, centre, far, far, no, length, gain, none, none, none, no)
        return state, Report(gain, none, none, jnp.zeros(()))

    def _finish(self, memory: None, state: _State, stage: Stage) -> tuple[None, Conclusion]:
        return None, Conclusion(last=True, error=state.error)

    def _budget(self, problem: Description) -> Array:
        default = _unknowns(problem) * (
            1000 if problem.noisy else 3 if problem.exact and not problem.check_episodes else 30
        )
        return jnp.asarray(default if self.steps is None else self.steps, jnp.int32)

    def _check_steps(self, problem: Description) -> Array:
        share = self._budget(problem) // (_CHECK_SHARE * max(problem.check_episodes, 1))
        return jnp.clip(share, _shortest_check(problem), problem.check_steps)

    def _plan(self, problem: Description, horizon: int | None) -> Plan:
        problem = problem.with_feedforward()
        check_no_horizon(self, horizon, "it solves for the infinite horizon")
        check_sigma_fits(self.sigma, problem)
        check_gain_fits(self.fixed_gain, problem, "fixed_gain")
        if problem.n - problem.affine + problem.m > _MAX_SIZE:
            raise ValueError(f"Identify handles n + m up to {_MAX_SIZE}: use TwoPoint or OnePoint for this plant.")
        if _batch(problem, self.rollout)[1] < _shortest(problem):
            raise ValueError(
                "Identify needs episodes of at least 2 steps here: the policy is not shown the last state."
            )
        fewest = _unknowns(problem) + problem.check_episodes * _shortest_check(problem)
        if self.steps is not None and not is_traced(self.steps) and self.steps < fewest:
            raise ValueError(f"steps is {self.steps}, but Identify needs at least {fewest:,} on this problem.")
        episodes, steps = _batch(problem, self.rollout)
        return Plan(
            problem=problem,
            open_horizon=True,
            max_stages=1,
            gives_error=True,
            has_budget=True,
            numbers_per_run=4 * _unknowns(problem) * (episodes * steps + _unknowns(problem) + problem.m * problem.n),
        )

    def _expected_queries(self, plan: Plan, horizon: int | None) -> int:
        return _unknowns(plan.problem) + 2 * int(self._budget(plan.problem)) // _batch(plan.problem, self.rollout)[1]

    def _init(self, plan: Plan) -> Start[None]:
        status = settings_status(self.steps, self.sigma, self.tolerance)
        return Start(None, status, check_steps=self._check_steps(plan.problem))


def _checked_order(order: object) -> int | Literal["auto"] | None:
    if isinstance(order, str):
        if order != "auto":
            raise ValueError(f'order must be "auto" or a positive whole number, but it is {order!r:.60}.')
        return "auto"
    return None if order is None else checks.static_count("order", order)


def _play(state: _State, stage: Stage, gain: Array, goal: Array, rollout: int | None) -> _State:
    """One batch of episodes, which together take the steps spent no further than `goal`."""
    problem, oracle, (count, longest) = stage.problem, stage.oracle, _batch(stage.problem, rollout)
    numbers = state.episodes + jnp.arange(count, dtype=jnp.int32)
    lengths = jnp.minimum(state.length + numbers % 2, longest)  # two lengths tell a terminal cost from the others
    lengths = jnp.clip(goal - state.spent - (jnp.cumsum(lengths) - lengths), 0, lengths)

    def episode(number: Array, length: Array) -> Any:
        assert oracle.record is not None
        noise = stage.stream.at(number)
        offsets = state.sigma[None] * noise.channel(PERTURBATIONS).uniform((longest, problem.m), problem.dtype)
        return oracle.record(oracle.draw(noise), gain, offsets, length, state.reach)

    played = stage.loops.map(episode, numbers, lengths)
    centre = jnp.where((state.episodes == 0) & problem.affine, played.states[0, 0], state.centre)
    time = jnp.arange(longest, dtype=jnp.int32)[None]
    strayed = (time > 0) & (jnp.abs(played.states[:, :-1]) > state.reach[None, None]).any(axis=2)
    # The step that ended an episode may have been clipped or fined.
    usable = time < (played.steps - played.ended_early.astype(jnp.int32))[:, None]
    usable &= jnp.cumsum(strayed.astype(jnp.int32), axis=1) == 0
    inputs = jnp.sqrt(state.sigma**2 + matmul(gain[:, : len(centre)] ** 2, state.scatter**2))
    units = jnp.concatenate([state.scatter, inputs])
    return state._replace(
        data=state.data.add(problem, played, usable, centre, jnp.where(units > 0, units, jnp.inf)),
        centre=centre,
        spent=state.spent + played.steps.sum(dtype=jnp.int32),
        episodes=state.episodes + (lengths > 0).sum(dtype=jnp.int32),
        used=state.used + usable.sum(dtype=jnp.int32),
        broken=((lengths > 0) & ((played.steps == 0) | jnp.isnan(played.total))).any(),
    )


def _unknowns(problem: Description) -> int:
    """Of the cost and of one row of the dynamics, and one to spare."""
    return cost_terms(problem) + problem.n + problem.m + 1


def _shortest(problem: Description) -> int:
    """Plain Python may not tell the state after an episode's last step."""
    return 2 if problem.on_host else 1


def _shortest_check(problem: Description) -> int:
    return min(4 + problem.n // 2, problem.max_steps)


def _batch(problem: Description, rollout: int | None) -> tuple[int, int]:
    """The episodes that are played at once, and the most steps of one.

    Exact steps tell the most when they start afresh, and others need time for the inputs to reach every state. In
    plain Python a start may be costly, and only one episode is played at once, so that none is in vain.
    """
    default = 32 if problem.on_host else 3 if problem.exact else max(8, min(2 * problem.n, 32))
    steps = min(rollout or default, problem.max_steps)
    return 1 if problem.on_host else max(8, max(2 * cost_terms(problem), 0 if problem.exact else 256) // steps), steps
