"""The steps between two rounds, on NumPy arrays. Nothing here compiles."""

import numpy as np
import pytest
from hypothesis import given, strategies

from benchmarks.hidden_states import measured
from rhpg_jax import Status
from rhpg_jax._controllers.lqg import lqg_controller
from rhpg_jax._lti.lqg import InnovationModel, Integral, design_regulator, kalman_gain, output_weight
from rhpg_jax._methods.identify.hidden_states import rounds
from rhpg_jax._methods.identify.hidden_states.cost import Predicted, fit_cost
from rhpg_jax._methods.identify.hidden_states.design import without_start_up
from rhpg_jax._methods.identify.hidden_states.episodes import Episode
from rhpg_jax._methods.identify.hidden_states.loop import as_compensator, close_loop, mean_cost
from rhpg_jax._methods.identify.hidden_states.padding import padded_design
from rhpg_jax._methods.identify.hidden_states.status_rules import Evidence, grows_along_episodes, status_of
from tests.helpers import random_definite, seeds

PLANT = measured("pendulum", outputs=1, sensor_noise=0.1, lag=0.5)


def true_model():
    L, innovations = kalman_gain(PLANT.A, PLANT.C, PLANT.G @ PLANT.G.T, PLANT.sensor_noise**2 * np.eye(1))
    return InnovationModel(PLANT.A, PLANT.B, PLANT.C, np.zeros((1, 1)), L, np.full(3, 0.1), np.ones(1)), innovations


@given(strategies.integers(600, 10**6), seeds)
def test_rounds_spend_the_whole_budget_and_end_with_one_validation(budget, seed):
    rng, spent, validates = np.random.default_rng(seed), 150, False
    while not validates:
        before, (spent, validates) = spent, rounds.next_end(spent, budget, lasted=rng.random() < 0.5)
        assert spent > before
    assert spent == budget
    assert budget - before == pytest.approx(0.15 * budget, abs=2)


def test_episodes_grow_while_they_last_and_shrink_when_cut_short():
    assert rounds.has_lasted(usable_steps=300, episodes=10, length=32)
    assert not rounds.has_lasted(usable_steps=100, episodes=10, length=32)
    assert rounds.next_length(32, usable=32, lasted=True, longest=500) == 128
    assert rounds.next_length(200, usable=200, lasted=True, longest=500) == 500
    assert rounds.next_length(128, usable=10, lasted=False, longest=500) == 20


GOOD = Evidence(strayed=0, ended_early=0, stable_share=1, excess_cost=0.01)


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({}, Status.OK),
        ({"order_is_too_low": True}, Status.OK),
        ({"excess_cost": 0.2}, Status.INACCURATE),
        ({"excess_cost": np.nan}, Status.INACCURATE),
        ({"excess_cost": 0.2, "order_is_too_low": True}, Status.HIDDEN_STATE),
        ({"stable_share": 0.8}, Status.NOT_ROBUST),
        ({"strayed": 0.5}, Status.UNSTABLE),
        ({"ended_early": 0.5}, Status.ENDED_EARLY),
        ({"is_concave": True}, Status.NOT_CONVEX),
        ({"has_optimum": False, "excess_cost": np.inf}, Status.NOT_STABILIZABLE),
        ({"unexplained_cost_grows": True}, Status.HIDDEN_MODE),
        ({"unexplained_cost_grows": True, "cost_fades": True}, Status.NOT_QUADRATIC),
    ],
)
def test_each_status_rule(change, status):
    assert status_of(GOOD._replace(**change), tolerance=0.05) == status


def test_only_a_growing_residual_points_to_an_unseen_mode():
    noise = np.random.default_rng(0).normal(size=(8, 200))
    assert not grows_along_episodes(list(noise), scale=1)
    assert not grows_along_episodes(list(noise * 0.9 ** np.arange(200)), scale=1)
    assert not grows_along_episodes(list(1e-12 * noise * 1.02 ** np.arange(200)), scale=1)
    assert grows_along_episodes(list(noise * 1.02 ** np.arange(200)), scale=1)


@pytest.mark.parametrize("only_totals", [False, True])
@given(seed=seeds)
def test_the_cost_is_recovered_in_any_units(only_totals, seed):
    rng = np.random.default_rng(seed)
    units = np.append(10 ** rng.uniform(-3, 3, 3), 1)
    weight, episodes, predicted = random_definite(rng, 4), [], []
    for _ in range(40):
        z = np.column_stack([rng.normal(size=(6, 3)) + 2, np.ones(6)])
        costs, (x, u, _) = ((z @ weight) * z).sum(axis=1), np.hsplit(z * units, [2, 3])
        if only_totals:
            costs = np.append(np.full(5, np.nan), costs.sum())
        episodes.append(Episode(u, x[:, :1], costs))
        predicted.append(Predicted(x, rng.normal(size=(6, 1))))
    found = np.delete(np.delete(fit_cost(episodes, predicted).weight, 2, axis=0), 2, axis=1)
    # The last row adds only the constant, which totals of one length cannot tell from a terminal one.
    np.testing.assert_allclose((found * np.outer(units, units))[:-1], weight[:-1], atol=1e-6)


def test_the_mean_cost_of_a_loop_is_that_of_the_true_plant():
    model, innovations = true_model()
    weight = output_weight(model, np.eye(1), np.eye(1))
    controller = lqg_controller(model, design_regulator(model, weight))
    found = mean_cost(close_loop(model, as_compensator(controller)), weight, np.zeros((0, 0)), innovations, np.zeros(1))
    expected = PLANT._replace(Q=PLANT.C.T @ PLANT.C).cost(controller.state_space()) + PLANT.sensor_noise**2
    assert found == pytest.approx(expected, rel=1e-8)


def test_a_padded_law_gives_the_inputs_of_its_controller():
    model, _ = true_model()
    integral = Integral(np.eye(1), np.eye(1), np.full(1, 2.0))
    regulator = design_regulator(model, output_weight(model, np.eye(1), np.eye(1)), integral)
    controller, law = lqg_controller(model, regulator), padded_design(model, regulator, 7).law
    memory, padded = controller.reset(), np.zeros(8)
    for y in np.random.default_rng(0).normal(size=(10, 1)):
        known = np.concatenate([padded, y, [1]])
        (memory, u), padded = controller.step(memory, y), law.update @ np.append(known, law.output @ known)
        np.testing.assert_allclose(law.output @ known, u, rtol=1e-9)


@given(seed=seeds)
def test_a_state_that_only_the_reset_stirs_leaves_the_cost_of_the_others_right(seed):
    rng, episodes, predicted = np.random.default_rng(seed), [], []
    for _ in range(20):
        x, u = rng.normal(size=(2, 30, 1))
        stirred = np.eye(30, 2) * x  # each is a copy of x for one step, so its square is its product with x
        states = np.hstack([x, stirred]) + 1e-9 * rng.normal(size=(30, 3))
        episodes.append(Episode(u, x, (x**2 + u**2)[:, 0].astype(np.float32).astype(float)))
        predicted.append(Predicted(states, rng.normal(size=(30, 1))))
    fit = fit_cost(episodes, predicted)
    assert not fit.is_concave
    np.testing.assert_allclose(fit.weight[np.ix_([0, 4], [0, 4])], np.eye(2), atol=1e-4)


@pytest.mark.parametrize(
    ("lengths", "kept"), [([32, 32, 17], [22, 22, 7]), ([100, 8, 8, 8], [90]), ([16, 16, 30], [14, 14, 28]), ([], [])]
)
def test_every_episode_loses_the_same_start(lengths, kept):
    episodes = [Episode(*np.zeros((2, length, 1)), np.zeros(length)) for length in lengths]
    assert [len(episode.u) for episode in without_start_up(episodes)] == kept
