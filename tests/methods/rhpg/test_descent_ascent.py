import jax
import numpy as np
import optax
import pytest

import rhpg_jax as rhpg
from rhpg_jax import Status
from rhpg_jax._problems.wrappers.worst_case import WorstCase
from tests.game_cases import least_gamma, random_game, scipy_saddle, two_state
from tests.helpers import KEY, relative_errors


def learn(game, gamma, method, runs, horizon=12):
    A, B, G = game
    result = rhpg.solve(WorstCase(rhpg.LQR(A, B, 1, 1), G, gamma), method, KEY, horizon=horizon, runs=runs, kernel=True)
    return jax.device_get(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "largest"),
    [
        (rhpg.OnePoint(50_000, tolerance=0.3), 0.15),
        (rhpg.TwoPoint(5000, tolerance=0.01), 1e-3),
        (rhpg.TwoPoint(5000, 0.1, optax.sgd(1e-3)), 0.01),
    ],
    ids=["one-point", "two-point", "own optimizer"],
)
def test_300_fused_runs_find_scipys_saddle_point(method, largest):
    result, (K, L) = learn(two_state(), 2.549, method, runs=300), scipy_saddle(*two_state(), 2.549)
    print(np.median(relative_errors(result.K, K)), relative_errors(result.K, K).max(), result.ok.mean())
    assert result.ok.mean() > 0.95
    assert relative_errors(result.K, K)[result.ok].max() < largest
    assert np.median(relative_errors(result.K_disturbance, L)) < 2 * largest
    assert (learn(two_state(), 2.2, method, runs=300, horizon=12).status == Status.GAMMA_TOO_SMALL).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_two_point_steps_converge_on_random_unstable_games(seed):
    game = random_game(seed)
    gamma = 1.2 * least_gamma(*game)
    result = learn(game, gamma, rhpg.TwoPoint(20_000), runs=8, horizon=30)
    assert result.ok.all()
    assert relative_errors(result.K, scipy_saddle(*game, gamma)[0]).max() < 0.01


def test_what_cannot_vouch_for_gamma_refuses():
    plant = rhpg.Simulator(
        lambda x, u: x + u, lambda x, u: x @ x + u @ u, lambda k: jax.random.normal(k, (1,)), inputs=1
    )
    with pytest.raises(ValueError, match="cannot tell whether gamma can be met"):
        rhpg.solve(WorstCase(plant, 1, 2), rhpg.TwoPoint(10), KEY, horizon=3)
    with pytest.raises(ValueError, match="DiscountAnnealing only minimises"):
        rhpg.solve(WorstCase(rhpg.LQR(1, 1, 1, 1), 1, 2), rhpg.DiscountAnnealing(), KEY)
