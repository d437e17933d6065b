import io
import json
import os
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse

import rhpg_jax as rhpg
from rhpg_jax._core.counter import Counter
from rhpg_jax._files.names import file_stem, plain_text
from rhpg_jax._protocols.result import History
from tests.helpers import DI, ROOT, matrices, optimal_gain

PLANT = {"A": [[1, 0.5], [0, 1]], "B": [[0], [1]], "Q": [[2, 0], [0, 3]], "R": [[4]], "S": [[0.5], [0.25]]}
TEXT = json.dumps(PLANT | {"name": "Düse"}, indent=1, ensure_ascii=False)
CONTINUOUS = [[0, 1], [0, 0]], DI[1], np.eye(2), np.zeros((2, 1))


def saved(save, **variables):
    buffer = io.BytesIO()
    save(buffer, **variables)
    return buffer.getvalue()


def mat(buffer, **variables):
    scipy.io.savemat(buffer, variables, do_compression=True)


def as_json(**changes):
    return json.dumps(PLANT | changes).encode()


def npz_claiming(shape):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive, archive.open("A.npy", "w") as entry:
        np.lib.format.write_array_header_1_0(entry, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return buffer.getvalue()


SAME = {
    "utf-8": TEXT.encode(),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "code page": TEXT.encode("cp1252"),
    "windows line ends": TEXT.replace("\n", "\r\n").encode(),
    "lower-case keys": TEXT.lower().encode(),
    "extra keys": as_json(notes={"x": [1, None]}, n=2, r="a remark", dt=0.1, N=[], terminal=[]),
    "numbers in quotes": as_json(A=[["1", " 0.5"], ["0", "1e0"]], R="4"),
    "npz": saved(np.savez_compressed, **PLANT, remark=np.array([{}])),
    "mat": saved(mat, **PLANT | {"A": scipy.sparse.csc_array(PLANT["A"]), "options": {"x": 1}}),
}

REFUSED = {
    "no B": (b'{"A": 1, "B2": 1, "C": 1}', "has no B, Q, R. Its variables are: A, B2, C"),
    "N": (b'{"A": 1, "B": 1, "Q": 1, "R": 1, "N": 0.5}', "horizon or a cross weight"),
    "lower-case n": (b'{"a": 1, "b": 1, "q": 1, "r": 1, "n": 0.5}', "horizon or a cross weight"),
    "decimal comma": (as_json(R="4,5"), "R is '4,5'.*decimal point"),
    "null entry": (as_json(Q=[[2, None], [0, 3]]), r"Q\[0\]\[1\] is None"),
    "repeated key": (b'{"A": 1, "A": 2, "B": 1, "Q": 1, "R": 1}', "A is given twice"),
    "two terminal costs": (as_json(terminal=1, Qf=2), "both terminal and Qf"),
    "continuous": (as_json(dt=0), "continuous time"),
    "not JSON": (b'{"A": 1,\n}', "not valid JSON at line"),
    "not an object": (b"[1]", "one JSON object"),
    "empty": (b"", "is empty"),
    "deep": (b'{"A": ' + b"[" * 100_000, "nested deeper than the limit"),
    "wide": (as_json(A=[0] * 1001), "above the limit of 1,000"),
    "huge npz": (npz_claiming((10**6, 10**6)), "unpacks to more than the limit"),
    "huge sparse mat": (saved(mat, A=scipy.sparse.csc_array((10**5, 10**5))), "unpacks to more than the limit"),
    "pickle": (saved(np.savez, **PLANT | {"A": np.array([{}])}), "pickled Python objects, which are never loaded"),
    "cut npz": (saved(np.savez, **PLANT)[:200], "damaged"),
    "cut mat": (saved(mat, **PLANT)[:170], "damaged"),
    "v7.3": (b"MATLAB 7.3 MAT-file".ljust(600), "v7.3.*-v7"),
}


@pytest.mark.parametrize("case", SAME)
def test_files_as_people_save_them(case, tmp_path):
    (tmp_path / "plant").write_bytes(SAME[case])
    for loaded, expected in zip(matrices(rhpg.load_plant(tmp_path / "plant")), PLANT.values(), strict=True):
        np.testing.assert_array_equal(loaded, expected)


@pytest.mark.parametrize("case", REFUSED)
def test_bad_files_name_the_cause(case, tmp_path):
    content, complaint = REFUSED[case]
    (tmp_path / "plant").write_bytes(content)
    with pytest.raises(ValueError, match=complaint):
        rhpg.load_plant(tmp_path / "plant")


def test_too_large_a_file_is_refused(tmp_path):
    with open(tmp_path / "plant.json", "wb") as file:
        file.truncate(2**27 + 1)
    with pytest.raises(ValueError, match="larger than the limit of 128 MiB"):
        rhpg.load_plant(tmp_path / "plant.json")


def test_the_user_says_what_n_means(tmp_path):
    (tmp_path / "plant.json").write_text('{"A": 1, "B2": 3, "Q": 1, "N": 0.5}')
    assert rhpg.load_plant(tmp_path / "plant.json", B="B2", R=2, S="N").S == 0.5
    assert rhpg.load_plant(tmp_path / "plant.json", B="B2", R=2, S=0).S == 0


@pytest.mark.parametrize("library", ["scipy", "control"])
def test_system_objects(library):
    make = scipy.signal.StateSpace if library == "scipy" else pytest.importorskip("control").ss
    sampled = rhpg.load_plant(make(*CONTINUOUS), Q=1, R=1, discretize=0.1)
    np.testing.assert_allclose(optimal_gain(sampled), [[0.91707, 1.63560]], atol=1e-5)
    overridden = rhpg.load_plant(make(*CONTINUOUS), B=[0, 2], Q=1, R=1, discretize=0.1)
    np.testing.assert_allclose(overridden.B, 2 * sampled.B)
    discrete = make(*DI, *CONTINUOUS[2:], dt=0.5)
    np.testing.assert_array_equal(rhpg.load_plant(discrete, Q=1, R=1).A, DI[0])
    with pytest.raises(ValueError, match="continuous time and has no sample time"):
        rhpg.load_plant(make(*CONTINUOUS), Q=1, R=1)
    with pytest.raises(ValueError, match="already discrete"):
        rhpg.load_plant(discrete, Q=1, R=1, discretize=0.1)
    with pytest.raises(ValueError, match="use load_plant"):
        rhpg.dare(discrete, 1, 1, 1)


def test_python_controls_dt_none_is_of_unknown_time_base():
    system = pytest.importorskip("control").ss(*CONTINUOUS, dt=None)
    with pytest.raises(ValueError, match="dt=None, so its time base is unknown"):
        rhpg.load_plant(system, Q=1, R=1)
    np.testing.assert_allclose(rhpg.load_plant(system, Q=1, R=1, discretize=0.1).B, [[0.005], [0.1]])


def test_names_stay_plain_text():
    assert plain_text("a\x1b[31m\nb") == "a [31m b"
    assert file_stem("../../etc/$x$") == "etc_x"


def example_result():
    gains = np.arange(8, dtype=np.float32).reshape(2, 2, 1, 2)
    history = History(gains + 1, np.array([[1.0, 2], [3, 4]]))
    status, queries = np.array([0, 3], np.int32), Counter.of([5, 2**40 + 1])
    return rhpg.Result(gains, np.ones((2, 2)), status, queries, np.array([7.0, 8]), gains[:, 1], history)


def assert_is_example(loaded):
    expected = example_result()
    for name in ("K", "gains", "repeats", "status", "ok", "queries", "simulated_steps", "K_error"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(expected, name), strict=True)
    np.testing.assert_array_equal(loaded.history.K, expected.history.K)
    np.testing.assert_array_equal(loaded.history.queries, expected.history.queries)


@pytest.mark.parametrize(("name", "plain_reader"), [("result.npz", np.load), ("result.mat", scipy.io.loadmat)])
def test_results_round_trip_and_open_without_the_package(name, plain_reader, tmp_path):
    rhpg.save_result(example_result(), tmp_path / name)
    assert_is_example(rhpg.load_result(tmp_path / name))
    plain = dict(plain_reader(tmp_path / name))
    assert plain["format"] == 1
    np.testing.assert_array_equal(plain["K"], example_result().K)


@pytest.mark.parametrize("name", ["result.npz", "result.mat"])
def test_stored_format_1_results_open(name):
    assert_is_example(rhpg.load_result(ROOT / "tests/format_1" / name))


def test_earlier_results_survive(tmp_path, monkeypatch):
    path = tmp_path / "result.npz"
    path.write_bytes(b"earlier")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        rhpg.save_result(example_result(), path)

    def disk_full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space left"):
        rhpg.save_result(example_result(), path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"earlier"


@pytest.mark.parametrize(("variables", "complaint"), [({"format": 4}, "has format 4"), (PLANT, "not a saved result")])
def test_other_files_are_not_taken_for_results(variables, complaint, tmp_path):
    np.savez(tmp_path / "other.npz", **variables)
    with pytest.raises(ValueError, match=complaint):
        rhpg.load_result(tmp_path / "other.npz")
