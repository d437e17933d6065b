import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given

import rhpg_jax as rhpg
from rhpg_jax._lti.model import Model
from rhpg_jax.studies import Curve, compare, plot_comparison
from rhpg_jax.studies._floor import change_of_optimal_gain, cramer_rao_floor
from tests.helpers import optimal_gain, random_plant, seeds
from tests.studies.test_compare import made_up

NOISY = rhpg.load_plant("two-state", process_noise=[0.1, 0.3], covariance=np.diag([4.0, 1.0]))


def riccati(A, B, Q, R, S):
    P = scipy.linalg.solve_discrete_are(A, B, Q, R, s=S)
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + S.T), P


@given(seeds)
def test_the_derivative_of_the_optimal_gain_is_scipys_finite_difference(seed):
    A, B, *weights = random_plant(seed, n=3, m=2)
    dA, dB = np.split(1e-6 * np.random.default_rng(seed).normal(size=(3, 5)), [3], axis=1)
    expected = (riccati(A + dA, B + dB, *weights)[0] - riccati(A - dA, B - dB, *weights)[0]) / 2
    found = change_of_optimal_gain(Model(A, B, *weights), *riccati(A, B, *weights), dA, dB)
    assert np.linalg.norm(found - expected) < 1e-4 * np.linalg.norm(expected)


def test_least_squares_in_numpy_reaches_the_floor():
    floor, K, generator = cramer_rao_floor(NOISY), optimal_gain(NOISY), np.random.default_rng(0)
    A, B, *weights = (np.asarray(matrix, float) for matrix in NOISY._model)
    x, regressors, targets = generator.normal(size=(500, 200, 2)) * [2, 1], [], []
    for _ in range(floor.rollout):
        u = -x @ K.T + floor.sigma * generator.normal(size=x.shape)
        regressors.append(np.concatenate([x, u], axis=2))
        x = x @ A.T + u @ B.T + [0.1, 0.3] * generator.normal(size=x.shape)
        targets.append(x)
    fits = (np.linalg.lstsq(z, y)[0].T for z, y in zip(np.hstack(regressors), np.hstack(targets), strict=True))
    errors = [np.linalg.norm(riccati(fit[:, :2], fit[:, 2:], *weights)[0] - K) / np.linalg.norm(K) for fit in fits]
    assert np.median(errors) == pytest.approx(floor.error / np.sqrt(200 * floor.rollout), rel=0.1)


def test_a_sampler_has_the_floor_of_its_covariance_and_exact_states_have_none():
    def x0(key):
        return jax.random.normal(key, (2,)) * np.array([2, 1], np.float32)

    sampled = rhpg.load_plant("two-state", process_noise=[0.1, 0.3], x0=x0)
    assert cramer_rao_floor(sampled).error == pytest.approx(cramer_rao_floor(NOISY).error, rel=0.03)
    assert cramer_rao_floor(rhpg.load_plant("two-state", cost_noise=1)) is None


def test_the_floor_is_stored_and_drawn(tmp_path):
    made_up([0.1] * 4, [0] * 4, cramer_rao={"rollout": 8, "sigma": [1.0], "error": 0.5}).save(tmp_path / "curve.npz")
    curve = Curve.load(tmp_path / "curve.npz")
    assert curve.summary()["floor"] == pytest.approx([0.5 / 50**0.5])
    figure = plot_comparison([made_up([0.1] * 4, [0] * 4, method="older"), curve])
    steps, errors = figure.axes[0].lines[-1].get_data()
    np.testing.assert_allclose(errors, 0.5 / np.sqrt(steps))
    assert "Rao" in figure.legends[0].get_texts()[-1].get_text()


@pytest.mark.slow
@pytest.mark.float64
def test_identify_reaches_the_floor():
    floor = cramer_rao_floor(NOISY)
    experiment = {"sigma": floor.sigma, "fixed_gain": optimal_gain(NOISY), "rollout": floor.rollout}
    methods = {"stated": lambda steps: rhpg.Identify(steps, **experiment)}
    (curve,) = compare(NOISY, methods, budgets=[2000, 20_000], runs=300)
    summary = curve.summary()
    np.testing.assert_allclose(summary["median_error"], summary["floor"], rtol=0.15)
