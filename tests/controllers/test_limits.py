"""Clipped inputs, without wind-up."""

import hypothesis
import jax
import numpy as np
import pytest
from hypothesis import strategies

import rhpg_jax as rhpg
from tests.controllers.examples import (
    CART,
    POSITION,
    cart_controller,
    learnt_controller,
    random_model,
    simulate,
    tracking_controller,
    without_noise,
)
from tests.helpers import KEY, seeds

pytestmark = pytest.mark.float64


@pytest.mark.parametrize("kind", ["state", "window", "lqg"])
@pytest.mark.parametrize("setpoint", [10, -10])
def test_the_cart_reaches_a_far_setpoint_without_overshoot(kind, setpoint):
    controller, model = cart_controller(kind)
    outputs, inputs = simulate(controller.limited(-1, 1), model, 600, setpoint=setpoint)
    assert np.abs(inputs).max() == 1
    assert (outputs[:, 0] / setpoint).max() < 1.1 and outputs[-1, 0] == pytest.approx(setpoint)


@pytest.mark.slow
def test_a_learnt_controller_runs_away_unless_it_knows_its_limits():
    problem = rhpg.IntegralAction(rhpg.LQR(*CART, 1, 1), POSITION, weight=0.01)
    controller = rhpg.solve(problem, rhpg.LeastSquares(), KEY).controller

    def positions(controller):
        x, memory = np.zeros(2), controller.reset()
        for _ in range(2000):
            memory, u = controller.step(memory, x, setpoint=10)
            x = CART[0] @ x + CART[1] @ np.clip(u, -1, 1)
            yield x[0]

    limited = list(positions(controller.limited(-1, 1)))
    assert max(map(abs, positions(controller))) > 1000
    assert max(limited) < 11 and limited[-1] == pytest.approx(10)


def test_a_setpoint_out_of_reach_leaves_no_trace():
    model = without_noise(np.array([[0.9]]), np.array([[0.1]]), np.eye(1))
    controller = learnt_controller(*model[:3], tracked=[[1]]).limited(0, 1)
    x, memory, sums = np.zeros(1), controller.reset(), []
    for _ in range(1000):
        memory, u = controller.step(memory, x, setpoint=5)
        x, sums = 0.9 * x + 0.1 * u, [*sums, memory[0]]
    assert x[0] == pytest.approx(1) and sums[-1] == pytest.approx(sums[200], abs=1e-9)


def test_a_free_input_takes_over_from_one_at_its_limit():
    model = without_noise(np.array([[0.9]]), np.array([[0.1, 0.1]]), np.eye(1))
    controller = learnt_controller(*model[:3], tracked=[[1]]).limited(None, [1, None])
    outputs, inputs = simulate(controller, model, 1000, setpoint=5)
    np.testing.assert_allclose([outputs[-1, 0], *inputs[-1]], [5, 1, 4])


def test_of_two_loops_only_the_clipped_one_stops_integrating():
    model = without_noise(0.9 * np.eye(2), 0.1 * np.eye(2), np.eye(2))
    controller = learnt_controller(*model[:3], tracked=np.eye(2)).limited(-1, 1)
    np.testing.assert_allclose(simulate(controller, model, 1000, setpoint=[5, 0.5])[0][-1], [1, 0.5])


def test_the_filter_is_told_the_input_that_was_applied():
    controller, model = cart_controller("lqg")
    limited, x, memory = controller.limited(-0.1, 0.1), np.zeros(2), controller.reset()
    for _ in range(50):
        memory, u = limited.step(memory, x[0], setpoint=10)
        x = model.A @ x + model.B @ u
    np.testing.assert_allclose(memory[:2], x)


@hypothesis.settings(max_examples=10)
@hypothesis.given(seed=seeds)
def test_limits_that_are_not_reached_change_nothing(seed):
    model = random_model(seed)
    controller = tracking_controller(model)[0]
    inputs = simulate(controller, model, 20)[1]
    roomy = controller.limited(0, 0).limited(inputs.min(axis=0) - 1, inputs.max(axis=0) + 1)
    np.testing.assert_array_equal(simulate(roomy, model, 20)[1], inputs)


@hypothesis.given(limit=strategies.floats(1e-6, 1e6))
def test_rounding_to_float32_never_passes_a_limit(limit):
    controller = jax.tree.map(np.float32, learnt_controller(*CART, np.eye(2))).limited(-limit, limit)
    u = controller.step(controller.reset(), np.float32([[1e9, 0], [-1e9, 0]]))[1]
    assert (
        u.dtype == np.float32 and (1 - 2e-7) * limit <= np.abs(u.astype(float)).min() <= float(np.abs(u).max()) <= limit
    )


def test_traced_limits_and_runs_agree_with_numpy():
    each = [tracking_controller(random_model(seed))[0] for seed in range(3)]
    together = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    outputs = np.random.default_rng(0).normal(size=(8, 2))

    @jax.jit
    def last_memory(controller, high):
        return jax.lax.scan(controller.limited(-0.5, high).step, controller.reset(), outputs)[0]

    for controller, found in zip(each, last_memory(together, np.array([0.3, np.inf])), strict=True):
        limited, memory = controller.limited(-0.5, [0.3, None]), controller.reset()
        for y in outputs:
            memory = limited.step(memory, y)[0]
        np.testing.assert_allclose(found, memory)


@pytest.mark.parametrize(
    ("low", "high", "complaint"),
    [
        (1, -1, "low must not be above high"),
        (np.nan, 1, "low must hold real numbers"),
        (0, "1", "high must hold real numbers"),
        ([0, 0, 0], 1, r"shape \(3,\)"),
        (np.inf, None, "no finite input"),
    ],
)
def test_bad_limits_name_the_cause(low, high, complaint):
    with pytest.raises(ValueError, match=complaint):
        cart_controller("state")[0].limited(low, high)
