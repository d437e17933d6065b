import warnings

import numpy as np
import pytest

import rhpg_jax as rhpg
from benchmarks.hidden_states import FAULTS, _helicopter, measured
from benchmarks.logs import closed_loop_log, design_from_log
from tests.identification.examples import heater_log, lag, steps

pytestmark = pytest.mark.filterwarnings("ignore:The disk margin")


@pytest.fixture(scope="module")
def heater():
    return rhpg.fit(heater_log(delay=3))


def run_heater(controller, load=0.0, setpoint=None):
    """The outputs of the true heater, from cold."""
    x, inputs, memory, outputs = 0.0, [0.0] * 3, controller.reset([20.0]), []
    for _ in range(400):
        outputs.append(20 + x)
        memory, u = controller.step(memory, [outputs[-1]], setpoint)
        inputs.append(u.item())
        x = 0.9 * x + 0.05 * (inputs.pop(0) + load)
    return np.array(outputs)


def test_the_controller_holds_the_operating_point_in_the_logs_units(heater):
    result = rhpg.lqg(heater, 1, 0.1)
    assert (result.ok, result.stable_share) == (True, 1)
    assert "100% of the models" in result.message
    assert run_heater(result.controller)[-1] == pytest.approx(heater.y0.item(), abs=0.05)


def test_integral_action_reaches_a_setpoint_under_a_load(heater):
    controller = rhpg.lqg(heater, 1, 0.1, integral=0.01).controller
    assert run_heater(controller, load=-15, setpoint=60.0)[-1] == pytest.approx(60, abs=1e-3)


def test_only_the_outputs_with_a_weight_are_summed():
    log = heater_log()
    second = lag(log.u[:, 0], 0.5) + np.random.default_rng(1).normal(0, 0.2, 1200)
    model = rhpg.fit(rhpg.Log(log.u, np.column_stack([log.y, second])))
    assert rhpg.lqg(model, [1, 2], 1, integral=[0.01, 0]).K.shape == (1, model.order + 1)
    with pytest.raises(ValueError, match="1 input can hold only 1"):
        rhpg.lqg(model, 1, 1, integral=0.01)


@pytest.mark.parametrize(
    ("weights", "cause"),
    [((-1, 1), "Q must be positive semidefinite"), ((1, 0), "R must be positive definite"), (([1, 1], 1), "1 output")],
)
def test_bad_weights_are_refused(heater, weights, cause):
    with pytest.raises(ValueError, match=cause):
        rhpg.lqg(heater, *weights)


def test_a_model_that_is_not_ok_passes_on_its_status_and_its_cause():
    model = rhpg.fit(rhpg.Log(np.ones(300), np.random.default_rng(0).normal(size=300)))
    result = rhpg.lqg(model, 1, 1, integral=0.1)
    assert (result.ok, result.status) == (False, rhpg.Status.POOR_EXCITATION)
    assert "'u1' never changes" in result.message


def test_a_thin_margin_gets_a_warning(heater):
    with pytest.warns(UserWarning, match="disk margin at the input is thin"):
        result = rhpg.lqg(rhpg.fit(closed_loop_log(measured("pendulum", delay=3), 1500, 1.0, 0)), 1, 1)
    assert "is thin" in result.message
    with warnings.catch_warnings(action="error"):
        assert rhpg.evaluate(heater, rhpg.lqg(heater, 1, 1)).disk_margin > 1


def test_a_weakly_excited_loop_is_not_ok_though_its_model_predicts_well():
    """The log shows only the closed loop, so the fit takes the cart for a stable plant of first order."""
    status, excess = design_from_log(measured("cart", outputs=1, sensor_noise=0.1), 3000, 0.003, 0)
    assert excess == np.inf
    assert status != rhpg.Status.OK


@pytest.mark.parametrize("kind", ["ramp", "random walk"])
def test_a_drift_that_no_input_reaches_is_no_fault_of_the_controller(kind):
    log, rng = heater_log(rows=2000, delay=3), np.random.default_rng(1)
    drift = 0.005 * np.arange(2000) if kind == "ramp" else rng.normal(0, 0.1, 2000).cumsum()
    result = rhpg.lqg(rhpg.fit(rhpg.Log(log.u, log.y[:, 0] + drift)), 1, 0.1, integral=0.01)
    assert result.ok
    assert run_heater(result.controller, setpoint=60.0)[-1] == pytest.approx(60, abs=0.2)  # the filter's drift fades


def test_a_few_sines_are_enough():
    rng = np.random.default_rng(0)
    u = sum(np.sin(frequency * np.arange(1500) + rng.uniform(0, 6)) for frequency in (0.02, 0.07, 0.15, 0.3, 0.6))
    assert rhpg.lqg(rhpg.fit(rhpg.Log(u, lag(u) + rng.normal(0, 0.01, 1500))), 1, 1, integral=0.01).ok


def test_a_plant_with_feedthrough_is_held_from_its_last_output():
    rng = np.random.default_rng(0)
    u = steps(rng)
    result = rhpg.lqg(rhpg.fit(rhpg.Log(u, lag(u) + 0.3 * u + rng.normal(0, 0.2, 1200))), 1, 1, integral=0.05)
    x, y, memory = 0.0, np.zeros(1), result.controller.reset([0.0])
    for _ in range(300):
        memory, u = result.controller.step(memory, y, 40.0)
        x, y = 0.9 * x + 0.1 * u, x + 0.3 * u
    assert (result.ok, y.item()) == (True, pytest.approx(40))


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_within_two_percent_of_lqg_from_a_closed_loop_log(fault):
    """Gusts far stronger than the excitation leave B uncertain, so that cost varies from log to log: take a median."""
    plant, seeds = measured("cart", **FAULTS[fault]), range(4 if fault == "gusts" else 1)
    statuses, excess = zip(*(design_from_log(plant, 20_000, 1.0, seed) for seed in seeds), strict=True)
    assert set(statuses) == {rhpg.Status.OK}
    assert -1e-9 < np.median(excess) < 0.02


@pytest.mark.slow
def test_he1_from_its_one_output(mat_file):
    if mat_file.stem != "he1":
        pytest.skip("only he1 has a single output")
    status, excess = design_from_log(_helicopter(mat_file.parent), 20_000, 1.0, 0)
    assert status == rhpg.Status.OK
    assert -1e-9 < excess < 0.02


@pytest.mark.slow
def test_no_controller_from_a_poor_log_is_ok_and_unstable():
    plants = [measured(body, **fault) for body in ("cart", "pendulum") for fault in FAULTS.values()]
    outcomes = [design_from_log(plant, 1000, size, 0) for plant in plants for size in (0.03, 0.3)]
    assert sum(excess == np.inf for _, excess in outcomes) >= 2
    assert all(excess < np.inf for status, excess in outcomes if status == rhpg.Status.OK)
