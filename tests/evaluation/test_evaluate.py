"""Margins, worst-case gains and costs of every kind of controller, against independent answers."""

import dataclasses
import pickle

import hypothesis
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import rhpg_jax as rhpg
from rhpg_jax._controllers.lqg import lqg_controller
from rhpg_jax._lti.lqg import design_regulator, kalman_gain
from rhpg_jax._lti.margins import margin_warning
from rhpg_jax._problems.wrappers.worst_case import WorstCase
from tests.controllers.examples import (
    CART,
    POSITION,
    as_fitted,
    cart_controller,
    random_model,
    tracking_controller,
    without_noise,
)
from tests.game_cases import F16, random_game, scipy_saddle, swept_gain, two_state
from tests.helpers import random_plant, scipy_optimum, seeds

pytestmark = pytest.mark.float64
FREQUENCIES = np.linspace(1e-7, np.pi, 4000)


def control_margin(plant, controller):
    """From python-control, which wants the loop for negative feedback."""
    control = pytest.importorskip("control")
    outputs = len(plant[2])
    A, B, C, D = controller
    loop = control.ss(A, B[:, :outputs], -C, -D[:, :outputs], 1) * control.ss(*plant, 1)
    return control.disk_margins(loop, FREQUENCIES)[0]


@pytest.mark.parametrize("seed", range(3))
def test_the_disk_margin_of_a_gain_is_python_controls(seed):
    A, B, Q, R, S = random_plant(seed, m=1)
    K = scipy_optimum(A, B, Q, R, S)[0]
    expected = control_margin((A, B, np.eye(3), 0), (np.zeros((0, 0)), np.zeros((0, 3)), np.zeros((1, 0)), -K))
    found = rhpg.evaluate(rhpg.LQR(A, B, Q, R, S), [K, 100 * K]).disk_margin
    np.testing.assert_allclose(found, [expected, 0], rtol=1e-5)


@pytest.mark.parametrize("kind", ["state", "window", "lqg"])
def test_the_disk_margin_of_a_controller_is_python_controls(kind):
    controller, model = cart_controller(kind)
    expected = control_margin(model[:4], controller.state_space())
    seen = rhpg.LQR(*CART, 1, 1) if kind == "state" else rhpg.OutputFeedback(rhpg.LQR(*CART, 1, 1), POSITION)
    for problem in as_fitted(model), seen, rhpg.IntegralAction(seen, POSITION, 0.01):
        assert rhpg.evaluate(problem, controller.limited(-1, 1)).disk_margin == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("seed", "m"), [(0, 2), pytest.param(1, 2, marks=pytest.mark.slow), pytest.param(2, 3, marks=pytest.mark.slow)]
)
def test_with_several_inputs_it_is_the_smallest_disk_that_holds_an_unstable_loop(seed, m):
    A, B, Q, R, S = random_plant(seed, m=m)
    K, units = scipy_optimum(A, B, Q, R, S)[0], np.geomspace(1, 1e4, m)
    margin = rhpg.evaluate(rhpg.LQR(A, B * units, Q, np.diag(units**2)), K / units[:, None]).disk_margin

    def least_decay(size):
        def decay(phases):
            change = size * np.exp(1j * phases) / 2
            return 1 - np.abs(np.linalg.eigvals(A - B @ np.diag((1 + change) / (1 - change)) @ K)).max()

        starts = sorted(np.random.default_rng(0).uniform(-np.pi, np.pi, (300, m)), key=decay)
        return min(scipy.optimize.minimize(decay, start).fun for start in starts[:3])

    assert least_decay(0.995 * margin) > 0 > least_decay(1.005 * margin)


def test_a_narrow_resonance_is_not_missed():
    pole = (1 - 1e-7) * np.exp(1.2345j)
    A = scipy.linalg.block_diag([[pole.real, pole.imag], [-pole.imag, pole.real]], 0.9)
    problem = WorstCase(rhpg.LQR(A, [0, 0, 1], 1, 1), [1e-5, 0, 1], 1000)
    response = np.linalg.solve(pole / abs(pole) * np.eye(3) - A, problem.G)
    assert rhpg.evaluate(problem, np.zeros(3)).worst_case_gain == pytest.approx(np.linalg.norm(response), rel=1e-5)


def test_only_a_thin_margin_gets_a_warning():
    assert margin_warning(0.5) == ""
    assert "factor of 1.11" in margin_warning(0.1) and "6 degrees" in margin_warning(0.1)


@hypothesis.settings(max_examples=6)
@hypothesis.given(seed=seeds)
def test_the_worst_case_gain_is_the_peak_of_a_dense_sweep(seed):
    A, B, G = random_game(seed)
    K = scipy_optimum(A, B, np.eye(3), np.eye(2))[0]
    found = rhpg.evaluate(WorstCase(rhpg.LQR(A, B, 1, 1), G, 1e3), [K, 0 * K]).worst_case_gain
    np.testing.assert_allclose(found, [swept_gain(A, B, G, K, 5000), np.inf], rtol=1e-5)


@pytest.mark.parametrize(("plant", "gamma", "gains"), [(two_state(), 2.549, (2.42, 3.03)), (F16, 1, (0.3683, 0.3687))])
def test_the_published_worst_case_gains(plant, gamma, gains):
    A, B, G = plant
    both = [scipy_saddle(A, B, G, gamma)[0], scipy_optimum(A, B, np.eye(len(A)), np.eye(B.shape[1]))[0]]
    judged = rhpg.evaluate(WorstCase(rhpg.LQR(A, B, 1, 1), G, gamma), both)
    np.testing.assert_allclose(judged.worst_case_gain, gains, atol=0.005 if gamma > 1 else 0.00005)
    assert judged.relative_error[0] < 1e-9 and judged.cost_gap[0] < 1e-9 < judged.cost_gap[1]
    assert np.isinf(judged.cost_gap[1]) == (gains[1] > gamma)


def test_the_cost_gap_in_a_game_is_against_the_worst_reply():
    def cost(K):  # of x' = x + u + w, by the Riccati recursion of the maximiser
        P = 0
        for _ in range(200):
            P = 1 + K**2 + (1 - K) ** 2 * P / (1 - P / 4)
        return P

    judged = rhpg.evaluate(WorstCase(rhpg.LQR(1, 1, 1, 1), 1, 2), 0.9)
    assert judged.cost_gap == pytest.approx(cost(0.9) - (3 + 57**0.5) / 6)
    unmet = rhpg.evaluate(WorstCase(rhpg.LQR(1, 1, 1, 1), 1, 1), 0.9)
    assert np.isnan(unmet.gain_error) and unmet.worst_case_gain == pytest.approx(1.81**0.5 / 0.9)


@pytest.mark.parametrize("C", [POSITION, np.eye(2)])
def test_the_true_lqg_controller_has_the_textbook_cost(C):
    (A, B), W, V = CART, 0.01 * np.eye(2), 0.04 * np.eye(len(C))
    model = without_noise(A, B, C)._replace(L=kalman_gain(A, C, W, V)[0])
    K, P = scipy_optimum(A, B, np.eye(2), np.eye(1))
    predicted = scipy.linalg.solve_discrete_are(A.T, C.T, W, V)
    M = predicted @ C.T @ np.linalg.inv(C @ predicted @ C.T + V)
    filtered = np.hstack([np.eye(2) - M @ C, M, np.zeros((2, 2))])  # on (x, y, u, 1)
    weight = filtered.T @ filtered + np.diag([0] * (2 + len(C)) + [1, 0])
    controller = lqg_controller(model, design_regulator(model, weight))
    problem = rhpg.OutputFeedback(rhpg.LQR(A, B, 1, 1, process_noise=0.1), C, measurement_noise=0.2)
    judged = rhpg.evaluate(problem, controller)
    expected = np.trace(P @ W) + np.trace(K.T @ (1 + B.T @ P @ B) @ K @ (predicted - M @ C @ predicted))
    assert judged.cost == pytest.approx(expected) and np.isnan(judged.gain_error)
    if len(C) == 2:
        plain = rhpg.evaluate(rhpg.LQR(A, B, 1, 1, process_noise=0.1), controller)
        assert plain.lqr_cost < plain.cost < judged.cost


def test_lqg_with_sums_costs_what_a_simulation_adds_up():
    controller, model = cart_controller("lqg")
    problem = rhpg.IntegralAction(rhpg.OutputFeedback(rhpg.LQR(*CART, 1, 1), POSITION), POSITION, 0.01)
    x, memory, total = np.eye(2), np.zeros((2, 3)), 0  # a row for each direction of x0
    for _ in range(400):
        after, u = controller.step(memory, x[:, :1])
        total += (x**2).sum() + (u**2).sum() + 0.01 * (memory[:, 2] ** 2).sum()
        x, memory = x @ model.A.T + u @ model.B.T, after
    assert rhpg.evaluate(problem, controller).cost == pytest.approx(total)


@pytest.mark.parametrize("feedthrough", [False, True])
def test_on_its_own_model_lqg_has_the_poles_of_its_regulator_and_its_filter(feedthrough):
    model = random_model(0, feedthrough)
    controller, regulator = tracking_controller(model)
    A = np.block([[model.A, np.zeros((3, 1))], [model.C[:1], 1]]) - np.vstack([model.B, model.D[:1]]) @ regulator.K
    radius = np.abs([*np.linalg.eigvals(A), *np.linalg.eigvals(model.A - model.L @ model.C)]).max()
    judged = rhpg.evaluate(as_fitted(model), jax.tree.map(lambda leaf: np.stack([leaf, leaf]), controller))
    np.testing.assert_allclose(judged.spectral_radius, [radius, radius])
    assert (judged.disk_margin > 0).all() and np.isnan([judged.cost_gap, judged.worst_case_gain]).all()


def test_an_evaluation_is_plain_data():
    judged = rhpg.evaluate(rhpg.LQR(5, 0.33, 1, 1), 15)
    assert list(dataclasses.asdict(judged)) == ["gain_error", "relative_error", "cost_gap", "spectral_radius"]
    assert isinstance(judged.disk_margin, float)
    assert pickle.loads(pickle.dumps(judged)).worst_case_gain == pytest.approx(226**0.5 / 0.95)


def test_a_controller_for_another_problem_is_refused():
    controller, plant = cart_controller("state")[0], rhpg.LQR(*CART, 1, 1)
    with pytest.raises(ValueError, match="for 1 outputs and 1 inputs, but the plant has 2 and 1"):
        rhpg.evaluate(plant, cart_controller("lqg")[0])
    with pytest.raises(ValueError, match="does not sum the errors"):
        rhpg.evaluate(rhpg.IntegralAction(plant, [1, 1], 1), controller)
