"""Games, noise that multiplies the input, rounded states, and plants that would take too long."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rhpg_jax as rhpg
from rhpg_jax import Status
from rhpg_jax._protocols.description import Description
from tests.game_cases import least_gamma, random_game, scipy_saddle
from tests.helpers import KEY, relative_errors, scipy_optimum
from tests.methods.least_squares.test_verdicts import simulator


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.parametrize("seed", range(4))
def test_costs_alone_tell_whether_gamma_can_be_met(seed):
    """On a simulator, so that no model can veto the run."""
    A, B, G = random_game(seed)
    plant, least = simulator(A, B, np.eye(3), np.eye(2), max_steps=200)[0], least_gamma(A, B, G)
    met, *unmet = (rhpg.solve(rhpg.WorstCase(plant, G, f * least), rhpg.LeastSquares(), KEY) for f in (1.1, 0.95, 0.3))
    assert met.ok
    assert relative_errors(met.K, scipy_saddle(A, B, G, 1.1 * least)[0]) < 1e-6
    assert [result.status for result in unmet] == [Status.GAMMA_TOO_SMALL] * 2


@pytest.mark.slow
def test_noise_that_multiplies_the_input_gives_the_mean_square_optimum():
    a, spread, P = 1.1, 0.8, 1.0
    for _ in range(200):
        gain = a * P / (1 + (1 + spread**2) * P)
        P = 1 + a**2 * P - a * P * gain
    problem = rhpg.Simulator(
        lambda x, u, key: a * x + (1 + spread * jax.random.normal(key)) * u,
        lambda x, u: x @ x + u @ u,
        lambda key: jax.random.normal(key, (1,)),
        inputs=1,
        noisy=True,
    )
    result = rhpg.solve(problem, rhpg.LeastSquares(queries=200_000), KEY, runs=2)
    assert result.ok.all()
    np.testing.assert_allclose(result.K, gain, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "scatter"), [(False, 1.0), (False, 1e-3), (True, 1e-2)])
def test_float32_observations_near_350_are_neither_noisy_nor_nonlinear(x64, scatter):
    def episode(policy, steps, seed):
        x, cost = scatter * np.random.default_rng(seed).normal(size=1), 0.0
        for _ in range(steps):
            u = policy((350 + x).astype(np.float32))
            x, cost = 1.1 * x + u, cost + x @ x + u @ u
        return cost + x @ x

    jax.config.update("jax_enable_x64", x64)
    result = rhpg.solve(rhpg.PythonSimulator(episode, states=1, inputs=1, max_steps=30), rhpg.LeastSquares(), KEY)
    assert result.status in ([Status.OK] if scatter == 1 else [Status.OK, Status.LOW_PRECISION])
    if result.ok:
        assert relative_errors(result.K, scipy_optimum(*np.array([1.1, 1, 1, 1]).reshape(4, 1, 1))[0]) < 0.02


def test_a_long_run_is_announced_with_the_alternative():
    humanoid = Description(54, 21, jnp.dtype(float), 1000, on_host=True)
    with pytest.warns(UserWarning, match="minutes.*Identify"):
        rhpg.LeastSquares()._plan(humanoid, None)
    with warnings.catch_warnings(action="error"):
        rhpg.LeastSquares()._plan(humanoid._replace(n=6, m=2), None)
