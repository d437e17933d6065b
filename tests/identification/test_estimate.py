import numpy as np
import pytest
import scipy.linalg
from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks.hidden_states import measured
from rhpg_jax._core.blas import one_blas_thread
from rhpg_jax._identification.estimate import TooFewSteps, estimate_model, plausible_models, predicted_states
from tests.identification.examples import episodes, lag, pulse_response, response_of

FEEDBACK = np.array([[1.0, 1.7]])


def filter_poles(A, L, C):
    return np.sort(np.abs(np.linalg.eigvals(A - L @ C)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_exact_episodes_of_an_unstable_plant_give_its_order_its_response_and_a_quick_filter(dtype):
    plant = measured("pendulum", delay=2)
    data = episodes(plant, np.random.default_rng(0), 30, 10, noisy=False)
    estimate = estimate_model([((u + 3).astype(dtype), (y - 20).astype(dtype)) for u, y in data])
    model = estimate.model
    assert estimate.order == 4
    np.testing.assert_allclose(response_of(model), pulse_response(*plant[:3]), atol=1e-3)
    assert filter_poles(model.A, model.L, model.C)[-1] < 0.9
    at_rest = np.linalg.solve(np.eye(4) - model.A, model.B @ [3] + model.drift)
    np.testing.assert_allclose(model.C @ at_rest + model.offset, -20, atol=1e-3)


def test_short_episodes_under_feedback_give_the_kalman_filter():
    """The filter's time constant is most of an episode, so a free initial state for each would make it too slow."""
    plant = measured("cart", sensor_noise=0.2)
    A, _, C, G, noise = plant[:5]
    estimate = estimate_model(episodes(plant, np.random.default_rng(0), 600, 25, gain=FEEDBACK), 2)
    predicted = scipy.linalg.solve_discrete_are(A.T, C.T, G @ G.T, noise**2 * np.eye(2))
    covariance, model = predicted + noise**2 * np.eye(2), estimate.model
    gain = A @ predicted @ np.linalg.inv(covariance)
    np.testing.assert_allclose(filter_poles(model.A, model.L, model.C), filter_poles(A, gain, C), atol=0.02)
    np.testing.assert_allclose(estimate.innovation_covariance, covariance, atol=0.002)
    np.testing.assert_allclose(response_of(model), pulse_response(*plant[:3]), atol=0.005)
    np.testing.assert_allclose(model.A @ estimate.update_gain, model.L, atol=1e-12)


def test_episodes_of_many_lengths_are_used():
    plant, rng = measured("cart", lag=0.5), np.random.default_rng(0)
    data = episodes(plant, rng, 60, 80, gain=FEEDBACK)
    data = [(u[:length], y[:length]) for (u, y), length in zip(data, rng.integers(1, 80, 60), strict=True)]
    estimate = estimate_model(data, highest_order=4)
    assert estimate.order == 3
    np.testing.assert_allclose(response_of(estimate.model), pulse_response(*plant[:3]), atol=0.003)
    (x, e), (_, y), model = predicted_states(estimate, data)[0], data[0], estimate.model
    np.testing.assert_allclose(x @ model.C.T + model.offset + e, y, atol=1e-12)
    assert e.std() < 0.03


def test_a_filter_that_is_slower_than_the_varx_lag_is_found():
    rng = np.random.default_rng(0)
    u, drift = rng.normal(size=12_000), lag(rng.normal(size=12_000), 0.998)
    model = estimate_model([(u[:, None], (10 * lag(u, 0.5) + 8 * drift + rng.normal(size=12_000))[:, None])]).model
    slow = scipy.linalg.solve_discrete_are([[0.998]], [[1]], [[0.016**2]], [[1]]).item()
    np.testing.assert_allclose(filter_poles(model.A, model.L, model.C), [0.5, 0.998 / (1 + slow)], atol=0.01)


def test_plausible_models_spread_as_estimates_from_new_data_do():
    def estimate(seed):
        rng = np.random.default_rng(seed)
        u = rng.normal(size=400)
        return estimate_model([(u[:, None], lag(u + rng.normal(size=400), 0.7)[:, None])], 1)

    repeated = np.std([response_of(estimate(seed).model, 3) for seed in range(60)], axis=0)
    drawn = np.std([response_of(model, 3) for model in plausible_models(estimate(0), 300, np.random.default_rng(0))], 0)
    np.testing.assert_allclose(drawn, repeated, rtol=0.3)


def test_too_few_steps_are_refused():
    data = episodes(measured("cart", outputs=1), np.random.default_rng(0), 100, 4)
    with pytest.raises(TooFewSteps, match="at most 4 are in a row, are too few for a model of order 5"):
        estimate_model(data, 5)


def test_overlapping_fits_leave_the_blas_threads_as_they_were():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, user_api="blas"):
        before, first, second = threads(), one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() <= {1}
        second.__exit__(None, None, None)
        assert threads() == before
