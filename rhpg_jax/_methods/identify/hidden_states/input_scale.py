"""Before the first round: how large the inputs should be, and where the outputs lie."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._core.types import AnyArray
from rhpg_jax._methods.identify.hidden_states.plan import HiddenStatesPlan
from rhpg_jax._methods.identify.hidden_states.tuning import TUNING
from rhpg_jax._protocols.method import Stage
from rhpg_jax._protocols.oracle import SIDE_QUERIES, Compensator, Recording


class Scales(NamedTuple):
    sigma: Array  # (m,) the standard deviation of the random inputs
    centre: Array  # (p,) the mean of the first few outputs
    spread: Array  # (p,) their standard deviation
    tries: Array
    settled: Array  # whether another try would not help
    broken: Array  # whether the plant returned NaN
    episodes: Array
    steps: Array


def measure_scales(stage: Stage[HiddenStatesPlan], open_loop: Compensator, given: AnyArray | None) -> Scales:
    """Rescale each input until a pulse of it costs about what the starts do. A `given` sigma is kept."""
    problem = stage.problem
    m, dtype = problem.m, problem.dtype
    # Each start is played without input, and with a pulse up and a pulse down of each input.
    pulses = np.vstack([np.zeros((1, m)), np.eye(m), -np.eye(m)]).astype(dtype)

    def play(start: Array, pulse: Array) -> Recording:
        assert stage.oracle.record is not None
        episode = stage.oracle.draw(stage.stream.at(start).channel(SIDE_QUERIES))
        return stage.oracle.record(episode, open_loop, jnp.pad(pulse[None], ((0, TUNING.pulse_steps - 1), (0, 0))))

    def attempt(last: Scales) -> Scales:
        starts = last.tries * TUNING.pulse_starts + jnp.arange(TUNING.pulse_starts, dtype=jnp.int32)
        played = jax.vmap(jax.vmap(play, (None, 0)), (0, None))(starts, pulses * last.sigma[None])
        change, settled = sigma_change(played, last.sigma) if given is None else (jnp.ones(m, dtype), jnp.array(True))
        outputs = played.states[:, :, :-1]
        time = np.indices(outputs.shape, np.int32)[2]
        shown = played.steps[:, :, None, None] > time
        broken = (jnp.isnan(played.total) | (played.steps == 0)).any()
        return Scales(
            last.sigma * change,
            centre=outputs.mean(axis=(0, 1, 2), where=shown),
            spread=outputs.std(axis=(0, 1, 2), where=shown),
            tries=last.tries + 1,
            settled=settled | broken,
            broken=broken,
            episodes=last.episodes + played.steps.size,
            steps=last.steps + played.steps.sum(dtype=jnp.int32),
        )

    first = TUNING.first_linear_sigma if problem.linear else TUNING.first_sigma
    sigma, zeros = jnp.full(m, first if given is None else given, dtype), jnp.zeros(problem.n, dtype)
    none, no = jnp.int32(0), jnp.array(False)
    start = Scales(sigma, zeros, zeros, none, no, no, none, none)
    return stage.while_loop(lambda last: ~last.settled & (last.tries < TUNING.pulse_tries), attempt, start)


def sigma_change(played: Recording, sigma: Array) -> tuple[Array, Array]:
    """The factor (m,) on sigma, from episodes (starts, 1 + 2m), and whether it is near enough to 1."""
    m = len(sigma)
    totals = jnp.where(played.ended_early, jnp.inf, played.total)
    idle, up, down = totals[:, :1], totals[:, 1 : m + 1], totals[:, m + 1 :]
    whole = jnp.isfinite(idle)
    level = jnp.where(whole, idle, 0).std(where=whole) / (TUNING.pulse_steps * m)
    prices = jnp.where(whole, (up + down) / 2 - idle, 0)  # the mean of up and down is free of any linear term
    price = jnp.abs(prices.sum(axis=0)) / whole.sum(dtype=sigma.dtype)
    change = jnp.clip(jnp.sqrt(level / price), 1 / TUNING.pulse_change, TUNING.pulse_change)
    change = jnp.where(level > 0, change, 1)  # starts that all cost the same give no scale

    applied = jnp.abs(played.inputs[0, 1:, 0]).reshape(2, m, m).min(axis=0).diagonal()
    clipped = (applied < 0.999 * sigma) & (applied > 0)
    change = jnp.where(clipped, TUNING.clipped_share * applied / sigma, change)
    near = (change < TUNING.sigma_change) & (change > 1 / TUNING.sigma_change)
    return change, (near | clipped).all()
