"""The regressions against NumPy's."""

import jax
import numpy as np
import pytest
from hypothesis import given

from rhpg_jax._methods.identify.fitting.instruments import GROUPS, instrumented_fit, is_significant, jackknife
from rhpg_jax._methods.identify.fitting.regression import Table
from tests.helpers import KEY, seeds

pytestmark = pytest.mark.float64


@jax.jit
def fit_in_two_batches(rows, valid):
    return Table.empty(5, rows.dtype).add(rows[:20], valid[:20]).add(rows[20:], valid[20:]).fit(3, 2, KEY)


@given(seeds)
def test_a_table_gives_least_squares_and_its_standard_errors(seed):
    rng = np.random.default_rng(seed)
    rows, valid = rng.normal(size=(40, 5)) * 10.0 ** rng.uniform(-3, 3, 5), rng.random(40) < 0.8
    fit, (X, Y) = jax.device_get(fit_in_two_batches(rows, valid)), np.hsplit(rows[valid], [3])
    inverse = np.linalg.pinv(X)
    variances = np.outer((inverse**2).sum(axis=1), ((Y - X @ inverse @ Y) ** 2).sum(axis=0) / (len(X) - 3))
    assert fit.determined
    np.testing.assert_allclose(fit.coefficients, inverse @ Y, rtol=1e-5)
    np.testing.assert_allclose((fit.chance**2).sum(axis=0), variances, rtol=1e-5)


def test_the_jackknife_of_a_sum_is_the_textbooks_standard_error():
    groups = np.random.default_rng(0).normal(size=(GROUPS, 2)) + np.array([0, 2])
    total, error = jackknife(lambda sums: sums, groups)
    np.testing.assert_allclose(total, groups.sum(axis=0))
    np.testing.assert_allclose(np.linalg.norm(error, axis=0), (GROUPS - 1) ** 0.5 * groups.std(axis=0))
    assert is_significant(total, error).tolist() == [False, True]


def test_instruments_undo_the_bias_of_a_noisy_regressor():
    true, instrument_noise, noise = np.random.default_rng(0).normal(size=(3, GROUPS, 500))
    instrument, seen = true + instrument_noise, true + noise  # least squares would give half of the slope
    moments = np.stack([(instrument * seen).sum(axis=1), (instrument * 2 * true).sum(axis=1)], axis=1)[:, None]
    slope, error = jax.jit(instrumented_fit)(moments)
    assert np.linalg.norm(error) == pytest.approx((8 / true.size) ** 0.5, rel=0.3)
    assert abs(slope[0, 0] - 2) < 3 * np.linalg.norm(error)
