"""The LQG controller against the textbook's filter and regulator, computed by SciPy."""

import hypothesis
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from hypothesis import strategies

import rhpg_jax as rhpg
from rhpg_jax._controllers import loop
from rhpg_jax._controllers.lqg import lqg_controller
from rhpg_jax._lti.lqg import InnovationModel, Integral, design_regulator, kalman_gain, output_weight
from tests.controllers.examples import cart_controller, random_model, simulate, tracking_controller
from tests.helpers import random_definite, random_plant, scipy_optimum, seeds

pytestmark = pytest.mark.float64


@hypothesis.given(seed=seeds)
def test_it_is_the_textbook_filter_with_the_present_output_and_the_lqr_gain(seed):
    rng = np.random.default_rng(seed)
    (A, B, *_), C = random_plant(seed), rng.normal(size=(2, 3))
    W, V, Q, R = (random_definite(rng, size) for size in (3, 2, 2, 2))
    P = scipy.linalg.solve_discrete_are(A.T, C.T, W, V)
    M, K = P @ C.T @ np.linalg.inv(C @ P @ C.T + V), scipy_optimum(A, B, C.T @ Q @ C, R)[0]

    L, covariance = kalman_gain(A, C, W, V)
    model = InnovationModel(A, B, C, np.zeros((2, 2)), L, np.zeros(3), np.zeros(2))
    regulator = design_regulator(model, output_weight(model, Q, R))
    controller = lqg_controller(model, regulator)
    np.testing.assert_allclose(covariance, C @ P @ C.T + V, rtol=1e-7)
    np.testing.assert_allclose(regulator.K, K, rtol=1e-6, atol=1e-9)
    predicted, memory = np.zeros(3), controller.reset()
    for y in rng.normal(size=(5, 2)):
        filtered = predicted + M @ (y - C @ predicted)
        memory, u = controller.step(memory, y)
        np.testing.assert_allclose(u, -K @ filtered, rtol=1e-6, atol=1e-9)
        predicted = A @ filtered + B @ u
    poles = np.linalg.eigvals(A - B @ K), np.linalg.eigvals(A - A @ M @ C)
    assert loop.spectral_radius(controller, model) == pytest.approx(np.abs(poles).max(), rel=1e-5)


@hypothesis.settings(max_examples=8)
@hypothesis.given(seed=seeds, feedthrough=strategies.booleans())
def test_it_settles_at_the_cheapest_equilibrium(seed, feedthrough):
    model, rng = random_model(seed, feedthrough), np.random.default_rng(seed)
    weight = random_definite(rng, 3 + 2 + 2 + 1)  # on (x, y, u, 1), with every cross and linear term
    controller = lqg_controller(model, design_regulator(model, weight))
    at_rest = np.block([[model.A - np.eye(3), np.zeros((3, 2)), model.B], [model.C, -np.eye(2), model.D]])
    conditions = np.block([[weight[:-1, :-1], at_rest.T], [at_rest, np.zeros((5, 5))]])
    best = np.linalg.solve(conditions, -np.concatenate([weight[:-1, -1], model.drift, model.offset]))
    outputs, inputs = simulate(controller, model, 300)
    np.testing.assert_allclose([outputs[-1], inputs[-1]], [best[3:5], best[5:7]], atol=1e-6)


@pytest.mark.parametrize("feedthrough", [False, True])
def test_it_applies_the_regulator_to_the_predicted_state_and_the_sums(feedthrough):
    model, rng = random_model(1, feedthrough), np.random.default_rng(0)
    controller, regulator = tracking_controller(model)
    x, sums, u = np.zeros(3), np.zeros(1), np.linalg.lstsq(model.B, -model.drift)[0]
    y, memory = model.offset + model.D @ u, controller.reset()
    sums += feedthrough * (y[:1] - 3)
    for e in rng.normal(size=(20, 2)):
        memory, u = controller.step(memory, y if feedthrough else model.C @ x + model.offset + e)
        expected = regulator.feedforward - regulator.K @ np.concatenate([x, sums]) - regulator.innovation_gain @ e
        np.testing.assert_allclose(u, expected, atol=1e-9)
        y = model.C @ x + model.D @ u + model.offset + e
        x, sums = model.A @ x + model.B @ u + model.drift + model.L @ e, sums + y[:1] - 3
    assert memory.shape == (4,) and controller.window is None
    assert simulate(controller, model, 400, push=0.7, setpoint=-2)[0][-1, 0] == pytest.approx(-2)


@pytest.mark.parametrize("feedthrough", [False, True])
def test_reset_finds_the_equilibrium_that_shows_an_output(feedthrough):
    model = random_model(2, feedthrough)
    regulator = design_regulator(model, output_weight(model, np.eye(2), np.eye(2)))
    controller = lqg_controller(model, regulator)
    u = np.array([1.0, -2])
    x = np.linalg.solve(np.eye(3) - model.A, model.B @ u + model.drift)
    y = model.C @ x + model.D @ u + model.offset
    np.testing.assert_allclose(controller.step(controller.reset(y), y)[1], regulator.feedforward - regulator.K @ x)


def test_runs_side_by_side_in_numpy_in_jax_and_as_matrices():
    each = [tracking_controller(random_model(seed, seed == 1))[0] for seed in range(3)]
    together = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    outputs = np.random.default_rng(0).normal(size=(6, 2))
    _, in_jax = jax.jit(lambda own: jax.lax.scan(own.step, own.reset(), outputs))(together)
    _, unmoved = jax.lax.scan(together.step, together.reset(), 0 * outputs)
    for run, controller in enumerate(each):
        matrices = [matrix[run] for matrix in together.state_space()]
        linear = scipy.signal.dlsim((*matrices, 1), np.pad(outputs, ((0, 0), (0, 1))))[1]
        np.testing.assert_allclose(in_jax[:, run] - unmoved[:, run], linear, atol=1e-9)
        np.testing.assert_allclose(in_jax[0, run], controller.step(controller.reset(), outputs[0])[1])
        np.testing.assert_allclose(together.reset(outputs[0])[run], controller.reset(outputs[0]))


@pytest.mark.parametrize("kind", ["window", "lqg"])
def test_one_first_output_starts_every_run(kind):
    together = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), cart_controller(kind)[0])
    assert together.reset(1).shape == together.step(together.reset(1), 1)[0].shape == together.reset().shape


@pytest.mark.parametrize(("pole", "solvable"), [(0.99999, True), (1.0, False), (1.01, False)])
def test_a_mode_that_the_input_does_not_reach_must_be_stable(pole, solvable):
    A, B, C = np.array([[1.1, 1], [0, pole]]), np.array([[1.0], [0]]), np.array([[1.0, 0]])
    model = InnovationModel(
        A, B, C, np.zeros((1, 1)), kalman_gain(A, C, np.eye(2), np.eye(1))[0], *map(np.zeros, (2, 1))
    )
    weight = output_weight(model, np.eye(1), np.eye(1))
    if solvable:
        np.testing.assert_allclose(design_regulator(model, weight).K, scipy_optimum(A, B, C.T @ C, np.eye(1))[0])
    else:
        with pytest.raises(ValueError, match="does not reach an unstable mode"):
            design_regulator(model, weight)


def test_the_design_does_not_depend_on_scipy_succeeding(monkeypatch):
    model = random_model(3)
    expected = tracking_controller(model)[1].K

    def fail(*_, **__):
        raise ValueError("Reordering of (A, B) failed")

    monkeypatch.setattr(scipy.linalg, "solve_discrete_are", fail)
    np.testing.assert_allclose(tracking_controller(model)[1].K, expected)


def test_a_result_carries_it_and_offers_no_policy():
    model = random_model(4)
    controller, regulator = tracking_controller(model)
    share = loop.stable_share(controller, [model, model, model, model._replace(B=-model.B)])
    result = rhpg.Result._of_design(
        controller, regulator.K, regulator.feedforward, rhpg.Status.NOT_ROBUST, stabilizes=True, stable_share=share
    )
    assert result.K.shape == (2, 4) and not result.ok and result.queries == 0 and "75%" in result.message
    np.testing.assert_array_equal(result.controller.K, controller.K)
    assert repr(result).endswith("status=NOT_ROBUST, queries=0)")
    assert "status=[OK, UNSTABLE]" in repr(result._with(status=np.array([0, 3])))
    with pytest.raises(ValueError, match="controller.step"):
        result.policy(np.zeros(4))


@pytest.mark.parametrize("feedthrough", [0, 0.3])
@pytest.mark.parametrize("u", [5.0, 80.0])
def test_with_integral_action_it_takes_over_a_plant_at_rest_without_a_jolt(feedthrough, u):
    A, B, C, D = np.array([[0.9, 0.1], [0, 0.5]]), np.array([[0], [0.25]]), np.eye(1, 2), np.full((1, 1), feedthrough)
    model = InnovationModel.around(A, B, C, D, kalman_gain(A, C, np.eye(2), np.eye(1))[0], [50.0], np.array([45.0]))
    weight = output_weight(model, np.eye(1), 0.01 * np.eye(1), y0=45, u0=50)
    controller = lqg_controller(
        model, design_regulator(model, weight, Integral(np.eye(1), np.eye(1), np.full(1, 45.0)))
    )
    y = 45 + (C @ np.linalg.solve(np.eye(2) - A, B) + D)[0] * (u - 50)
    for memory in controller.reset(y), jax.jit(controller.reset)(y):
        for _ in range(5):
            memory, applied = controller.step(memory, y, setpoint=y)
            np.testing.assert_allclose(applied, u, rtol=1e-8)
