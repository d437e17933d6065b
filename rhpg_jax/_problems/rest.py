"""Whether recorded episodes come to rest.

The test follows the gaps between episodes. In a stable loop they close, wherever its equilibrium is. A linear loop
gap' = gap @ M is fitted to them, so that a slow loop need not be followed to its end.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from rhpg_jax._numerics.factorizations import eigh, one_at_a_time
from rhpg_jax._numerics.linalg import all_finite, growth_rate, matmul
from rhpg_jax._problems import tuning


def comes_to_rest(states: Array, noisy: bool, steps: ArrayLike | None = None) -> tuple[Array, Array]:
    """Whether the loop that made these `states` (episodes, T, n) is stable, however slow; and its `growth_rate`.

    Only the first `steps` of each episode count, if that is given.
    """
    if states.shape[1] < 2:
        return jnp.array(False), jnp.zeros((), states.dtype)
    steps = jnp.asarray(states.shape[1] if steps is None else steps, jnp.int32)
    played = (jnp.arange(states.shape[1], dtype=jnp.int32) < steps)[None, :, None]
    states = jnp.where(played, states, 0)
    gaps = states - states.mean(axis=0, keepdims=True)
    widest = jnp.abs(gaps).max(axis=(0, 1), keepdims=True)
    is_finite, widest = all_finite(widest), jnp.where(widest > 0, widest, 1)
    gaps /= widest
    if noisy and states.shape[1] > 2:  # shorter episodes have no instrument
        shrinks, rate = _shrinks_under_noise(gaps, steps)
        return is_finite & shrinks, rate

    loops = _fit_by_least_squares(gaps, played[:, 1:])
    rates = jax.vmap(growth_rate)(loops)
    rate, margin = rates[0], _margin(rates, tuning.RATE_ERRORS)
    shrinks, grows = jnp.expm1(rate) < -margin, jnp.expm1(rate) > margin
    if noisy:
        return is_finite & shrinks, rate
    tolerance = jnp.clip(tuning.REST_ROUNDINGS * _rounding(states) / widest[0], tuning.AT_REST, tuning.LEAST_CLOSING)

    def is_negligible(gaps: Array) -> Array:
        return (jnp.abs(gaps) <= tolerance).all()

    last_move = (states[:, steps - 1] - states[:, steps - 2]) / widest[0]
    met = is_negligible(gaps[:, steps - 1]) & is_negligible(last_move)
    # A limit cycle shrinks at first too, but then falls behind the forecast.
    forecast = lax.fori_loop(jnp.int32(1), steps, lambda _, gap: matmul(gap, loops[0]), gaps[:, 0])
    on_course = is_negligible(gaps[:, steps - 1] - forecast)
    return is_finite & ((met & ~grows) | (shrinks & on_course)), rate


def _shrinks_under_noise(gaps: Array, steps: Array) -> tuple[Array, Array]:
    """Whether the gaps close beyond doubt; and their rate, by least squares unless the loop is surely slower."""
    span = jnp.maximum(steps // tuning.SPANS, 1)
    over_step, over_span = _fit_with_instruments(gaps, steps, span)
    rates = jax.vmap(growth_rate)(jnp.concatenate([over_step[None], over_span]))
    left, margin = jnp.exp(rates[1]), _margin(rates[1:], tuning.NOISY_RATE_ERRORS)
    surely = jnp.log(jnp.maximum(left - margin, 0)) / span.astype(gaps.dtype)
    return left < 1 - margin, jnp.maximum(rates[0], surely)


def steps_before_jump(states: Array, steps: Array) -> Array:
    """How many of the first `steps` `states` (episodes, T, n) come before the episodes all jump at once, if they do."""
    recent = tuning.STEPS_BEFORE_JUMP
    if states.shape[1] < recent + 2:
        return steps
    played = (jnp.arange(states.shape[1], dtype=jnp.int32) < steps)[None, :, None]
    distances = jnp.where(played, jnp.abs(states - states[:, :1]), 0)
    least_unit = tuning.LEAST_JUMP_UNIT * distances.max(axis=(0, 1)) + jnp.finfo(states.dtype).tiny

    def look(time: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        first_jump, units = found
        window = lax.dynamic_slice_in_dim(states, time - recent - 1, recent + 2, axis=1)
        units = jnp.maximum(units, jnp.abs(window - states[:, :1]).max(axis=(0, 1)))
        jumps = _ends_in_a_jump((window - states[:, :1]) / units[None, None])
        return jnp.where(jumps, jnp.minimum(first_jump, time), first_jump), units

    return lax.fori_loop(jnp.int32(recent + 1), steps, look, (steps, least_unit))[0]


def _ends_in_a_jump(window: Array) -> Array:
    """For the last few states (episodes, steps, n), from x0 and in units of the furthest that any has gone."""
    moves = jnp.abs(jnp.diff(window, axis=1)).max(axis=2)
    move, before, travelled = moves[:, -1], moves[:, :-1].max(axis=1), jnp.abs(window[:, -2]).max(axis=1)
    sudden = (move > tuning.JUMP_RATIO * before).mean(dtype=window.dtype) > 0.5
    return sudden & (move.mean() > tuning.JUMP_SIZE) & (travelled.mean() > tuning.UNDER_WAY * before.mean())


def _rounding(states: Array) -> Array:
    """(1, n) the spacing of the numbers near each state: float32's, if the plant has passed them through that."""
    is_float32 = (states.astype(jnp.float32).astype(states.dtype) == states).all(axis=(0, 1))
    eps = jnp.where(is_float32, float(jnp.finfo(jnp.float32).eps), float(jnp.finfo(states.dtype).eps))
    return (eps * jnp.abs(states).max(axis=(0, 1)))[None]


def _margin(rates: Array, errors: float) -> Array:
    """How far the spectral radius of the first loop may be off, by the scatter of the others' growth `rates`."""
    radii = jnp.exp(rates)
    standard_error = jnp.sqrt(((radii[1:] - radii[0]) ** 2).mean())
    return errors * standard_error + tuning.RATE_ROUNDINGS * jnp.finfo(rates.dtype).eps


def _fit_by_least_squares(gaps: Array, moved: Array) -> Array:
    """(1 + refits, n, n) the M that best explains gap' = gap @ M, then others that are a standard error off."""
    n, dtype = gaps.shape[2], gaps.dtype
    before, moves = (_rows(part, moved) for part in (gaps[:, :-1], jnp.diff(gaps, axis=1)))
    faint = _faint_rows(n, dtype)
    triangle = _triangle(jnp.block([[before, moves], [faint, -faint], [jnp.zeros((n, 2 * n), dtype)]]))
    scatter = triangle[n:, n:] / jnp.sqrt(jnp.maximum((len(gaps) - 1) * moved.sum(dtype=dtype) - n, 1))
    signs = _random_signs((n, n), dtype)
    inverse = _inverse(triangle[:n, :n])
    return jax.vmap(lambda sign: np.eye(n, dtype=dtype) + inverse @ (triangle[:n, n:] + sign @ scatter))(signs)


def _fit_with_instruments(gaps: Array, steps: Array, span: Array) -> tuple[Array, Array]:
    """The first stage's M (n, n) of one step; and (1 + refits, n, n) those of `span` steps, by instrumental variables.

    Sensor noise makes least squares take any loop for a faster one. The gap of one step before shares none of it, and
    so is the instrument (Hall, 1989). Lasting disturbances do bias that fit, but they die out over the span.
    The errors come from the scatter between stretches of the episodes, so they hold for noise of any colour.
    """
    (episodes, length, n), dtype = gaps.shape, gaps.dtype
    valid = (jnp.arange(1, length, dtype=jnp.int32) + span < steps)[None, :, None]
    earlier, present = _rows(gaps[:, :-1], valid), _rows(gaps[:, 1:], valid)
    moves = _rows(jnp.roll(gaps, -span, axis=1)[:, 1:], valid) - present
    rows = (episodes - 1) * valid.sum(dtype=dtype)
    first_stage, to_canonical, instruments = _canonical_instruments(present, earlier, rows)
    canonical = matmul(present, to_canonical)
    slopes = matmul(instruments.T, moves) - matmul(_faint_rows(n, dtype) ** 2, to_canonical).T
    residuals = moves - matmul(canonical, slopes)
    # The scatter misses what the episodes share through their mean, and neighbouring stretches through the span.
    overlap = tuning.STRETCHES / (tuning.SPANS - 1) / 3
    residuals /= math.sqrt((1 - 1 / episodes) * (1 - overlap))
    stretch = jnp.arange(length - 1, dtype=jnp.int32) * tuning.STRETCHES // jnp.maximum(steps - span - 1, 1)

    def refit(signs: Array) -> Array:
        """The wild bootstrap: the residuals of each stretch of each episode take a random sign."""
        flipped = residuals * signs[:, jnp.minimum(stretch, tuning.STRETCHES - 1)].reshape(-1, 1)
        return np.eye(n, dtype=dtype) + matmul(to_canonical, slopes + matmul(instruments.T, flipped))

    return first_stage, lax.map(refit, _random_signs((episodes, tuning.STRETCHES), dtype))


def _canonical_instruments(present: Array, earlier: Array, rows: Array) -> tuple[Array, Array, Array]:
    """The fit of `present` on `earlier`, and a T (n, n) and instruments Z (rows, n) with Z' @ present @ T = I.

    T and Z come from the canonical correlations of the two. A direction that the past hardly predicts is no slow mode
    and has no instrument, so it serves as its own.
    """
    n, k, dtype = present.shape[1], earlier.shape[1], present.dtype
    triangle = _triangle(jnp.vstack([jnp.hstack([earlier, present]), _faint_rows(k + n, dtype)]))
    whitening = _inverse(_triangle(triangle[:, k:]))
    explained = matmul(triangle[:k, k:], whitening)
    shares, directions = eigh(matmul(explained.T, explained))
    to_canonical = matmul(whitening, directions)
    first_stage = matmul(_inverse(triangle[:k, :k]), triangle[:k, k:])
    predicted = matmul(earlier, matmul(first_stage, to_canonical))
    strong = rows * shares > (tuning.INSTRUMENT_STRENGTH + tuning.FIRST_STAGE_F * k) * (1 - shares)
    return first_stage, to_canonical, jnp.where(strong[None], predicted / shares[None], matmul(present, to_canonical))


def _random_signs(shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """(1 + refits, *shape) zeros for the fit itself, and then signs for each refit."""
    signs = np.random.default_rng(0).choice([-1, 1], (1 + tuning.REFITS, *shape)).astype(dtype)
    signs[0] = 0
    return signs


def _faint_rows(n: int, dtype: np.dtype) -> Array:
    """Extra rows for a fit, which say that a direction in which the episodes never differ dies at once."""
    return tuning.FAINT_ROW * float(jnp.finfo(dtype).eps) ** 0.5 * jnp.eye(n, dtype=dtype)


def _rows(values: Array, valid: Array) -> Array:
    return jnp.where(valid, values, 0).reshape(-1, values.shape[2])


@one_at_a_time
def _triangle(table: Array) -> Array:
    return jnp.linalg.qr(table, mode="r")


@one_at_a_time
def _inverse(triangle: Array) -> Array:
    return solve_triangular(triangle, jnp.eye(len(triangle), dtype=triangle.dtype))
