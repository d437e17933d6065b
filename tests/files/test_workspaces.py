"""Whole MATLAB and Octave workspaces: their formats, and the variables in them that only look like a plant's."""

import gzip
import json
import struct
import sys
import warnings

import jax
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.signal
import scipy.sparse
from hypothesis import given

import rhpg_jax as rhpg
from rhpg_jax._files.plants import load_named_plant
from tests.helpers import ROOT, matrices, optimal_gain, random_plant, seeds

CASES = ROOT / "tests/cases"
SCALAR, SAMPLED = [0.383736], [3.99960, 2.09467]
UNIT_WEIGHTS = {"Q": 1, "R": 1}
AC, BC, EYE = np.array([[0.0, 1], [2, -1]]), np.array([[0.0], [1]]), np.eye(2)
AD, BD, *_ = scipy.signal.cont2discrete((AC, BC, EYE, BC), 0.1)
CONTINUOUS, DISCRETE = {"A": AC, "B": BC, "Q": EYE, "R": 1.0}, {"A": AD, "B": BD, "Q": EYE, "R": 1.0}
P_DISCRETE = scipy.linalg.solve_discrete_are(AD, BD, EYE, 1)
P_CONTINUOUS = scipy.linalg.solve_continuous_are(AC, BC, EYE, 1)
VERSIONS = pytest.mark.parametrize("version", ["v7", "v7.3"])


def load(path, warning=None, **options):
    """The plant, which must come with this warning or with none."""
    if warning:
        with pytest.warns(UserWarning, match=warning):
            return rhpg.load_plant(path, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return rhpg.load_plant(path, **options)


def assert_gain(problem, gain):
    np.testing.assert_allclose(optimal_gain(problem), [gain], rtol=3e-6)


def cell(*entries):
    array = np.empty((1, len(entries)), object)
    for place, entry in enumerate(entries):
        array[0, place] = entry
    return array


def instance(classname, **properties):
    return pytest.importorskip("matio.utils.matclass").MatlabOpaque(properties, classname)


def ss_data(A, B, Ts, E=(), input_delay=0.0, internal=()):
    delay = {"Input": input_delay, "Output": 0.0, "Internal": np.array(internal)}
    return instance("ltipack.ssdata", a=A, b=B, c=np.ones((1, 2)), d=0.0, e=np.array(E), Delay=delay, Ts=Ts)


def ss(*arguments, **options):
    return instance("ss", Data_=ss_data(*arguments, **options))


@pytest.fixture
def save(tmp_path):
    def write(variables, version=None):
        path = tmp_path / "workspace.mat"
        if version:
            pytest.importorskip("matio").save_to_mat(path, variables, version=version)
        else:
            scipy.io.savemat(path, variables, do_compression=True)
        return path

    return write


@pytest.mark.parametrize(
    ("name", "options", "gain", "warning"),
    [
        ("workspace_Ts.mat", {}, SAMPLED, "Ad and Bd are taken as the plant"),
        ("workspace_Ts.mat", {"discretize": 0.1}, SAMPLED, None),
        ("workspace_Ts.mat", {"A": "Ad", "B": "Bd"}, SAMPLED, None),
        ("workspace_Ts.mat", {"A": "Ad"}, SAMPLED, "Bd is taken as the input matrix"),
        ("workspace_S_scalar.mat", {}, [0.0569179], "S solves the Riccati equation"),
        ("workspace_S_is_riccati.mat", {}, SAMPLED, "S solves the Riccati equation"),
        ("lowercase_s.json", {"S": 0}, SCALAR, None),
        ("workspace_r_radius.mat", {"R": "Rw"}, SAMPLED, None),
        ("descriptor_E.mat", {}, SAMPLED, "E is ignored.*--E E"),
        ("descriptor_E.mat", {"E": 1}, SAMPLED, None),
        ("descriptor_E.mat", {"E": "E"}, [4.17394, 0.724141], None),
        ("plant_beside_object.mat", {}, SCALAR, None),
        ("ss_continuous.mat", UNIT_WEIGHTS | {"discretize": 0.1}, SAMPLED, None),
        ("struct.mat", {}, SCALAR, None),
        ("struct.mat", {"A": "plant.A", "B": "plant.B"}, SCALAR, None),
        ("v73.mat", {}, SCALAR, None),
        ("octave_text.mat", UNIT_WEIGHTS, SCALAR, None),
        ("name_cp932.json", {}, SCALAR, None),
    ],
)
def test_one_file_of_each_kind(name, options, gain, warning):
    assert_gain(load(CASES / name, warning, **options), gain)


def test_a_lower_case_name_keeps_its_role_but_not_silently():
    assert load(CASES / "lowercase_s.json", "s is taken as the cross weight S").S == 0.5
    assert load(CASES / "workspace_r_radius.mat", "r is taken as the input weight R").R == 0.03


PLANT_AND_WEIGHTS = {"plant": {"A": AD, "B": BD}, "Q": EYE, "R": 1.0}
READ = {  # variables, options, the warning; each is the sampled plant
    "nested": ({"run": cell(1.0, {"model": {"A": AD, "B": BD}}), "weights": {"Q": EYE, "R": 1.0}}, {}, None),
    "matrices in a cell": ({"m": cell(AD, BD), **UNIT_WEIGHTS, "Q": EYE}, {"A": "m{1}", "B": "m{2}"}, None),
    "struct array": (
        {"p": np.array([(EYE, BC), (AD, BD)], [("A", object), ("B", object)])},
        {"A": "p(2)", **UNIT_WEIGHTS},
        None,
    ),
    "parameters a and b": (PLANT_AND_WEIGHTS | {"car": {"a": 1.2, "b": 1.4}}, {}, None),
    "another plant": (DISCRETE | {"observer": {"A": EYE / 2, "B": BC}}, {}, "observer.A may be the plant too"),
    "other weights": (DISCRETE | {"kalman": {"R": 2.0}}, {}, "also has kalman.R"),
    "a discrete plant and its Ts": (DISCRETE | {"Ts": 0.1, "dt": 0.001, "C": EYE, "N": 50}, {}, None),
    "twins of any name": (CONTINUOUS | {"F": AD, "G": BD}, {}, "F and G are taken"),
    "Ts alone": (CONTINUOUS | {"Ts": 0.1}, {"discretize": 0.1}, "though Ts is 0.1"),
    "S and twins": (CONTINUOUS | {"Ad": AD, "Bd": BD, "S": P_DISCRETE}, {}, "S solves|Ad and Bd"),
    "S from lqr": (CONTINUOUS | {"S": P_CONTINUOUS}, {"discretize": 0.1}, "as lqr returns"),
    "S for other weights": (DISCRETE | {"Q": 2 * EYE, "R": 2.0, "S": 2 * P_DISCRETE}, UNIT_WEIGHTS, "S solves"),
    "S is a struct": (DISCRETE | {"S": {"x": 1.0}}, {}, "S is ignored"),
    "s and Qn fit nothing": (DISCRETE | {"s": np.ones(7), "Qn": np.eye(3)}, {}, "(s|Qn) is ignored"),
    "E holds poles": (DISCRETE | {"E": np.array([[0.5 + 0.1j], [0.5 - 0.1j]])}, {}, None),
    "a huge log": (
        DISCRETE | {"log": {"x": scipy.sparse.csc_array((10**5, 10**4)), "y": cell(*[1.0] * 1001)}},
        {},
        None,
    ),
}
REFUSED = {  # variables, options, the complaint
    "two plants": (PLANT_AND_WEIGHTS | {"other": {"A": EYE, "B": BC}}, {}, "several plants: plant.A, other.A"),
    "two weights": ({"A": 1, "B": 1, "Q": 1, "x": {"R": 1}, "y": {"R": 2}}, {}, "could be R: x.R, y.R"),
    "Ad without Bd": (CONTINUOUS | {"Ts": 0.1, "Ad": AD}, {}, "Ad is A sampled every 0.1.*--discretize 0.1"),
    "Euler": (CONTINUOUS | {"dt": 0.1, "Ak": EYE + 0.1 * AC}, {}, "Euler.*--discretize 0.1"),
    "the continuous twin by name": (CONTINUOUS | {"Ad": AD, "Bd": BD}, {"A": "A"}, "--A Ad.*--B Bd"),
    "sampled twice": (DISCRETE | {"Ac": AC, "Bc": BC}, {"discretize": 0.1}, "already discrete, as A is Ac sampled"),
    "S from lqr": (CONTINUOUS | {"S": P_CONTINUOUS, "Ts": 0.1}, {}, "continuous Riccati.*--discretize"),
    "an old S": (DISCRETE | {"S": 2 * P_DISCRETE}, {}, "--S 0"),
    "singular E": (DISCRETE | {"E": np.ones((2, 2))}, {"E": "E"}, "E is singular"),
    "a struct for a matrix": (PLANT_AND_WEIGHTS, {"Q": "plant"}, "such as plant.A"),
}


@pytest.mark.parametrize("case", READ)
def test_stray_variables(case, save):
    variables, options, warning = READ[case]
    assert_gain(load(save(variables), warning, **options), SAMPLED)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", REFUSED)
def test_refusals_give_the_flag(case, save):
    variables, options, complaint = REFUSED[case]
    with pytest.raises(ValueError, match=complaint):
        rhpg.load_plant(save(variables), **options)


def test_doubts_without_proof_change_nothing(save):
    np.testing.assert_array_equal(load(save(CONTINUOUS | {"Ts": 0.1}), "like those of a continuous").A, AC)
    np.testing.assert_array_equal(load(save(CONTINUOUS | {"Ad": AD.round(2)}), "Ad may be its sampled").A, AC)
    assert load(save({"A": 2, "B": 1, "Q": 2, "R": 1, "S": 0.5, "K": 1}), "may be what dlqr returned").S == 0.5


def test_a_rounded_twin_leaves_ts_in_doubt_in_any_format(tmp_path):
    np.savez(path := tmp_path / "plant.npz", **CONTINUOUS, Ts=0.1, Ad=AD.round(3), Bd=BD.round(3))
    np.testing.assert_array_equal(load(path, "Ad may be its sampled").A, AC)
    assert_gain(load(path, "though Ts is 0.1", discretize=0.1), SAMPLED)


@pytest.mark.float64
def test_an_override_may_be_traced(save):
    path = save(DISCRETE | {"S": P_DISCRETE})
    assert jax.jit(lambda R: load(path, "S solves", R=R).R)(3.0) == 3


@given(seed=seeds)
def test_a_cross_weight_is_told_from_a_riccati_solution(seed, tmp_path_factory):
    plant, path = random_plant(seed), tmp_path_factory.mktemp("cross") / "plant.npz"
    variables = dict(zip("ABQRS", plant, strict=True))
    np.savez(path, **variables)
    np.testing.assert_array_equal(load(path).S, plant[4])
    np.savez(path, **variables | {"N": plant[4], "S": scipy.linalg.solve_discrete_are(*plant[:4], s=plant[4])})
    np.testing.assert_array_equal(load(path, "S solves").S, plant[4])


@VERSIONS
def test_state_space_objects(version, save):
    def read(warning=None, options=UNIT_WEIGHTS, **variables):
        return load(save(variables, version), warning, **options)

    clutter = {"G": instance("tf"), "s": instance("tf"), "bus": instance("Simulink.Bus"), "a": 1.0, "b": 2.0}
    assert_gain(read(sys=ss(AD, BD, 0.1), **clutter), SAMPLED)
    assert_gain(read(design={"sys": ss(2 * AD, 2 * BD, -1.0, E=2 * EYE), "G": instance("tf")}), SAMPLED)
    assert_gain(read("sysd.A and sysd.B", sysc=ss(AC, BC, 0.0), sysd=ss(AD, BD, 0.1)), SAMPLED)
    assert_gain(read(None, UNIT_WEIGHTS | {"A": "two"}, one=ss(EYE, BC, 0.1), two=ss(AD, BD, 0.1)), SAMPLED)
    assert_gain(read(None, UNIT_WEIGHTS | {"B": "sys.B"}, sys=ss(AD, BD, 0.1, input_delay=2.0)), SAMPLED)
    grid = instance("ss", Data_=cell(ss_data(EYE, BC, 0.1), ss_data(AD, BD, 0.1)))
    assert_gain(read(None, UNIT_WEIGHTS | {"A": "grid(2).A"}, grid=grid), SAMPLED)
    parameters = {name: instance("param.Continuous", Value_=value) for name, value in {"a": AD, "b": BD}.items()}
    identified = instance("idpack.ssdata", Structure=instance("pmodel.ss", **parameters), Ts=0.1)
    assert_gain(read(model=instance("idss", Data_=identified)), SAMPLED)
    for variables, complaint in [
        ({"sys": ss(AC, BC, 0.0), "Ts": 0.1}, "continuous time.*sys.Ts is 0"),
        ({"sys": ss(AC, BC, 0.0), "A": AC, "B": BC, "Ts": 0.1}, "continuous time.*sys.Ts is 0"),
        ({"sys": ss(AD, BD, 0.1, input_delay=2.0)}, "input delay"),
        ({"sys": ss(AD, BD, 0.1, internal=[2.0])}, "internal delays"),
        ({"one": ss(AD, BD, 0.1), "two": instance("ss")}, "several plants"),
        ({"G": instance("tf")}, "G is an object of class tf.*convert it with ss"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            read(**variables)


def test_an_object_from_before_classdef(save):
    def old(classname, **fields):
        record = np.array([tuple(fields.values())], [(name, object) for name in fields])
        return scipy.io.matlab.MatlabObject(record, classname)

    system = old("ss", a=cell(AC), b=cell(BC), e=cell(np.zeros((0, 0))), lti=old("lti", Ts=0.0))
    assert_gain(load(save({"sys": system}), discretize=0.1, **UNIT_WEIGHTS), SAMPLED)


def test_a_system_hands_out_its_c():
    plant = load_named_plant(CASES / "ss_continuous.mat", UNIT_WEIGHTS | {"C": None}, 0.1, pytest.fail)
    assert (plant.extras["C"].tolist(), plant.roles["C"]) == ([[1, 1]], "sys.C")


def test_without_mat_io_the_message_says_how_to_get_it(monkeypatch):
    for name in ("matio.v5.matreader5", "rhpg_jax._files.readers.matlab_hdf5"):
        monkeypatch.setitem(sys.modules, name, None)
    for name in ("ss_continuous.mat", "v73.mat"):
        with pytest.raises(ValueError, match="pip install .mat-io"):
            rhpg.load_plant(CASES / name, **UNIT_WEIGHTS)
    assert_gain(load(CASES / "plant_beside_object.mat"), SCALAR)


@VERSIONS
def test_kinds_of_matrix(version, save):
    variables = {
        "A": scipy.sparse.csc_array(AD),
        "B": BC.astype(bool),
        "Q": np.eye(2, dtype=np.int8),
        "R": np.float32(2),
    }
    path = save(variables | {"z": np.array([[1j]]), "name": "Düse", "none": np.zeros((0, 3))}, version)
    for loaded, expected in zip(matrices(load(path)), (AD, BC, EYE, [[2]]), strict=False):
        np.testing.assert_array_equal(loaded, expected)
    with pytest.raises(ValueError, match="z is complex"):
        load(path, R="z")


def test_version_4(tmp_path):
    scipy.io.savemat(tmp_path / "old.mat", DISCRETE, format="4")
    assert_gain(load(tmp_path / "old.mat"), SAMPLED)


OCTAVE = (CASES / "octave_workspace.txt").read_bytes().replace(b"\r\n", b"\n")


@pytest.mark.parametrize(
    "content",
    [
        OCTAVE,
        gzip.compress(OCTAVE),
        OCTAVE.decode().replace("\n", "\r\n").encode("utf-16"),
        (CASES / "octave_workspace.mat").read_bytes(),
    ],
    ids=["text", "gzip", "from Windows", "v7"],
)
def test_octave_workspaces(content, tmp_path):
    (path := tmp_path / "octave-workspace").write_bytes(content)
    for loaded, expected in zip(matrices(load(path)), ([[1, 0.5], [0, 1]], BC, np.diag([2, 3]), [[4]]), strict=False):
        np.testing.assert_array_equal(loaded, expected)
    other = load(path, A="whole", B="bag{2}", R="runs(2).gain")
    assert (other.A.tolist(), other.B.tolist(), other.R) == ([[1, 2], [3, 4]], [[5], [6]], 2)
    assert load(path, A="thin", B="flags").A.tolist() == [[1, 0.5], [0, 1]]


def test_octaves_own_kinds_of_matrix():
    problem = load(CASES / "octave_workspace.txt", A="swap", B=[0, 1], R="shared")
    assert (problem.A.tolist(), problem.R) == ([[0, 1], [1, 0]], 7)
    assert load(CASES / "octave_workspace.txt", A=0.5, B="ramp", Q=1, R=1).B.tolist() == [[0, 0.5]]
    with pytest.raises(ValueError, match="function handle, which is never run"):
        load(CASES / "octave_workspace.txt", R="law")


def nested_cells(depth):
    """A version 5 variable x = {{{...}}}, whose elements all claim one byte."""
    opening = struct.pack("<6I2I2iI4s", 14, 1, 6, 8, 1, 0, 5, 8, 1, 1, 0x10001, b"x")
    body = opening[8:] + opening * depth + struct.pack("<2I", 14, 0)
    return struct.pack("<2I", 14, len(body)) + body


def test_a_variable_beyond_the_limits_hides_no_other(save):
    path = save(DISCRETE)
    plant, huge_cell = path.read_bytes(), bytearray(nested_cells(0))
    huge_cell[32:40] = struct.pack("<2i", 10**5, 10**5)
    for variable, complaint in [(nested_cells(50_000), "nested deeper"), (huge_cell, "unpacks to more")]:
        path.write_bytes(plant + variable)
        assert_gain(load(path), SAMPLED)
        with pytest.raises(ValueError, match=complaint):
            load(path, Q="x")


def test_hdf5_stays_inside_the_file_and_the_limits(save, tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "outside.h5", "w") as file:
        file["R"] = [[5.0]]
        file["R"].attrs["MATLAB_class"] = np.bytes_("double")
    np.array([5.0]).tofile(tmp_path / "outside.raw")
    path = save(DISCRETE, "v7.3")
    with h5py.File(path, "a") as file:
        file["link"] = h5py.ExternalLink(tmp_path / "outside.h5", "R")
        raw = file.create_dataset("raw", (1, 1), float, external=[(tmp_path / "outside.raw", 0, 8)])
        loop = file.create_dataset("loop", (2, 1), h5py.ref_dtype)
        loop[0, 0] = loop[1, 0] = loop.ref
        raw.attrs["MATLAB_class"], loop.attrs["MATLAB_class"] = np.bytes_("double"), np.bytes_("cell")
    assert_gain(load(path), SAMPLED)
    for name, complaint in [("link", "never followed"), ("raw", "never followed"), ("loop{1}", "holds itself")]:
        with pytest.raises(ValueError, match=complaint):
            load(path, R=name)
    with h5py.File(path, "a") as file:
        file.create_dataset("bomb", (10**5, 10**5), float, compression="gzip").attrs["MATLAB_class"] = np.bytes_(
            "double"
        )
    with pytest.raises(ValueError, match="unpacks to more than the limit"):
        load(path)


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (b"Octave-1-L\0", "Octave's binary format"),
        (b"\x89HDF\r\n", "HDF5 file without"),
        (b"version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        (b"   1.0000000e+00   2.0000000e+00\n", "leave out -ascii"),
        (b"# name: A\n# type: double_range\n0 1e12 1\n", "more than the limit"),
        (b"# name: A\n# type: cell\n# rows: 1\n# columns: 1\n" * 40, "nested deeper"),
        (json.dumps({"name": "表"}, ensure_ascii=False).encode("cp932")[:-1], "encoding is not UTF-8"),
    ],
)
def test_a_whole_file_is_not_called_damaged(content, complaint, tmp_path):
    (tmp_path / "plant.mat").write_bytes(content)
    with pytest.raises(ValueError, match=complaint) as caught:
        load(tmp_path / "plant.mat")
    assert "is damaged" not in str(caught.value)


@pytest.mark.parametrize("name", ["v73.mat", "ss_continuous.mat", "octave_workspace.txt"])
def test_a_cut_file_is_called_damaged(name, tmp_path):
    content = (CASES / name).read_bytes()
    (tmp_path / "cut").write_bytes(content[: content.find(b"# name: tsam") if name.endswith("txt") else -100])
    with pytest.raises(ValueError, match="is damaged"):
        load(tmp_path / "cut")
