import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from hypothesis import given, strategies

import rhpg_jax as rhpg
from rhpg_jax import Status
from rhpg_jax._numerics.random_stream import RandomStream
from tests.helpers import KEY, optimal_gain, radius, random_plant, relative_errors, seeds

ZHAO = [[4, 3], [3, 1.5]], [2, 2], 1, 2


@jax.jit
def held_cost(problem, gain, steps, discount):
    return problem._hold(problem._draw(RandomStream.start(jnp.uint32(1), jnp.uint32(2))), gain, steps, discount)


@pytest.mark.float64
@given(seeds, strategies.integers(1, 20), strategies.floats(0.01, 1), strategies.booleans())
def test_a_held_gain_costs_what_a_loop_in_numpy_does(seed, steps, discount, rollout):
    A, B, Q, R, S = random_plant(seed, n=2, m=1)
    gain = np.random.default_rng(seed).normal(size=(1, 2))
    x, cost = held_cost(rhpg.LQR(A, B, Q, R, S, terminal=3, rollout=rollout), gain, np.int32(steps), discount)
    x, expected = np.asarray(x), 0.0
    for time in range(steps):
        u = -gain @ x
        expected += discount**time * (x @ Q @ x + u @ R @ u + 2 * x @ S @ u)
        x = A @ x + B @ u
    assert cost == pytest.approx(expected + discount**steps * 3 * x @ x, rel=1e-9)


def test_policy_gradient_needs_a_stabilising_start():
    problem = rhpg.load_plant("scalar")
    good, bad = (rhpg.solve(problem, rhpg.PolicyGradient(500, initial_gain=K), KEY) for K in (17.0, 11.0))
    assert good.ok
    assert good.kernel
    assert relative_errors(good.K, optimal_gain(problem)) < 1e-4
    assert (bad.status, bad.queries) == (Status.UNSTABLE_START, 0)


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda problem: rhpg.solve(problem, rhpg.PolicyGradient(), KEY, horizon=3), "takes no horizon"),
        (lambda problem: rhpg.solve(problem, rhpg.PolicyGradient(initial_gain=[1, 2]), KEY), "initial_gain has shape"),
        (lambda problem: rhpg.solve(problem, rhpg.PolicyGradient(rollout=2**21), KEY), "max_steps"),
        (lambda problem: rhpg.DiscountAnnealing(points=3), "1 or 2"),
    ],
)
def test_bad_settings(make, complaint):
    with pytest.raises(ValueError, match=complaint):
        make(rhpg.load_plant("scalar", rollout=True))


@pytest.mark.slow
@pytest.mark.parametrize("problem", [rhpg.load_plant("scalar"), rhpg.load_plant("two-state"), rhpg.LQR(*ZHAO)])
def test_annealing_stabilises_from_zero(problem):
    result = rhpg.solve(problem, rhpg.DiscountAnnealing(), KEY, runs=100)
    assert (result.ok & (radius(problem.A, problem.B, result.K) < 1)).sum() >= 95
    assert np.median(relative_errors(result.K, optimal_gain(problem))) < 1e-3
    hurried = rhpg.solve(problem, rhpg.DiscountAnnealing(30), KEY, runs=100)
    assert (hurried.status == Status.DISCOUNTED.value).all()


@pytest.mark.slow
def test_annealing_learns_a_feedforward():
    problem = rhpg.Simulator(
        lambda x, u: 1.2 * x + u + 0.05,
        lambda x, u: x @ x + u @ u + 1,
        lambda key: jax.random.normal(key, (1,)),
        inputs=1,
    )
    result = rhpg.solve(problem, rhpg.DiscountAnnealing(), KEY, runs=8)
    assert result.ok.all()
    np.testing.assert_allclose(result.K, 0.79353, atol=0.01)
    np.testing.assert_allclose(result.feedforward, -0.05571, atol=0.003)


def at_rest(key):
    return jnp.zeros(3)


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.parametrize(
    ("method", "published"),
    [
        (rhpg.Identify(1_000_000, sigma=1, fixed_gain=np.zeros((2, 3)), rollout=100), 1e-5),
        # Gaussian directions of 1e-3 have a radius of 1e-3 sqrt(mn), and their step is on the cost of one step.
        (rhpg.PolicyGradient(10_000, 1e-3 * 6**0.5, optax.sgd(1e-4 / 100), rollout=100), 6e-4),
    ],
    ids=["identify", "two-point"],
)
def test_the_figures_of_krauth_tu_and_recht(method, published):
    A = np.array([[0.95, 0.01, 0], [0.01, 0.95, 0.01], [0, 0.01, 0.95]])
    B = np.array([[1, 0.1], [0, 0.1], [0, 0.1]])
    result = rhpg.solve(rhpg.LQR(A, B, 1, 1, terminal=0, x0=at_rest, process_noise=1), method, KEY, runs=20)

    def cost(K):
        return np.trace(scipy.linalg.solve_discrete_lyapunov((A - B @ K).T, np.eye(3) + K.T @ K))

    best = np.trace(scipy.linalg.solve_discrete_are(A, B, np.eye(3), np.eye(2)))
    assert best == pytest.approx(15.8847, abs=1e-4)
    errors = [cost(K) / best - 1 if ok else np.inf for K, ok in zip(np.asarray(result.K), result.ok, strict=True)]
    print(f"median relative cost error {np.median(errors):.1e}; statuses {result.status}")
    assert published / 5 < np.median(errors) < published * 5
