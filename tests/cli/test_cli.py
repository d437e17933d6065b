import json
import re
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.signal

import rhpg_jax as rhpg
from tests.helpers import DI, ROOT, relative_errors, scipy_optimum
from tests.plant_cases import GOOD, REFUSED

PNG = b"\x89PNG"


def write_plant(plant, **more):
    with open("plant.json", "w") as file:
        json.dump(dict(zip("ABQRS", plant, strict=False)) | more, file, default=lambda array: array.tolist())
    return "plant.json"


@pytest.mark.parametrize("case", GOOD)
def test_plants_as_people_have_them(cli, case):
    plant, gain, tolerance = GOOD[case]
    report = cli("solve", write_plant(plant), "--json")
    assert (report["ok"], report["status"], report["method"]) == (True, "ok", "least-squares")
    np.testing.assert_allclose(report["K"], [gain], atol=tolerance)


@pytest.mark.parametrize("case", [case for case in REFUSED if case != "complex"])
def test_refusals(cli, case):
    plant, complaint = REFUSED[case]
    assert re.search(complaint, cli("solve", write_plant(plant), status=2))


def test_discretize(cli):
    report = cli("solve", write_plant(([[0, 1], [0, 0]], DI[1], 1, 1)), "--discretize", 0.1, "--json")
    np.testing.assert_allclose(report["K"], [[0.91707, 1.63560]], atol=1e-5)


@pytest.mark.slow
def test_text_files_and_no_overwriting(cli, tmp_path):
    command = "solve", write_plant((*DI, 1, 1), name="\x1b[2J$a_$"), "--out", "gain.mat", "--plot", "gain.png"
    text = cli(*command)
    for part in ("u = -Kx", "0.4220824", "queries", "closed-loop radius", "distance from the Riccati optimum"):
        assert part in text
    assert "\x1b" not in text
    assert (tmp_path / "gain.png").read_bytes().startswith(PNG)
    assert rhpg.load_result("gain.mat").K[0, 0] == pytest.approx(0.4220824)
    assert "already exists" in cli(*command, status=2)
    cli(*command, "--overwrite")


def test_one_point_needs_no_other_flag_and_fails_loudly(cli):
    report = cli("solve", "scalar", "--method", "one-point", "--json")
    assert report["K"][0][0] == pytest.approx(14.5482, rel=0.01)
    report = cli("solve", "scalar", "--method", "one-point", "--steps", 2, "--json", status=1)
    assert (report["status"], report["cost_gap"]) == ("unstable", None)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("solve nowhere.json", "neither a file nor"),
        ("solve .", "is a folder"),
        ("solve scalar --steps 5", "--steps needs"),
        ("solve scalar --method one-point --steps 0", "steps must be positive"),
        ("solve scalar --horizon -1", "horizon must be positive"),
        ("solve scalar --seed -1", "seed must not be negative"),
        ("solve scalar --B B2", "no variable 'B2'"),
        ("solve scalar --out gain.txt", "must end in .npz"),
        ("solve scalar --discretize 0.1", "already discrete"),
        ("bounds scalar --eps 0", "eps must be positive"),
        ("bounds scalar --eps 1 --zeta 2", "zeta is a probability"),
        ("study --runs 0", "runs must be positive"),
        ("study --eps nan", "eps holds NaN"),
        ("study --processes 2", "go together"),
        ("propagation scalar --terminal 1", "Q_N is not above"),
    ],
)
def test_bad_input_exits_2(cli, tmp_path, arguments, complaint):
    assert complaint in cli(*arguments.split(), status=2)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "command", ["solve", "bounds --eps 0.1", "propagation --terminal 500 --runs 5 --max-horizon 4"]
)
def test_commands_say_how_they_read_the_plant(cli, command):
    command = *command.split(), ROOT / "tests/cases/workspace_Ts.mat", "--R", 1
    report = cli(*command, "--json")
    assert {"A": "Ad", "B": "Bd", "Q": "Q", "R": None}.items() <= report["roles"].items()
    assert report["time_base"]["taken_as"] == "discrete"
    assert "Ad is A sampled every 0.1" in report["time_base"]["reason"]
    assert "Ad and Bd" in report["warnings"][0]
    if command[0] != "propagation":
        text = cli(*command, "--discretize", 0.1)
        assert re.search("A = A, B = B, Q = Q, R as given.*taken as continuous time, as Ad is A", text, re.DOTALL)


def test_bounds(cli):
    assert cli("bounds", "two-state", "--eps", 0.01, "--json")["horizon"] == 9
    assert re.search(r"3\.15 before rounding.*new +prior", cli("bounds", "scalar", "--eps", 0.01), re.DOTALL)
    assert cli("bounds", write_plant((0.5, 1, 0, 1)), "--eps", 0.1, "--json")["horizon"] is None
    assert "Q is only semidefinite" in cli("bounds", "plant.json", "--eps", 0.1)


def test_propagation(cli, tmp_path):
    report = cli("propagation", "two-state", "--runs", 5, "--max-horizon", 4, "--out", "out", "--json")
    assert report["worst_error"] == np.load("out/propagation.npz")["error"].max(axis=0).tolist()
    assert (tmp_path / "out/propagation.png").read_bytes().startswith(PNG)


@pytest.mark.slow
def test_study_of_a_file_keeps_its_name_out_of_paths(cli, tmp_path):
    plant = write_plant((*DI, 1, 1), name="../up")
    command = "study", "--plant", plant, "--rule", "budget", "--method", "least-squares", "--runs", 4, "--out", "out"
    report = cli(*command, "--json")
    (series,), (reading,) = report["series"], report["plants"]
    assert (reading["roles"]["A"], reading["time_base"]["taken_as"]) == ("A", "discrete")
    assert (series["plant"], series["within_eps"]) == ("../up", [1] * 5)
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        "up-least-squares.npz",
        "settings.json",
        "study.json",
        "study.png",
    }
    assert re.search("A = A, B = B.*taken as discrete.*95% interval", cli(*command), re.DOTALL)


@pytest.mark.slow
def test_benchmark(cli, tmp_path):
    report = cli("benchmark", "--max-runs", 10, "--seconds", 0.02, "--out", "out", "--json")
    assert [row["runs"] for row in report["sweep"]] == [1, 10]
    assert {row["unroll"] for row in report["settings"]} == {1, 4, 16}
    assert (tmp_path / "out/benchmark.png").read_bytes().startswith(PNG)


@pytest.mark.slow
def test_one_point_on_a_public_plant(cli, request):
    folder = request.config.getoption("plants") or pytest.skip("needs --plants")
    path = request.config.invocation_params.dir / folder / "dean_large_transient.json"
    expected = np.array(json.loads(path.read_text())["expected"]["K"])
    assert relative_errors(cli("solve", path, "--method", "one-point", "--json")["K"], expected) < 0.05


@pytest.mark.slow
def test_controlgym_files(cli, mat_file):
    assert "B2" in cli("solve", mat_file, status=2)
    report = cli("solve", mat_file, "--B", "B2", "--Q", 1, "--R", 1, "--discretize", 0.1, "--json")
    A, B = (scipy.io.loadmat(mat_file)[name].astype(float) for name in ("A", "B2"))
    A, B, *_ = scipy.signal.cont2discrete((A, B, A, B), 0.1)
    assert relative_errors(report["K"], scipy_optimum(A, B, np.eye(len(A)), np.eye(B.shape[1]))[0]) < 1e-6


def test_ctrl_c_is_not_lost_in_a_garbage_collection():
    script = """
import gc, signal
from rhpg_jax._cli import main
from rhpg_jax._cli.commands import bounds

def interrupted_in_a_callback(_):
    gc.callbacks.append(lambda *_: signal.raise_signal(signal.SIGINT))
    gc.collect()
    return 0

signal.signal(signal.SIGINT, signal.default_int_handler)
bounds.run = interrupted_in_a_callback
main.main(["bounds", "scalar", "--eps", "1"])
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True).returncode == 130
