"""From a log to a checked controller, in one command."""

import ctypes
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.signal

import rhpg_jax as rhpg
from rhpg_jax._cli.commands.fit_figure import step_response
from rhpg_jax._cli.commands.fit_report import Design, Weights

COLUMNS = "--inputs", "Heater 1", "--outputs", "T $_$ */"
POLE, GAIN, ROOM = 0.9, 0.05, 20.0  # y' = ROOM + POLE (y - ROOM) + GAIN u


def heater(seed=0, numerator=(0, GAIN)):
    random = np.random.default_rng(seed)
    u = np.repeat(random.uniform(0, 100, 40), 10)
    return u, ROOM + scipy.signal.lfilter(numerator, [1, -POLE], u) + random.normal(0, 0.05, len(u))


def write_log(name, u, y, kept=slice(None)):
    rows = np.column_stack([2.0 * np.arange(len(u)), u, y])[kept]
    np.savetxt(name, rows, delimiter=",", header="Time,Heater 1,T $_$ */", comments="")
    return name


def test_the_report_and_the_saved_controller(cli):
    files = write_log("a.csv", *heater(0)), write_log("b.csv", *heater(1), np.arange(400) != 100)
    options = "--R", 0.1, "--integral", 0.01, "--limits", 0, 100, "--setpoint", 60
    report = cli("fit", *files, *COLUMNS, *options, "--out", "heater.mat", "--out-model", "model.npz", "--json")
    assert (report["status"], report["order"], report["dt"], report["stable_share"]) == ("ok", 1, 2, 1)
    assert report["score"] > 95 and report["model"]["A"][0][0] == pytest.approx(POLE, abs=0.002)
    assert [log["gaps"] for log in report["logs"]] == [[], [100]]
    assert "b.csv: The log has 1 gap" in report["warnings"][0] and "1 gap" in cli.errors

    result = rhpg.load_result("heater.mat")
    np.testing.assert_allclose(result.K, rhpg.lqg(rhpg.load_result("model.npz"), 1, 0.1, integral=0.01).K)
    y, memory, inputs = ROOM, result.controller.reset(ROOM), []
    for t in range(400):  # at first the setpoint is out of reach
        memory, (u,) = result.controller.step(memory, y, 90 if t < 100 else None)
        y = ROOM + POLE * (y - ROOM) + GAIN * u
        inputs.append(u)
    assert y == pytest.approx(60, abs=0.01) and max(inputs) == 100


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_header_holds_the_true_plant_at_the_setpoint(cli):
    options = "--integral", 0.01, "--limits", 0, 100, "--setpoint", 60, "--c-type", "float"
    text = cli("fit", write_log("run.csv", *heater()), *COLUMNS, *options, "--out", "heater.h", "--plot", "heater.png")
    assert "400 rows, one every 2 s" in text and Path("heater.png").read_bytes().startswith(b"\x89PNG")
    Path("loop.c").write_text(f"""
        #include "heater.h"
        double settle(void) {{
            heater_state state;
            float y = {ROOM}, u;
            heater_reset(&state, &y);
            for (int step = 0; step < 500; step++) {{
                heater_step(&state, &y, &u);
                y = {ROOM} + {POLE} * (y - {ROOM}) + {GAIN} * u;
            }}
            return y;
        }}""")
    subprocess.run(["cc", "-std=c99", "-Wall", "-Werror", "-shared", "-fPIC", "loop.c", "-o", "loop.so"], check=True)
    settle = ctypes.CDLL(str(Path("loop.so").resolve())).settle
    settle.restype = ctypes.c_double
    assert settle() == pytest.approx(60, abs=0.01)


@pytest.mark.slow
def test_a_poor_log_gets_a_picture_but_no_header(cli):
    log = write_log("run.csv", np.full(400, 50.0), heater()[1])
    options = "--integral", 1, "--setpoint", 60, "--out", "heater.h", "--plot", "heater.svg", "--json"
    assert cli("fit", log, *COLUMNS, *options, status=1)["status"] == "poor_excitation"
    assert "heater.h is not written" in cli.errors and "do not use this controller" in cli.errors
    assert Path("heater.svg").exists() and not Path("heater.h").exists()


@pytest.mark.parametrize("numerator", [(0, GAIN), (GAIN,)], ids=["plain", "feedthrough"])
def test_the_pictures_step_is_one_that_the_limits_allow(numerator):
    log = rhpg.Log(*heater(numerator=numerator))
    model = rhpg.fit(log, 1)
    limits = np.array([[0], model.u0 + 1])
    result = rhpg.lqg(model, 1, 1, integral=0.01)
    result = result._with(_controller=result.controller.limited(*limits))
    u, y, target = step_response(Design({"run": log}, model, Weights(1, 1, 0.01), limits, result), None)
    assert model.D.any() == (len(numerator) == 1)
    assert target == pytest.approx(model.y0 - log.y.std()) and y[-1] == pytest.approx(target, rel=0.01)
    true = scipy.signal.lfilter(numerator, [1, -POLE], u[:, 0] - model.u0)
    np.testing.assert_allclose(y[:, 0] - model.y0, true, atol=0.1)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ((), '1 "Heater 1"'),
        (("./run.csv", *COLUMNS), "given twice"),
        (("missing.csv", *COLUMNS), "missing.csv"),
        ((*COLUMNS, "--setpoint", 1), "--setpoint needs --integral"),
        ((*COLUMNS, "--out", "heater.txt"), "must end in"),
        ((*COLUMNS, "--out", "old.h"), "already exists"),
        ((*COLUMNS, "--out", "a.npz", "--out-model", "a.npz"), "named twice"),
        ((*COLUMNS, "--limits", 100, 0), "100 is not below 0"),
        ((*COLUMNS, "--order", 1, "--Q", 1, 2), "the model has 1 output"),
    ],
)
def test_refusals(cli, arguments, complaint):
    Path("old.h").write_text("kept")
    assert complaint in cli("fit", write_log("run.csv", *heater()), *arguments, status=2)
    assert Path("old.h").read_text() == "kept"


@pytest.mark.slow
def test_public_logs(cli, logs_folder):
    arm = cli("fit", logs_folder / "slicot/robot_arm_dat.mat", "--inputs", 0, "--outputs", 1, "--R", 1e4, "--json")
    assert arm["score"] >= 90
    cli("fit", logs_folder / "sitforc/rc_data.csv", "--inputs", 0, "--outputs", 1, status=1)
    assert "was not logged" in cli.errors


@pytest.mark.parametrize(("setpoint", "warned"), [(69, False), (71, True), (19, True)])
def test_a_setpoint_beyond_the_limits_gets_a_warning(cli, setpoint, warned):
    options = "--integral", 0.01, "--limits", 0, 100, "--setpoint", setpoint, "--json"
    report = cli("fit", write_log("a.csv", *heater()), *COLUMNS, *options)
    assert any("holds the setpoint" in doubt for doubt in report["warnings"]) == warned
