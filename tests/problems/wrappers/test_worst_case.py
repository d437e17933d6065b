"""H-infinity control, learnt as a game."""

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import strategies

import rhpg_jax as rhpg
from benchmarks import robust
from rhpg_jax import Status
from rhpg_jax._problems.wrappers.least_gamma import least_gamma as search
from tests.game_cases import F16, least_gamma, random_game, scipy_saddle, swept_gain, two_state
from tests.helpers import KEY, relative_errors

pytestmark = pytest.mark.float64
METHODS = pytest.mark.parametrize("method", [rhpg.LeastSquares(), rhpg.Identify()], ids=["costs", "states"])


def as_simulator(A, B):
    return rhpg.Simulator(
        lambda x, u: A @ x + B @ u,
        lambda x, u: x @ x + u @ u,
        lambda key: jax.random.normal(key, (len(A),)),
        inputs=B.shape[1],
    )


def assert_finds_the_saddle(plant, A, B, G, method):
    gamma = 1.1 * least_gamma(A, B, G)
    problem = rhpg.WorstCase(plant, G, gamma)
    result = rhpg.solve(problem, method, KEY)
    K, K_disturbance = scipy_saddle(A, B, G, gamma)
    assert result.ok, result.message
    assert relative_errors(result.K, K) < 1e-6 and relative_errors(result.K_disturbance, K_disturbance) < 1e-6
    assert swept_gain(A, B, G, np.asarray(result.K), 500) < gamma == result.gamma
    return result


@pytest.mark.slow
def test_the_papers_plant(tmp_path):
    A, B, G = two_state()
    result = assert_finds_the_saddle(rhpg.LQR(A, B, 1, 1), A, B, G, rhpg.LeastSquares())
    assert result.K_error.shape == (2, 2) and result.controller.step(result.controller.reset(), [1, 0])[1].shape == (2,)
    rhpg.save_result(result, tmp_path / "robust.npz")
    np.testing.assert_array_equal(rhpg.load_result(tmp_path / "robust.npz").K_disturbance, result.K_disturbance)
    assert (
        rhpg.solve(rhpg.WorstCase(rhpg.LQR(A, B, 1, 1), G, 2.3), rhpg.LeastSquares(), KEY).status
        == Status.GAMMA_TOO_SMALL
    )


@pytest.mark.slow
@METHODS
def test_both_methods_match_scipy(method):
    for A, B, G in two_state(), F16, *map(random_game, range(10)):
        assert_finds_the_saddle(rhpg.LQR(A, B, 1, 1), A, B, G, method)


@pytest.mark.slow
@METHODS
def test_on_a_simulator_the_queries_alone_tell_which_gamma_can_be_met(method):
    A, B, G = two_state()
    plant = as_simulator(A, B)
    assert_finds_the_saddle(plant, A, B, G, method)
    for gamma in 2.3, 2.0, 1.2, 0.5, 0.01:
        result = rhpg.solve(rhpg.WorstCase(plant, G, gamma), method, KEY)
        assert result.status == Status.GAMMA_TOO_SMALL and "Raise `gamma`" in result.message, gamma
    found = rhpg.solve(rhpg.WorstCase(plant, G), method, KEY)
    assert found.ok and 1.09 < found.gamma / 2.317 < 1.125
    given = rhpg.solve(rhpg.WorstCase(plant, G, found.gamma), method, KEY)
    assert found.queries > 2 * given.queries
    assert rhpg.evaluate(rhpg.WorstCase(rhpg.LQR(A, B, 1, 1), G), found).relative_error < 1e-6


@pytest.mark.slow
def test_the_value_of_the_game_of_zhang_zhang_hu_and_basar():
    A, B = np.array([[1, 0, -5], [-1, 1, 0], [0, 0, 1.0]]), np.array([[1, -10, 0], [0, 3, 1], [-1, 0, 2.0]])
    Q, R = np.array([[2, -1, 0], [-1, 2, -1], [0, -1, 2.0]]), np.array([[4, -1, 0], [-1, 4, -2], [0, -2, 3.0]])
    G = np.diag([0.5, 0.2, 0.2])
    result = rhpg.solve(
        rhpg.WorstCase(rhpg.LQR(A, B, Q, R, terminal=Q), G, 5**0.5), rhpg.LeastSquares(), KEY, horizon=5
    )
    covariance, value = 0.05 * np.eye(3), 0
    for K, L in zip(np.asarray(result.gains), np.asarray(result.disturbance_gains), strict=True):
        value += np.trace((Q + K.T @ R @ K - 5 * L.T @ L) @ covariance)
        covariance = (A - B @ K - G @ L) @ covariance @ (A - B @ K - G @ L).T + 0.05 * np.eye(3)
    assert value + np.trace(Q @ covariance) == pytest.approx(3.2330, abs=5e-5)


@pytest.mark.slow
def test_a_sweep_of_gamma_under_vmap():
    def learn(gamma):  # at a horizon of 1 the costs cannot show that 1.3 is too small
        return rhpg.solve(rhpg.WorstCase(rhpg.LQR(1, 1, 1, 1), 1, gamma), rhpg.LeastSquares(), KEY, horizon=1, runs=2)

    result = jax.jit(jax.vmap(learn))(jnp.array([2, 1.3, -1]))
    assert result.status[:, 0].tolist() == [Status.OK, Status.GAMMA_TOO_SMALL, Status.BAD_WEIGHTS]
    np.testing.assert_allclose(result.K[0], np.full((2, 1, 1), 4 / 7))


def test_the_disturbance_must_not_be_what_holds_the_plant():
    problem = rhpg.WorstCase(rhpg.LQR(2, 1, 1, 1), 1, 10)
    assert problem._check_stability(jnp.array([[0.0], [2.0]]), None) == Status.UNSTABLE
    assert problem._check_stability(jnp.array([[2.0], [0.0]]), None) == Status.OK


@hypothesis.given(exponent=strategies.floats(-12, 12))
def test_the_search_brackets_any_least_gamma(exponent):
    assert 1 <= search(lambda gamma: gamma < 10**exponent) / 10**exponent <= 1.02


@pytest.mark.parametrize("always", [False, True])
def test_the_search_ends_if_there_is_no_least_gamma(always):
    assert abs(np.log10(search(lambda _: always))) > 14


def two_parts():
    return rhpg.Simulator(
        lambda state, u: (state[0] + u, state[1]),
        lambda x, u: x @ x + u @ u,
        lambda key: (jax.random.normal(key, (1,)), jnp.ones(2)),
        inputs=1,
        to_state=lambda state: state[0],
    )


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda plant: rhpg.WorstCase(plant, [[1, 0]], 2), "Is it transposed"),
        (lambda plant: rhpg.WorstCase(plant, [1, 0, 0], 2), "there are 2 states"),
        (lambda plant: rhpg.WorstCase(plant, [1, np.nan], 2), "G holds NaN"),
        (lambda plant: rhpg.WorstCase(plant, 1, 0), "gamma must be positive"),
        (lambda plant: rhpg.WorstCase(rhpg.OutputFeedback(plant, [1, 0]), 1, 2), "must be an LQR or a Simulator"),
        (lambda plant: rhpg.OutputFeedback(rhpg.WorstCase(plant, 1, 2), [1, 0]), "problem must be"),
        (lambda plant: rhpg.WorstCase(two_parts(), 1, 2), "state must be one vector"),
        (lambda plant: rhpg.solve(rhpg.WorstCase(plant, 1, 9), rhpg.DiscountAnnealing(), KEY), "WorstCase"),
        (lambda plant: rhpg.solve(rhpg.WorstCase(plant, 1, 9), rhpg.PolicyGradient(), KEY), "WorstCase"),
        (
            lambda plant: jax.jit(lambda key: rhpg.solve(rhpg.WorstCase(plant, 1), rhpg.Identify(), key))(KEY),
            "needs a gamma",
        ),
    ],
)
def test_bad_input_names_the_cause(call, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        call(rhpg.LQR([[1, 1], [0, 1]], [0, 1], 1, 1))


@pytest.mark.slow
def test_the_recipe_for_a_family_of_pendulums():
    results, family = robust.learn(), robust.family(12)
    assert {name: result.message for name, result in results.items() if not result.ok} == {}
    held = {name: robust.try_out(result.K, family)[0] for name, result in results.items()}
    # A gain on the angle of less than m g l loses to gravity.
    too_heavy = robust.GRAVITY * family.prod(axis=-1) > results["nominal"].K[0, 0]
    assert too_heavy.any() and not held["nominal"][too_heavy].any()
    assert held["randomised"].all() and held["worst-case"].sum() > held["nominal"].sum()

    def mean_cost(K):
        return robust.try_out(np.reshape(K, (1, 2)), family)[1].mean()

    best = scipy.optimize.minimize(mean_cost, [40, 10], method="Nelder-Mead", options={"xatol": 0.1, "fatol": 0.01})
    assert mean_cost(results["randomised"].K) < 1.05 * best.fun


def test_a_gain_that_misses_a_gamma_that_can_be_met_is_not_ok():
    problem = rhpg.WorstCase(rhpg.LQR(0.9, 0.2, 1, 1), G=1, gamma=4.6)
    result = rhpg.solve(problem, rhpg.LeastSquares(), KEY, horizon=14)
    K = result.K.item()
    assert np.hypot(1, K) / (1 - (0.9 - 0.2 * K)) > 4.6  # the loop's gain at frequency zero
    assert result.status == Status.INACCURATE
    assert "raise `horizon`" in result.message
