import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rhpg_jax as rhpg
from tests.helpers import KEY, errors, matrices, optimal_gain, random_plant, rms_error, scaled_paper_plant

A, B, Q, R, _ = random_plant(1, cross=False)
GAIN, COVARIANCE = np.random.default_rng(0).normal(size=(2, 3)), np.diag([1.0, 2.0, 0.5])


def true_gradient():
    """The paper's formula, which must itself agree with autodiff."""

    def cost(K):
        return jnp.trace((Q + K.T @ R @ K + (A - B @ K).T @ Q @ (A - B @ K)) @ COVARIANCE)

    formula = 2 * ((R + B.T @ Q @ B) @ GAIN - B.T @ Q @ A) @ COVARIANCE
    np.testing.assert_allclose(jax.grad(cost)(GAIN), formula, rtol=1e-10)
    return formula


def sum_of_gradients():
    """An optimizer that holds the gain still, and at its 20th step adds the sum of the last 10 estimates."""

    def update(gradient, state, params=None):
        step, total = state
        total += jnp.where(step >= 10, gradient, 0)
        return jnp.where(step == 19, total, 0), (step + 1, total)

    return optax.GradientTransformation(lambda gain: (jnp.int32(0), jnp.zeros_like(gain)), update)


@pytest.mark.float64
@pytest.mark.parametrize(
    ("method", "options"),
    [
        (rhpg.OnePoint, {}),
        pytest.param(rhpg.OnePoint, {"baseline": True, "batch": 2}, marks=pytest.mark.slow),
        (rhpg.TwoPoint, {}),
    ],
)
def test_estimates_are_unbiased(method, options):
    chosen = method(20, 1.5, sum_of_gradients(), initial_gain=GAIN, **options)
    result = rhpg.solve(rhpg.LQR(A, B, Q, R, covariance=COVARIANCE), chosen, KEY, horizon=1, runs=20_000, block=4)
    estimates, expected = (np.asarray(result.K) - GAIN) / 10, true_gradient()
    standard_error = estimates.std(axis=0) / np.sqrt(len(estimates))
    assert (np.abs(estimates.mean(axis=0) - expected) < 4 * standard_error).all()
    assert np.linalg.norm(standard_error) < 0.03 * np.linalg.norm(expected)


@pytest.mark.float64
def test_solver_follows_algorithm_1_fed_the_same_noise():
    class Recorded(rhpg.OnePoint):
        def estimate(self, query, gain, noise, sigma):
            def recording(gain, offset):
                x0, cost = query(gain, offset)
                jax.debug.callback(lambda x, eta: drawn.append((np.array(x), np.array(eta))), x0, noise, ordered=True)
                return x0, cost

            return super().estimate(recording, gain, noise, sigma)

    drawn, problem, sigma, steps, horizon = [], rhpg.load_plant("two-state"), 0.7, [150, 40, 9], 3
    optimizer = optax.sgd(lambda i: 0.02 / (i + 500.0))
    rhpg.solve(problem, Recorded(steps, sigma, optimizer), KEY, horizon=horizon, block=1).K.block_until_ready()
    jax.effects_barrier()

    A, B, Q, R, _ = matrices(problem)
    learnt, noise = [], iter(drawn)
    for h in reversed(range(horizon)):
        K = np.zeros((2, 2))
        for i in range(steps[h]):
            x0, eta = next(noise)
            u = -K @ x0 + sigma * eta
            cost, x = x0 @ Q @ x0 + u @ R @ u, A @ x0 + B @ u
            for frozen in learnt:
                u = -frozen @ x
                cost, x = cost + x @ Q @ x + u @ R @ u, A @ x + B @ u
            cost += x @ problem.terminal @ x
            K = K - np.float32(0.02) / (i + 500) * (-cost / sigma * np.outer(eta, x0))
        learnt.insert(0, K)

    result = rhpg.solve(problem, rhpg.OnePoint(steps, sigma, optimizer), KEY, horizon=horizon)
    np.testing.assert_allclose(result.gains, learnt, rtol=1e-5)  # optax's schedule is float32
    assert result.queries == sum(steps) == len(drawn)


@pytest.mark.parametrize("scale", [1, 1e4, 1e-4])
@pytest.mark.parametrize(("name", "reference_variance"), [("scalar", 58), ("two-state", 140)])
def test_defaults_come_within_3x_of_the_reference_error(name, reference_variance, scale):
    problem = scaled_paper_plant(name, scale)
    result = rhpg.solve(problem, rhpg.OnePoint(10_000), KEY, horizon=6, runs=64)
    assert result.ok.all()
    assert rms_error(result, problem) < 3 * np.sqrt(reference_variance / 10_000)
    assert (
        (result.queries > 60_000) & (result.queries < 60_600)
    ).all()  # queries that measure scales count, and are few


@pytest.mark.parametrize(("name", "reference_variance"), [("scalar", 58), ("two-state", 140)])
@pytest.mark.slow
def test_baseline_reaches_a_hundredth_with_100x_fewer_queries(name, reference_variance):
    problem, plain_steps = rhpg.load_plant(name), reference_variance * 10_000
    result = rhpg.solve(problem, rhpg.OnePoint(plain_steps // 110, baseline=True), KEY, horizon=6, runs=64)
    assert rms_error(result, problem) < 1e-2
    assert result.queries.max() < 6 * plain_steps / 100


@pytest.mark.slow
def test_two_point_default_converges_geometrically():
    problem = rhpg.load_plant("two-state")
    assert rms_error(rhpg.solve(problem, rhpg.TwoPoint(2500), KEY, horizon=10, runs=16), problem) < 1e-4


@pytest.mark.parametrize("method", [rhpg.OnePoint, rhpg.TwoPoint])
@pytest.mark.slow
def test_error_under_noise_falls_with_the_steps(method):
    problem = rhpg.load_plant("scalar", process_noise=0.1, cost_noise=20)
    few, many = (rms_error(rhpg.solve(problem, method(s), KEY, horizon=5, runs=64), problem) for s in (2000, 32_000))
    assert 2.5 < few / many < 7


def test_a_pair_is_two_queries_and_minibatches_count():
    method = rhpg.TwoPoint(300, 0.1, optax.adam(optax.cosine_decay_schedule(0.3, 300)), batch=3, warm_start=True)
    problem = rhpg.load_plant("scalar")
    result = rhpg.solve(problem, method, KEY, horizon=4, history=3)
    assert result.queries == 4 * 300 * 3 * 2
    assert errors(result.K, optimal_gain(problem)) < 0.01


@pytest.mark.parametrize("warm_start", [False, True])
def test_where_stages_start(warm_start):
    add_one = optax.stateless(lambda gradient, _: jnp.ones_like(gradient))
    method = rhpg.OnePoint(2, 1.0, add_one, initial_gain=10, warm_start=warm_start)
    gains = rhpg.solve(rhpg.load_plant("scalar"), method, KEY, horizon=3).gains
    assert gains.ravel().tolist() == ([16, 14, 12] if warm_start else [12, 12, 12])


def test_float32_keeps_steps_far_below_its_resolution():
    """Past 2^24 steps, each a thousandth of the gain's last place."""
    creep = optax.stateless(lambda gradient, _: jnp.full_like(gradient, 2.0**-30))
    method = rhpg.OnePoint(2**24 + 3, 1.0, creep, initial_gain=14.5)
    result = rhpg.solve(rhpg.load_plant("scalar"), method, KEY, horizon=1)
    assert result.K[0, 0] == pytest.approx(14.5 + 2**-6, abs=2e-6)
    assert result.queries == 2**24 + 3


@pytest.mark.slow
def test_float32_still_converges_at_1e8_steps():
    problem = rhpg.load_plant("scalar", terminal=221.4271)
    result = rhpg.solve(problem, rhpg.OnePoint(10**8), KEY, horizon=1, runs=8, devices=jax.devices()[:1])
    assert rms_error(result, problem) < 2 * np.sqrt(58 / 1e8)


@pytest.mark.slow
def test_query_count_passes_two_to_the_32():
    class Wasteful(rhpg.OnePoint):
        def estimate(self, query, gain, noise, sigma):
            for _ in range(63):
                query(gain)  # counted, though the compiler drops it
            return super().estimate(query, gain, noise, sigma)

    method = Wasteful(2**16 + 1, 1.0, optax.sgd(1e-5), batch=2**10)
    assert rhpg.solve(rhpg.load_plant("scalar"), method, KEY, horizon=1).queries == 2**32 + 2**16


@pytest.mark.slow
def test_defaults_on_a_plant_too_large_for_a_full_fit():
    rng = np.random.default_rng(0)
    problem = rhpg.LQR(rng.normal(size=(24, 24)) / 8, rng.normal(size=(24, 2)), 1, 1)
    result = rhpg.solve(problem, rhpg.OnePoint(400_000, baseline=True), KEY, horizon=5)
    assert errors(result.K, optimal_gain(problem)) < 0.05 * np.linalg.norm(optimal_gain(problem))
