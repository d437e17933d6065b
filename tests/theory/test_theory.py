"""The paper's claims on random plants, and counterexamples to those that fail as printed."""

import dataclasses
import math

import jax
import numpy as np
import optax
import pytest
import scipy.linalg
from hypothesis import given, strategies

import rhpg_jax as rhpg
from rhpg_jax import theory
from tests.helpers import DI, KEY, radius, random_definite, random_plant, scipy_optimum, seeds

pytestmark = pytest.mark.float64
eps_values = strategies.floats(-4, 0).map(lambda exponent: 10**exponent)


def norm(matrix):
    return np.linalg.norm(matrix, 2)


def admissible(seed, singular=False):
    """A random plant that meets every assumption, its K* and P*, and a generator."""
    A, B, Q, R, _ = random_plant(seed, n=2, cross=False)
    A[:, 0] *= not singular
    rng = np.random.default_rng(seed + 1)
    K, P = scipy_optimum(A, B, Q, R)
    problem = rhpg.LQR(A, B, Q, R, terminal=P + random_definite(rng, 2), covariance=random_definite(rng, 2))
    return problem, K, P, rng


def numpy_step(problem, P, error=0):
    A, B, Q, R = problem.A, problem.B, problem.Q, problem.R
    K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A) + error
    return K, Q + K.T @ R @ K + (A - B @ K).T @ P @ (A - B @ K)


def first_gain(problem, errors):
    """The final gain when stage h misses its optimum by errors[h]."""
    P = problem.terminal
    for error in errors[::-1]:
        K, P = numpy_step(problem, P, error)
    return K


@pytest.mark.parametrize(
    ("name", "expected"), [("scalar", (3.15, 4, 0.19910, 300)), ("two-state", (8.10, 9, 0.52610, 70.464))]
)
def test_check_values(name, expected):
    found = theory.bounds(rhpg.load_plant(name), 0.01)
    assert (round(found.unrounded_horizon, 2), found.horizon) == expected[:2]
    assert (found.closed_loop_norm, found.P_max) == pytest.approx(expected[2:], rel=3e-5)
    assert found.failed_assumptions == ()


def test_scalar_constants_by_hand():
    found = theory.bounds(rhpg.load_plant("scalar"), 0.01, zeta=0.1, sigma=2)
    P = [300.0]
    for _ in range(4):
        P.insert(0, 1 + 25 * P[0] / (1 + 0.33**2 * P[0]))
    phi, reach = 5 / (1 + 0.33**2 * P[1]), 300.5 * 0.33**2
    C1, C2, C3 = phi * 0.33, 2 * phi * 5 * (1 + reach), 2 * (1 + reach)
    first_cost = 1 + 25 * P[1]
    C = 100 * first_cost + P[0]
    xi1, xi2 = (1 + 2 * C + 2 * 300.5 * (25 + 2 * 0.33**2 * C)) * 3**1.5, 2 * (1 + 2 * reach) * 3**0.5
    xi3 = xi1**2 / 4 + 6 * xi1 * xi2 + 60 * xi2**2
    theta = 2 * C3 * xi3 / (16 * first_cost)
    shared = min(0.5 / (2 * math.e * 300), 0.01 / (8 * math.e * C1 * 300), 1) * 0.5 / C3 / 4
    prior = [0.0025, *(min(0.5 / C3, 0.01 / (4 * C1 * C3)) ** 0.5 / C2 ** (power / 2) for power in (0, 0, 1))]
    assert (found.a, found.phi, found.C1, found.C2, found.C3) == pytest.approx((0.5, phi, C1, C2, C3))
    assert (found.mu, found.L, found.xi3[0], found.theta[0]) == pytest.approx((4, C3, xi3, theta))
    assert found.tolerances == pytest.approx([0.0025, *[shared**0.5] * 3])
    assert found.prior_tolerances == pytest.approx(prior)
    assert found.steps[0] == pytest.approx(40 * theta * first_cost / (7 * 4 * 0.0025**2 * 0.1))
    assert found.prior_exponent == pytest.approx(max(2, 1 + math.log(C2) / (2 * math.log(1 / 0.199097))), rel=1e-4)
    assert (found.success_probability, found.stabilizing_eps) == pytest.approx((0.6, 0.8009 / 0.33), rel=1e-4)


@given(seeds)
def test_operators_against_numpy_and_autodiff(seed):
    problem, _, P_star, rng = admissible(seed)
    U, K = random_definite(rng, 2), rng.normal(size=(2, 2))
    best, after = numpy_step(problem, U)
    root = scipy.linalg.sqrtm(P_star)
    np.testing.assert_allclose(theory.riccati_operator(problem, U), after, rtol=1e-8)
    np.testing.assert_allclose(theory.surrogate_minimizer(problem, U), best, rtol=1e-8)
    np.testing.assert_allclose(theory.riccati_recursion(problem, 3)[0][0], first_gain(problem, [0] * 3), rtol=1e-8)
    assert theory.induced_norm(K, P_star) == pytest.approx(norm(root @ K @ np.linalg.inv(root)))
    assert theory.riemannian_distance(U, P_star) == pytest.approx(norm(np.log([scipy.linalg.eigvalsh(U, P_star)])))
    gradient = jax.grad(theory.surrogate_cost, 1)(problem, K, U)
    np.testing.assert_allclose(theory.surrogate_gradient(problem, K, U), gradient, rtol=1e-8)


@given(seeds, strategies.booleans())
def test_riccati_operator_does_not_expand_the_distance(seed, singular):
    problem, _, _, rng = admissible(seed, singular)
    pair = [random_definite(rng, 2) * 10 ** rng.uniform(-2, 2) for _ in range(2)]
    assert theory.riemannian_distance(
        *(theory.riccati_operator(problem, P) for P in pair)
    ) <= theory.riemannian_distance(*pair)


@given(seeds)
def test_both_inequalities_between_distance_and_norm(seed):
    rng = np.random.default_rng(seed)
    U, V, direction = (random_definite(rng, 2) for _ in range(3))
    distance = theory.riemannian_distance(U, V)
    assert norm(U - V) <= norm(V) * np.exp(distance) * distance
    closeness, inverse = rng.uniform(0, 0.99), norm(np.linalg.inv(V))
    shift = rng.choice([-1, 1]) * closeness * direction / norm(direction) / inverse
    assert theory.riemannian_distance(V + shift, V) <= inverse * np.linalg.norm(shift) / (1 - closeness)


@pytest.mark.slow
@given(seeds, eps_values)
def test_horizon_theorem(seed, eps):
    problem, K_star, _, _ = admissible(seed)
    found = theory.bounds(problem, eps)
    assert found.closed_loop_norm < 1
    assert norm(first_gain(problem, [0] * found.horizon) - K_star) <= eps / 2
    assert max(map(norm, theory.riccati_recursion(problem, found.horizon)[1])) <= found.P_max * (1 + 1e-12)


@given(seeds)
def test_strong_convexity_and_smoothness(seed):
    problem, _, _, rng = admissible(seed)
    found, P = theory.bounds(problem, 0.01), problem.terminal
    K1, K2 = 5 * rng.normal(size=(2, 2, 2))
    g1, g2 = (np.asarray(theory.surrogate_gradient(problem, K, P)) for K in (K1, K2))
    gap = theory.surrogate_cost(problem, K1, P) - theory.surrogate_cost(
        problem, theory.surrogate_minimizer(problem, P), P
    )
    assert ((g2 - g1) * (K2 - K1)).sum() >= found.mu / 2 * ((K2 - K1) ** 2).sum()
    assert (g1**2).sum() >= found.mu * gap
    assert np.linalg.norm(g2 - g1) <= found.L * np.linalg.norm(K2 - K1)


@given(seeds)
def test_second_moment_bound_at_the_edge_of_its_set(seed):
    problem, _, _, rng = admissible(seed)
    sigma, P = 10 ** rng.uniform(-1, 1), problem.terminal
    found, best, direction = (
        theory.bounds(problem, 0.1, zeta=0.5, sigma=sigma),
        numpy_step(problem, P)[0],
        rng.normal(size=(2, 2)),
    )
    at_zero, at_best, moved = (float(theory.surrogate_cost(problem, K, P)) for K in (0 * best, best, best + direction))
    K = best + direction * np.sqrt(10 / 0.5 * at_zero / (moved - at_best))
    x = rng.uniform(-(3**0.5), 3**0.5, (20_000, 2)) @ problem._initial_states.factor.T
    eta = rng.normal(size=(20_000, 2))
    u = -x @ K.T + sigma * eta
    cost = sum(
        (v @ W * v).sum(axis=1) for v, W in [(x, problem.Q), (u, problem.R), (x @ problem.A.T + u @ problem.B.T, P)]
    )
    assert np.mean((cost / sigma) ** 2 * (eta**2).sum(axis=1) * (x**2).sum(axis=1)) <= found.xi3[-1]
    assert (K**2).sum() <= found.C_tilde[-1]


@pytest.mark.parametrize("field", ["tolerances", "prior_tolerances"])
@given(seed=seeds, eps=eps_values)
def test_outer_loop_theorem_with_errors_of_exactly_the_allowed_size(field, seed, eps):
    problem, K_star, _, rng = admissible(seed)
    found = theory.bounds(problem, eps)
    directions = rng.normal(size=(found.horizon, 2, 2))
    K = first_gain(
        problem, [size * E / np.linalg.norm(E) for size, E in zip(getattr(found, field), directions, strict=True)]
    )
    assert norm(K - K_star) <= eps
    assert eps >= found.stabilizing_eps or radius(problem.A, problem.B, K) < 1


def printed_horizon(problem, eps):
    """N_0 as the RDE theorem prints it: no factor 2, and no + 1."""
    return max(math.ceil(theory.bounds(problem, 2 * eps).unrounded_horizon - 1), 1)


def test_counterexample_the_printed_horizon_is_one_too_short():
    problem, eps = rhpg.LQR(0.5, 0.1, 1, 1, terminal=2), 0.01
    K_star, N = scipy_optimum(problem.A, problem.B, problem.Q, problem.R)[0], printed_horizon(problem, eps)
    assert norm(first_gain(problem, [0] * N) - K_star) > eps
    assert norm(first_gain(problem, [0] * (N + 1)) - K_star) <= eps


def test_counterexample_a_long_enough_horizon_need_not_stabilise():
    """The RDE theorem calls K*_0 stabilising for any eps; that needs eps below `stabilizing_eps`."""
    problem = rhpg.LQR(*DI, 1, 1, terminal=[[1000, -100], [-100, 20]])
    found = theory.bounds(problem, 1e6)
    assert found.failed_assumptions == ()
    assert radius(problem.A, problem.B, first_gain(problem, [0] * found.horizon)) > 1


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"Q": np.diag([1, 0])}, "Q is only semidefinite"),
        ({"terminal": 1}, "Q_N is not above P*"),
        ({"x0": "gaussian"}, "unbounded"),
        ({"S": 0.1 * np.eye(2)}, "cross term"),
        ({"cost_noise": 1}, "noisy"),
    ],
)
def test_failed_assumptions_are_named(changes, complaint):
    (failure,) = theory.bounds(rhpg.load_plant("two-state", **changes), 0.1).failed_assumptions
    assert complaint in failure


def test_a_singular_cost_matrix_has_no_horizon():
    found = theory.bounds(rhpg.LQR(0.5, 1, 0, 1), 0.1)
    assert found.horizon is None
    with pytest.raises(ValueError, match="no step size"):
        found.optimizer()


@pytest.mark.slow
def test_the_theorems_schedule_drives_one_point():
    problem = rhpg.load_plant("scalar")
    found = dataclasses.replace(theory.bounds(problem, 0.1), theta=np.array([1e9, 2e9, 4e9]))
    ours = rhpg.solve(problem, rhpg.OnePoint([1, 1, 50], found.sigma, found.optimizer()), KEY, horizon=3)
    by_hand = rhpg.OnePoint([1, 1, 50], found.sigma, optax.sgd(lambda i: 0.5 / (i + 4e9)))
    expected = np.asarray(rhpg.solve(problem, by_hand, KEY, horizon=3).gains) * np.array([4, 2, 1])[:, None, None]
    np.testing.assert_allclose(ours.gains, expected, rtol=1e-3)
