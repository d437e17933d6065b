import hypothesis
import numpy as np
import pytest
from hypothesis import strategies

import rhpg_jax as rhpg
from benchmarks.hidden_states import measured
from benchmarks.logs import REAL_LOGS, closed_loop_log, simulation_score
from rhpg_jax._identification.delays import with_delay_states
from rhpg_jax._lti.lqg import InnovationModel
from tests.identification.examples import heater_log, lag, response_of, steps

HEATER = 0.05 * 0.9 ** np.arange(12)  # its response to a pulse


@pytest.fixture(scope="module")
def heater():
    return rhpg.fit(heater_log())


def test_a_log_gives_the_plant_its_operating_point_and_its_noise(heater):
    assert (heater.ok, heater.order, heater.delays, heater.dt, heater.inputs) == (True, 1, (0,), 2.0, ("heater",))
    np.testing.assert_allclose(response_of(heater).ravel(), [0, *HEATER], atol=5e-4)
    assert heater.y0 == pytest.approx(20 + 0.5 * heater.u0, abs=0.03)
    assert heater.u0 == pytest.approx(heater_log().u.mean(), abs=1)
    assert heater.innovation_covariance.item() == pytest.approx(0.2**2, rel=0.15)


def test_the_score_is_that_of_a_simulation_of_the_last_rows(heater):
    log, ((u, y, simulated),) = heater_log(), heater.held_out
    assert (u.tolist(), y.tolist()) == (log.u[840:].tolist(), log.y[840:].tolist())
    assert heater.score == pytest.approx(100 * (1 - np.linalg.norm(y - simulated) / np.linalg.norm(y - y.mean())))
    true_plant = np.array([[[0.9]], [[0.05]], [[1]], [[0]]])
    assert heater.score == pytest.approx(simulation_score(true_plant, u, y - 20), abs=0.1)


@hypothesis.settings(max_examples=4, deadline=None, derandomize=True)
@hypothesis.given(powers=strategies.tuples(strategies.integers(-12, 12), strategies.integers(-12, 12)))
def test_units_and_offsets_change_nothing(heater, powers):
    log, (per_u, per_y) = heater_log(), 10.0 ** np.array(powers)
    model = rhpg.fit(rhpg.Log(per_u * (log.u + 1e3), per_y * (log.y + 1e4)))
    assert (model.ok, model.score) == (True, pytest.approx(heater.score, abs=1e-4))
    np.testing.assert_allclose(response_of(model) * per_u / per_y, response_of(heater), atol=1e-7)
    assert model.y0 / per_y - 1e4 == pytest.approx(heater.y0, abs=1e-4)


@pytest.mark.parametrize(("delay", "order"), [(2, "auto"), (60, "auto"), (7, 8)])
def test_a_delay_is_found(delay, order):
    model = rhpg.fit(heater_log(delay=delay), order)
    assert (model.ok, model.delays, model.order, model.A.shape) == (True, (delay,), delay + 1, (delay + 1,) * 2)
    np.testing.assert_allclose(response_of(model, delay + 12).ravel(), [0] * (delay + 1) + [*HEATER], atol=5e-4)
    assert np.abs(np.linalg.eigvals(model.A - model.L @ model.C)).max() < 1


def test_delay_states_delay_each_input_by_itself():
    rng = np.random.default_rng(0)
    model = InnovationModel(*(rng.normal(size=shape) for shape in [(2, 2), (2, 3), (1, 2), (1, 3), (2, 1), 2, 1]))
    delayed, plain = response_of(with_delay_states(model, (2, 0, 1), np.array([5, 1, 0.1]))), response_of(model)
    for j, delay in enumerate((2, 0, 1)):
        np.testing.assert_allclose(delayed[:, 0, j], np.pad(plain[:, 0, j], (delay, 0))[:13])


@pytest.mark.slow
def test_two_inputs_have_their_own_delays():
    rng = np.random.default_rng(0)
    u = np.column_stack([steps(rng), steps(rng, hold=22)])
    y = np.column_stack([lag(u[:, 0], delay=4) + lag(u[:, 1], 0.7, 25), lag(u[:, 1], 0.7, 25)])
    model = rhpg.fit(rhpg.Log(u, y + rng.normal(0, 0.2, y.shape)))
    assert (model.ok, model.delays, model.order) == (True, (4, 25), 31)


@pytest.mark.parametrize("hold", [1, 15])
def test_feedthrough_is_found_in_open_loop(hold):
    rng = np.random.default_rng(0)
    u = steps(rng, hold=hold)
    model = rhpg.fit(rhpg.Log(u, 0.5 * lag(u) + 0.3 * u + rng.normal(0, 0.2, len(u))))
    np.testing.assert_allclose(response_of(model).ravel(), [0.3, *HEATER], atol=1e-3)


def fed_back_log(excitation, *, feedthrough=0.0, digits=12):
    """The heater under PI control, which acts on the last step's output if the heater has feedthrough."""
    rng = np.random.default_rng(0)
    u, y, x, total = excitation * rng.normal(size=1500), rng.normal(0, 0.2, 1500), 0.0, 0.0
    for t, disturbance in enumerate(rng.normal(0, 0.05, 1500)):
        y[t] += x
        seen = (y[t - 1] if t else 0) if feedthrough else y[t]
        total += seen
        u[t] -= 2 * seen + 0.1 * total
        y[t] += feedthrough * u[t]
        x = 0.9 * x + 0.05 * u[t] + disturbance
    return rhpg.Log(u.round(digits), y.round(digits))


def test_feedback_is_not_taken_for_feedthrough():
    model = rhpg.fit(fed_back_log(1.0))
    assert (model.ok, model.D.item()) == (True, 0)
    assert "feedthrough=True" in model.message
    np.testing.assert_allclose(response_of(model)[1:].ravel(), HEATER, atol=0.01)


def test_a_loop_with_an_input_that_looks_simple_gets_no_feedthrough():
    assert not rhpg.fit(closed_loop_log(measured("pendulum", delay=3), 1000, 0.03, 0)).D.any()


def test_feedthrough_under_feedback_can_be_declared():
    model = rhpg.fit(fed_back_log(1.0, feedthrough=0.2), feedthrough=True)
    np.testing.assert_allclose(response_of(model).ravel(), [0.2, *HEATER], atol=0.015)


def test_gaps_and_several_logs_are_separate_experiments():
    log, rng = heater_log(), np.random.default_rng(1)
    kept = np.flatnonzero(rng.random(1200) > 0.04)
    gaps = np.flatnonzero(np.diff(kept) > 1) + 1
    model = rhpg.fit([rhpg.Log(log.u[kept], log.y[kept], gaps=gaps), heater_log(2, rows=200)])
    assert (model.ok, model.order, model.dt) == (True, 1, 2.0)
    np.testing.assert_allclose(response_of(model)[1:].ravel(), HEATER, atol=5e-4)


def test_an_unstable_plant_is_scored_on_short_simulations():
    model = rhpg.fit(closed_loop_log(measured("pendulum"), 2000, 1.0, 0))
    assert model.ok
    assert 1 < model.horizon < 30
    assert f"simulations of {model.horizon} steps" in model.message
    assert 30 < model.score < 100


def faulty_logs():
    rng = np.random.default_rng(0)
    u, noise, time = steps(rng), rng.normal(0, 0.2, 1200), np.arange(1200)
    y, sine, early = lag(u) + noise, np.sin(0.1 * time), np.where(time < 800, u, 50)
    poor, unconfirmed = rhpg.Status.POOR_EXCITATION, rhpg.Status.UNCONFIRMED
    return [
        (rhpg.Log(0 * u + 0.1, noise), poor, "'u1' never changes"),
        (rhpg.Log(np.column_stack([u, (3 - 2 * u).round(1)]), y), poor, "'u1' moves together with 'u2'"),
        (fed_back_log(0.0, digits=3), poor, "follows from the outputs"),
        (rhpg.Log(sine, lag(sine) + noise), poor, "one frequency"),
        (rhpg.Log(u[:100], y[:100]), unconfirmed, "Only 30 rows"),
        (rhpg.Log(early, lag(early) + noise), unconfirmed, "'u1' hardly changes"),
        (rhpg.Log(u, np.column_stack([y, 0 * y])), unconfirmed, "'y2' never changes"),
        (rhpg.Log(u, np.where(time < 840, 1, 2) * (y - 50)), unconfirmed, "'y1' scores"),
        (rhpg.Log(u, noise), unconfirmed, "do not help|scores"),
    ]


@pytest.mark.parametrize(("log", "status", "cause"), faulty_logs(), ids=[case[2] for case in faulty_logs()])
def test_a_log_that_supports_no_controller_says_why_and_what_to_record(log, status, cause):
    model = rhpg.fit(log)
    assert (model.ok, model.status) == (False, status)
    assert any(words in model.message for words in cause.split("|"))
    assert "Record" in model.message


def test_a_poor_score_that_is_only_noise_is_ok():
    model = rhpg.fit(heater_log(noise=15))
    assert model.ok
    assert model.score < 30


TWO = rhpg.Log(np.eye(2), [1, 2], inputs=["a", "b"])


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        (([],), TypeError, "must be a Log"),
        (("run.csv",), TypeError, "load_log"),
        ((heater_log(rows=12),), ValueError, "too few rows to fit a model and to test it: 12"),
        ((rhpg.Log(np.eye(2, 30), np.eye(2, 30)),), ValueError, "a row for each step"),
        (([heater_log(), TWO],), ValueError, "log 2 has"),
        (([TWO, rhpg.Log(np.eye(2), [1, 2], inputs=["b", "a"])],), ValueError, "in the same order"),
        (([heater_log(), rhpg.Log([1], [1], dt=1)],), ValueError, "sample times from 1 to 2"),
        ((rhpg.Log([1, 2], [1, -1e308]),), ValueError, r"size 1e\+308"),
        ((heater_log(), "best"), ValueError, 'must be "auto" or a number'),
        ((heater_log(), 0), ValueError, "order must be positive"),
        ((heater_log(), 500), ValueError, "order=500 is too high"),
    ],
)
def test_bad_arguments_are_refused_with_the_cause(arguments, error, cause):
    with pytest.raises(error, match=cause):
        rhpg.fit(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "least_score"),
    [("slicot/robot_arm_dat.mat", 90), ("motor/PRBS-FS500.csv", 53), ("tclab/data_no_headers.csv", None)],
)
def test_real_logs(logs_folder, name, least_score):
    model = rhpg.fit(rhpg.load_log(logs_folder / name, *REAL_LOGS[name]))
    assert model.ok == (least_score is not None)
    assert least_score is None or model.score >= least_score


@pytest.mark.slow
def test_a_long_log_is_fitted_from_all_its_rows():
    model = rhpg.fit(heater_log(rows=300_000, noise=2))
    assert (model.ok, model.order) == (True, 1)
    np.testing.assert_allclose(response_of(model)[1:].ravel(), HEATER, atol=1e-4)
