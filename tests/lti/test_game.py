"""The game's Riccati solution, traced and on the host, against SciPy."""

import jax
import numpy as np
import pytest

from rhpg_jax import Status
from rhpg_jax._lti.game import saddle_point, saddle_solution, stack
from rhpg_jax._lti.model import Model
from tests.game_cases import F16, least_gamma, random_game, scipy_saddle, two_state

pytestmark = pytest.mark.float64
traced_solution = jax.jit(saddle_solution, static_argnums=1)


def game_of(A, B, G, gamma, Q=1, R=1):
    return stack(Model(A, B, Q * np.eye(len(A)), R * np.eye(B.shape[1]), np.zeros(B.shape)), G, np.float64(gamma))


@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 8))])
def test_there_is_a_saddle_exactly_above_the_least_gamma(seed):
    plant = random_game(seed)
    least = least_gamma(*plant)
    for factor in 1.01, 1.1, 30:
        game, expected = game_of(*plant, factor * least), np.vstack(scipy_saddle(*plant, factor * least))
        P, status = traced_solution(game, 2)
        assert status == Status.OK
        np.testing.assert_allclose(game.greedy_gain(np.asarray(P)), expected, rtol=1e-6, atol=1e-9)
        np.testing.assert_allclose(saddle_point(game, 2)[0], expected, rtol=1e-6, atol=1e-9)
    for factor in 0.99, 0.7, 0.3, 0.01:
        assert traced_solution(game_of(*plant, factor * least), 2)[1] == Status.GAMMA_TOO_SMALL
    assert saddle_point(game_of(*plant, (0.99, 0.7, 0.3, 0.01)[seed % 4] * least), 2) is None


@pytest.mark.parametrize(("plant", "least"), [(two_state(), 2.317), (F16, 0.3638)])
def test_the_published_least_gammas(plant, least):
    assert saddle_point(game_of(*plant, 1.001 * least), plant[2].shape[1]) is not None
    assert saddle_point(game_of(*plant, 0.999 * least), plant[2].shape[1]) is None


@pytest.mark.parametrize(("Q", "R"), [(0, 1), (1, 0)])
def test_singular_weights(Q, R):
    game = game_of(*random_game(0), 100, Q, R)
    P, status = traced_solution(game, 2)
    assert status == Status.OK
    np.testing.assert_allclose(P, saddle_point(game, 2)[1], atol=1e-8)


def test_a_plant_that_cannot_be_stabilised_is_not_blamed_on_gamma():
    A, B, G = random_game(0)
    assert traced_solution(game_of(A, 0 * B, G, 10), 2)[1] == Status.NOT_STABILIZABLE
