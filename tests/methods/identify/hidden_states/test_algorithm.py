"""`Identify(order=...)` from end to end, against SciPy's LQG controller of the true plant."""

import jax
import numpy as np
import pytest

import rhpg_jax as rhpg
from benchmarks.hidden_states import FAULTS, excess_costs, measured
from tests import environments, measured_plants
from tests.helpers import KEY, scipy_optimum

LAGGING = measured("pendulum", outputs=1, lag=0.5)


def test_an_unstable_plant_with_a_hidden_lag_is_controlled_saved_and_loaded(tmp_path):
    result = rhpg.solve(LAGGING.problem(), rhpg.Identify(6000, order="auto"), KEY)
    assert result.ok
    assert result.K.shape == (1, 3)
    assert result.controller.reset().shape == (3,)
    assert 5990 <= result.simulated_steps <= 6000
    assert LAGGING.cost(result.controller.state_space()) < 1.05 * LAGGING.lqg_cost()
    rhpg.save_result(result, tmp_path / "lqg.npz")
    matrices = rhpg.load_result(tmp_path / "lqg.npz").controller.state_space()
    for loaded, saved in zip(matrices, result.controller.state_space(), strict=True):
        np.testing.assert_array_equal(loaded, saved)


@pytest.mark.parametrize(
    ("method", "max_steps", "words"),
    [
        (rhpg.Identify(100, order=2), 100, "steps is 100"),
        (rhpg.Identify(10**7, order=2), 100, "2,000,000"),
        (rhpg.Identify(order=500), 100, "lower order"),
        (rhpg.Identify(order=2), 5, "max_steps is 5"),
        (rhpg.Identify(order=2, rollout=3), 100, "rollout is 3"),
    ],
)
def test_settings_beyond_the_limits_are_refused(method, max_steps, words):
    with pytest.raises(ValueError, match=words):
        rhpg.solve(rhpg.PythonSimulator(print, states=1, inputs=1, max_steps=max_steps), method, KEY)


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("body", ["cart", "pendulum"])
def test_the_cost_is_within_three_percent_of_lqg(body, fault):
    plant = measured(body, **FAULTS[fault])
    result = rhpg.solve(plant.problem(), rhpg.Identify(50_000, order="auto"), KEY, runs=1)
    assert result.ok.all()
    assert excess_costs(plant, result).max() < 0.03


@pytest.mark.slow
def test_a_fixed_order_works_with_runs_and_under_jit():
    def learn(key):
        return rhpg.solve(LAGGING.problem(), rhpg.Identify(6000, order=3), key, runs=2)

    result = jax.jit(learn)(KEY)
    assert result.ok.all()
    assert result.K.shape == (2, 1, 3)
    assert 0 < excess_costs(LAGGING, result).min() < excess_costs(LAGGING, result).max() < 0.05


@pytest.mark.slow
def test_an_order_that_is_too_low_is_named():
    result = rhpg.solve(measured("cart", delay=3).problem(), rhpg.Identify(6000, order=2, tolerance=0.01), KEY)
    assert result.status == rhpg.Status.HIDDEN_STATE


@pytest.mark.slow
def test_it_cures_the_slow_actuator_of_a_simulator():
    result = rhpg.solve(measured_plants.slow_actuator()[0], rhpg.Identify(20_000, order="auto"), KEY)
    A, B = measured_plants.cart(0.1)
    A, B = np.block([[A, B / 2], [np.zeros((1, 2)), 0.5]]), np.vstack([B / 2, 0.5])
    plant = measured("cart", sensor_noise=1e-7, lag=0.5)._replace(A=A, B=B)
    assert result.ok
    assert plant.cost(result.controller.state_space()) < 1.03 * plant.lqg_cost()


@pytest.mark.slow
def test_it_cures_the_late_sensor_of_an_environment():
    result = rhpg.solve(environments.late_sensor()[0], rhpg.Identify(order="auto"), KEY)
    A, B = np.array([[1.02, 0.1], [0, 0.98]]), np.array([[0.005], [0.1]])
    K, _ = scipy_optimum(A, B, np.eye(2), np.eye(1))
    assert result.ok
    past, memory, rng = [np.zeros(2)] * 6, result.controller.reset(), np.random.default_rng(0)
    past[-1] = rng.normal(size=2)
    for _ in range(60):  # once the filter has seen the start, it predicts the present state
        memory, u = result.controller.step(memory, past[0])
        x, past = past[-1], [*past[1:], A @ past[-1] + B @ u]
    np.testing.assert_allclose(u, -K @ x, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("only_totals", [False, True])
def test_a_python_plant_far_from_zero_counts_every_step(only_totals):
    played = []

    def episode(policy, steps, seed):
        rng = np.random.default_rng(seed)
        x, waiting, costs = 20 + rng.normal(size=1), np.zeros(1), []
        for _ in range(steps):
            u = policy(x)
            costs.append((x - 20) @ (x - 20) + u @ u)
            x, waiting = 20 + 1.1 * (x - 20) + waiting + 0.1 * rng.normal(size=1), u
        played.append(steps)
        return sum(costs) if only_totals else costs

    problem = rhpg.PythonSimulator(episode, states=1, inputs=1, noisy=True)
    result = rhpg.solve(problem, rhpg.Identify(15_000, order="auto"), KEY)
    A, B, Q = np.array([[1.1, 1], [0, 0]]), np.array([[0.0], [1]]), np.diag([1.0, 0])
    plant = LAGGING._replace(A=A, B=B, C=np.eye(1, 2), G=np.array([[0.1], [0]]), sensor_noise=1e-7, Q=Q)
    assert result.ok
    assert (result.queries, result.simulated_steps) == (len(played), sum(played))
    assert plant.cost(result.controller.state_space()) < 1.03 * plant.lqg_cost()
    assert abs(result.controller.step(result.controller.reset(20.0), 20.0)[1][0]) < 0.03


@pytest.mark.slow
def test_integral_action_holds_a_setpoint_against_a_load():
    problem = rhpg.IntegralAction(LAGGING.problem(), [[1.0]], weight=0.01)
    result = rhpg.solve(problem, rhpg.Identify(10_000, order="auto"), KEY)
    assert result.ok
    assert result.K.shape == (1, 4)
    x, memory = np.zeros(3), result.controller.reset()
    for _ in range(3000):
        memory, u = result.controller.step(memory, LAGGING.C @ x, setpoint=0.5)
        x = LAGGING.A @ x + LAGGING.B @ (u + 0.3)
    assert x[0] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.slow
def test_an_unstable_mode_that_no_output_shows_is_named():
    plant = rhpg.LQR(np.diag([0.9, 1.01]), [[1.0], [1.0]], 1, 1, process_noise=0.1)
    result = rhpg.solve(rhpg.OutputFeedback(plant, [[1.0, 0]]), rhpg.Identify(10_000, order="auto"), KEY)
    assert result.status == rhpg.Status.HIDDEN_MODE
    assert not result.stabilizes


@pytest.mark.slow
def test_a_nonlinear_plant_that_runs_away_is_held_from_near_starts():
    width = 0.001

    def episode(policy, steps, seed):
        x, costs = width * np.random.default_rng(seed).normal(size=1), []
        for _ in range(steps):
            u = policy(x)
            costs.append(x @ x + u @ u)
            x = np.clip(1.2 * x + 0.5 * x**2 + u, -10, 10)
        return costs

    result = rhpg.solve(rhpg.PythonSimulator(episode, states=1, inputs=1), rhpg.Identify(order="auto"), KEY)
    x, memory, cost = np.full(1, width), result.controller.reset(), 0
    for _ in range(50):
        memory, u = result.controller.step(memory, x)
        x, cost = 1.2 * x + u, cost + x @ x + u @ u
    assert result.ok
    assert cost < 1.05 * width**2 * scipy_optimum(*np.reshape([1.2, 1, 1, 1], (4, 1, 1)))[1][0, 0]
