"""After each round, on the host: fit the plant, and decide how the next round is played.

explore    episodes are cut short     the rounds grow slowly; a failed fit widens the range
improve    episodes last              the rounds grow fast, and the episodes with them
validate   the rest of the budget     the controller stays as it is, and `status_rules` judges it
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rhpg_jax._core.blas import one_blas_thread
from rhpg_jax._lti.lqg import Integral
from rhpg_jax._methods.identify.hidden_states import status_rules
from rhpg_jax._methods.identify.hidden_states.cost import tells_only_totals
from rhpg_jax._methods.identify.hidden_states.design import Fitted, design_lqg, fit_plant
from rhpg_jax._methods.identify.hidden_states.episodes import Episode, Record, Round, has_failed, read_episodes
from rhpg_jax._methods.identify.hidden_states.input_scale import Scales
from rhpg_jax._methods.identify.hidden_states.loop import Loop, close_loop, largest_outputs, mean_cost
from rhpg_jax._methods.identify.hidden_states.padding import padded_design
from rhpg_jax._methods.identify.hidden_states.plan import HiddenStatesPlan
from rhpg_jax._methods.identify.hidden_states.tuning import TUNING
from rhpg_jax._protocols.method import LQGDesign
from rhpg_jax._protocols.problem import Tracking
from rhpg_jax._status import Status


class Goals(NamedTuple):
    """The settings that may be traced."""

    steps: Array
    tolerance: Array
    tracking: Tracking


class Decision(NamedTuple):
    round: Round  # the next
    design: LQGDesign
    status: ArrayLike


def first_round(plan: HiddenStatesPlan, scales: Scales, budget: Array) -> Round:
    """In open loop. Unlike the rest of this file, it is traced."""
    problem = plan.problem
    share = (TUNING.first_round * budget.astype(problem.dtype)).astype(jnp.int32)
    steps = jnp.maximum(share, TUNING.first_steps_per_signal * (problem.n + problem.m))
    factor = TUNING.first_linear_range if problem.linear else TUNING.first_range
    return Round(
        until=jnp.minimum(scales.steps + steps, budget),
        length=jnp.int32(min(TUNING.first_length, plan.longest)),
        sigma=scales.sigma,
        least_sigma=scales.sigma * (1 if problem.linear else TUNING.nonlinear_sigma),
        centre=scales.centre,
        range=jnp.where(scales.spread > 0, factor * scales.spread, jnp.inf),
        first_row=jnp.int32(0),
        may_stop=jnp.array(False),
        stops=jnp.int32(0),
        validates=jnp.array(False),
    )


@one_blas_thread()
def after_round(plan: HiddenStatesPlan, goals: Goals, record: Record, round: Round, design: LQGDesign) -> Decision:
    """All arrays are NumPy's. `design` is what the round was played under."""
    if record.broken:
        return Decision(round, design, Status.NON_FINITE_COST)
    tracked, setpoint, weight = jax.tree.map(lambda leaf: np.asarray(leaf, float), goals.tracking)
    integral = Integral(tracked, weight, setpoint)
    with np.errstate(all="ignore"):
        if round.validates and not has_failed(record, round):
            status, evidence = status_rules.judge(plan, record, round, design.law, integral, float(goals.tolerance))
            judged = design._replace(stabilizes=evidence.stabilizes, stable_share=evidence.stable_share)
            return Decision(round, judged, status)
        return Decision(*_prepare_next_round(plan, int(goals.steps), record, round, design, integral), Status.OK)


def _prepare_next_round(
    plan: HiddenStatesPlan, budget: int, record: Record, round: Round, design: LQGDesign, integral: Integral
) -> tuple[Round, LQGDesign]:
    lasted = has_lasted(int(record.round_rows), int(record.round_episodes), int(round.length))
    stops = int(round.stops) + bool(has_failed(record, round))
    may_stop = stops < TUNING.retries and record.rows > TUNING.mature_rows
    round = round._replace(may_stop=np.array(may_stop), stops=np.array(stops))
    is_held = lasted and design.gain.any() and round.length >= min(TUNING.first_length, plan.longest)
    if is_held and round.first_row == 0 and not plan.problem.linear:
        # The steps before the plant was first held reach furthest from where it is linear.
        round = round._replace(first_row=record.rows - record.round_rows)
    episodes = read_episodes(record, int(round.first_row), plan.problem.n)
    until, validates = next_end(int(record.steps), budget, lasted)
    longest = plan.longest if validates or not tells_only_totals(episodes) else TUNING.length_with_totals
    usable = int(record.round_rows) / max(int(record.round_episodes), 1)
    length = longest if validates else next_length(int(round.length), usable, lasted, min(longest, plan.longest))
    round = round._replace(until=np.array(until), length=np.array(length), validates=np.array(validates))
    try:
        is_rough = not (plan.problem.linear or round.first_row > 0 or validates)
        fitted = fit_plant(blurred(episodes) if is_rough else episodes, plan.order, plan.max_order)
        optimum = design_lqg(fitted.estimate.model, fitted, integral, plan.problem.noisy)
    except ValueError:  # as are NumPy's errors of linear algebra; more steps, or longer episodes, may do
        return round._replace(range=round.range * (1 if lasted else TUNING.range_growth)), design
    loop = close_loop(fitted.estimate.model, optimum.law)
    if plan.tunes_sigma and is_held:  # until then, what the model takes for noise may be a nonlinearity
        sigma = next_sigma(fitted, loop, round, integral) if plan.problem.noisy else round.least_sigma
        round = round._replace(sigma=sigma)
    round = round._replace(range=next_range(fitted, loop, round))
    return round, padded_design(optimum.model, optimum.regulator, plan.max_order)


def blurred(episodes: list[Episode]) -> list[Episode]:
    """With a little sensor noise, for the first fits of a plant that may be nonlinear.

    While such a plant runs away, x^2 grows like a further mode that no input can hold. Noise hides it from the fit.
    """
    rng, size = np.random.default_rng(0), TUNING.blur * np.vstack([episode.y for episode in episodes]).std(axis=0)
    return [episode._replace(y=episode.y + size * rng.normal(size=episode.y.shape)) for episode in episodes]


def has_lasted(usable_steps: int, episodes: int, length: int) -> bool:
    """The last episode is left out, since the end of the round cuts it short."""
    return usable_steps >= TUNING.lasting_share * length * max(episodes - 1, 1)


def next_end(spent: int, budget: int, lasted: bool) -> tuple[int, bool]:
    """The steps at which the next round ends, and whether it is the validation."""
    learning = int((1 - TUNING.validation) * budget)
    if spent >= learning - 1:
        return budget, True
    until = int(spent * (TUNING.fast_growth if lasted else TUNING.slow_growth))
    return learning if until * TUNING.slow_growth > learning else until, False


def next_length(length: int, usable: float, lasted: bool, longest: int) -> int:
    """Episodes that were cut short after `usable` steps get only twice that: plain Python cannot be stopped."""
    return int(np.clip(4 * length if lasted else 2 * usable, TUNING.shortest_length, longest))


def next_sigma(fitted: Fitted, loop: Loop, round: Round, integral: Integral) -> np.ndarray:
    """The random inputs should cost as much a step as the noise does, unless the initial states call for more."""
    weight, innovations, sigma = fitted.cost.weight, fitted.estimate.innovation_covariance, np.asarray(round.sigma)
    of_noise = mean_cost(loop, weight, integral.weight, innovations, 0 * sigma)
    of_inputs = mean_cost(loop, weight, integral.weight, 0 * innovations, sigma)
    factor = np.nan_to_num(np.sqrt(np.float64(of_noise) / of_inputs), nan=1)
    return np.maximum(sigma * np.clip(factor, 1 / TUNING.sigma_change, TUNING.sigma_change), round.least_sigma)


def next_range(fitted: Fitted, loop: Loop, round: Round) -> np.ndarray:
    """Wide enough for what the model expects of the new controller, whose transients may be large."""
    sigma, centre, current = (np.asarray(array, float) for array in (round.sigma, round.centre, round.range))
    innovations = fitted.estimate.innovation_covariance
    expected = largest_outputs(loop, fitted.starts, innovations, sigma, centre, int(round.length))
    return np.clip(TUNING.expected_range * np.nan_to_num(expected), current, TUNING.range_growth * current)
