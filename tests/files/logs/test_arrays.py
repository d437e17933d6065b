"""Logs in files of named arrays, and the public logs of real plants."""

import json

import numpy as np
import pytest
import scipy.io

from rhpg_jax._files.logs.load import load_log

U, Y = np.random.default_rng(0).normal(size=(2, 2000, 2))
T = np.arange(2000) / 4


def save(folder, suffix, **arrays):
    path = folder / f"log{suffix}"
    if suffix == ".json":
        path.write_text(json.dumps(arrays, default=np.ndarray.tolist))
    else:
        scipy.io.savemat(path, arrays) if suffix == ".mat" else np.savez(path, **arrays)
    return path


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".json"])
@pytest.mark.parametrize(
    ("arrays", "inputs", "outputs"),
    [
        ({"t": T, "u": U, "y": Y, "note": "run 7"}, "u", "y"),
        ({"Ts": 0.25, "u": U.T, "a": Y[:, 0], "b": Y[:, 1:]}, ["u[0]", "u[1]"], ["A", "b"]),
        ({"fs": 4, "data": np.hstack([Y, U])}, [2, 3], ["0", "data[1]"]),
    ],
)
def test_vectors_and_matrices(tmp_path, suffix, arrays, inputs, outputs):
    log = load_log(save(tmp_path, suffix, **arrays), inputs, outputs)
    np.testing.assert_array_equal([log.u, log.y], [U, Y])
    assert log.dt == 0.25


def test_structs_records_and_dates(tmp_path):
    dates = np.datetime64("2024-03-04") + np.arange(2000) * np.timedelta64(250, "ms")
    records = np.rec.fromarrays([dates, U[:, 0], Y[:, 0]], names="time,u,y")
    for path in (
        save(tmp_path, ".mat", run={"time": T, "u": U[:, 0], "y": Y[:, 0]}),
        save(tmp_path, ".npz", run=records),
    ):
        log = load_log(path, "u", "run.y")
        np.testing.assert_array_equal([log.u, log.y], [U[:, :1], Y[:, :1]])
        assert log.dt == 0.25


@pytest.mark.parametrize(
    ("arrays", "inputs", "complaint"),
    [
        ({"u": U[1:], "y": Y}, "u", "1,999 rows, but .* has 2,000"),
        ({"u": U, "y": Y}, 0, "several arrays, so choose columns by name"),
        ({"u": U + 1j, "y": Y}, "u", "u is no vector or matrix of real numbers"),
        ({"u": np.array([{}, {}]), "y": Y}, "u", "pickled"),
        ({"v": U, "y": Y}, "u", r"No column is named 'u'.*v\[0\]"),
    ],
)
def test_refusals(tmp_path, arrays, inputs, complaint):
    with pytest.raises(ValueError, match=complaint):
        load_log(save(tmp_path, ".npz", **arrays), inputs, "y")


@pytest.mark.filterwarnings("ignore:.*1 gap")
@pytest.mark.parametrize(
    ("name", "inputs", "outputs", "time", "columns", "dt"),
    [
        ("tclab/data.txt", ["Heater 1", "Heater 2"], ["Temperature 1", "Temperature 2"], None, (1, 2, 3, 4), 3),
        ("tclab/data_no_headers.csv", [1, 2], [3, 4], 0, (1, 2, 3, 4), 1),
        *((f"motor/{name}-FS500.csv", "u", "y", None, (0, 1), 0.002) for name in ("Degrau", "Escada", "PRBS")),
    ],
)
def test_public_text_logs(logs_folder, name, inputs, outputs, time, columns, dt):
    log = load_log(logs_folder / name, inputs, outputs, time)
    expected = np.loadtxt(logs_folder / name, delimiter=",", skiprows=int(time is None), usecols=columns)
    np.testing.assert_array_equal(np.hstack([log.u, log.y]), expected)
    assert log.dt == pytest.approx(dt, rel=0.002)


def test_the_public_robot_arm(logs_folder):
    path = logs_folder / "slicot/robot_arm_dat.mat"
    log = load_log(path, 0, 1)
    np.testing.assert_array_equal(np.hstack([log.u, log.y]), scipy.io.loadmat(path)["robot_arm_dat"])


def test_the_public_log_without_an_input(logs_folder):
    path = logs_folder / "sitforc/rc_data.csv"
    with pytest.raises(ValueError, match="not logged"):
        load_log(path, [], [1], 0)
    with pytest.warns(UserWarning, match="as a time does"):
        assert load_log(path, 0, 1).y[[0, -1], 0].tolist() == [-0.003897, 4.995322]
