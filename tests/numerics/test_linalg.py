"""The small linear algebra, on both sides of each size at which it changes its method."""

import jax
import numpy as np
import pytest
from hypothesis import given

from rhpg_jax._numerics import factorizations, linalg
from rhpg_jax._numerics.regression import regress
from tests.helpers import random_definite, seeds

eigh, inverse = jax.jit(factorizations.eigh), jax.jit(factorizations.inverse)
is_positive_definite, regress = jax.jit(factorizations.is_positive_definite), jax.jit(regress)


@pytest.mark.parametrize("shape", [(), (1,), (2, 2), (5,)])
def test_reductions_equal_numpys(shape):
    array = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    np.testing.assert_allclose(linalg.total(array), array.sum(), rtol=1e-6)
    np.testing.assert_allclose(linalg.norm(array), np.linalg.norm(array), rtol=1e-6)
    assert linalg.largest(array) == array.max()
    assert linalg.all_finite(array)
    for index in np.ndindex(shape):
        spoilt = array.copy()
        spoilt[index] = np.nan
        assert not linalg.all_finite(array, spoilt)
        assert np.isnan(linalg.largest(spoilt))


@pytest.mark.parametrize("size", [1, 2, 3])
@given(seed=seeds)
def test_symmetric_matrices_of_any_scale(size, seed):
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-25, 25)
    matrix = random_definite(rng, size) - rng.uniform(0, 1) * np.eye(size)
    expected = np.linalg.eigvalsh(matrix)
    values, vectors = map(np.float64, eigh(np.float32(scale * matrix)))
    np.testing.assert_allclose(np.sort(np.ravel(values)) / scale, expected, atol=2e-5)
    np.testing.assert_allclose(np.atleast_2d(vectors * values / scale) @ np.atleast_2d(vectors).T, matrix, atol=2e-5)
    assert is_positive_definite(np.float32(scale * matrix)) == (expected[0] > 0)
    product = np.asarray(inverse(np.float32(scale * matrix)), float) * scale @ matrix
    np.testing.assert_allclose(product, np.eye(size), atol=1e-6 * np.linalg.cond(matrix))


@pytest.mark.parametrize(
    ("matrix", "expected"),
    [
        ([[0, 0], [0, 0]], [0, 0]),
        ([[3, 0], [0, 3]], [3, 3]),
        ([[3, 1], [1, 3]], [2, 4]),
        ([[1e12, 1], [1, 2e-12]], [1e-12, 1e12]),
    ],
)
def test_a_rotation_handles_ties_and_keeps_a_tiny_eigenvalue(matrix, expected):
    values, vectors = eigh(np.float32(matrix))
    np.testing.assert_allclose(np.sort(values), expected, rtol=1e-6)
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(2), atol=1e-6)


@pytest.mark.parametrize("unknowns", [3, 16, 17])
@given(seed=seeds)
def test_regression_equals_the_pseudoinverse_whatever_the_units(unknowns, seed):
    rng = np.random.default_rng(seed)
    features, targets = rng.normal(size=(40, unknowns)), rng.normal(size=40)
    functionals, units = rng.normal(size=(2, unknowns)), 10 ** rng.uniform(-25, 25, (1, unknowns))
    basis, coefficients, loadings = regress(*map(np.float32, ((features * units).T, targets, (functionals * units).T)))
    pseudoinverse = np.linalg.pinv(features)
    np.testing.assert_allclose(coefficients * units[0], pseudoinverse @ targets, atol=1e-5)
    np.testing.assert_allclose(basis.T @ basis, features @ pseudoinverse, atol=1e-5)
    np.testing.assert_allclose(loadings.T @ basis, functionals @ pseudoinverse, atol=1e-5)


@pytest.mark.parametrize("unknowns", [10, 20])
def test_regression_does_not_square_the_condition_number(unknowns):
    """At a condition number of 1e4 in float32, the normal equations and classical Gram-Schmidt keep no digit."""
    rng = np.random.default_rng(0)
    left, _, right = np.linalg.svd(rng.normal(size=(40, unknowns)), full_matrices=False)
    features, truth = left * np.logspace(0, -4, unknowns) @ right, rng.normal(size=unknowns)
    _, coefficients, _ = regress(*map(np.float32, (features.T, features @ truth, np.eye(unknowns, 1))))
    np.testing.assert_allclose(coefficients, truth, atol=3e-3)
