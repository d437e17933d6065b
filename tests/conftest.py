import os
import signal
from pathlib import Path

import hypothesis
import jax
import pytest

# Compiling is most of a test's time. XLA's older code generator, where it still exists, halves that, and so does
# leaving out optimisations. Child processes, and so the commands, examples and notebooks, get XLA as users do.
_quick_generator = " --xla_cpu_use_fusion_emitters=false" if jax.__version_info__ < (0, 11) else ""
_users_flags = os.environ.get("XLA_FLAGS", "")
os.environ["XLA_FLAGS"] = _users_flags + _quick_generator
jax.config.update("jax_num_cpu_devices", 4)
jax.random.key(0)  # XLA reads its flags once
os.environ["XLA_FLAGS"] = _users_flags

# Test processes share the cores. BLAS threads that wait for each other would then make them several times slower.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--plants", type=Path, help="a folder of JSON plants, each with expected.K")
    parser.addoption("--mat", type=Path, help="a folder of controlgym's MATLAB files")
    parser.addoption("--logs", type=Path, help="a folder of public logs of real plants")
    parser.addoption("--humanoid", type=Path, help="a folder with MuJoCo's humanoid.xml and a stance.npz")


def _folder(request, option):
    folder = request.config.getoption(option)
    if folder is None:
        pytest.skip(f"needs --{option}=FOLDER")
    return folder.resolve()


@pytest.fixture
def logs_folder(request):
    return _folder(request, "logs")


@pytest.fixture
def humanoid_folder(request):
    return _folder(request, "humanoid")


def pytest_generate_tests(metafunc):
    for name, option, pattern in [("plant_file", "plants", "*.json"), ("mat_file", "mat", "*.mat")]:
        if name in metafunc.fixturenames:
            folder = metafunc.config.getoption(option)
            metafunc.parametrize(name, sorted(folder.resolve().glob(pattern)) if folder else [], ids=lambda p: p.stem)


@pytest.fixture(autouse=True, scope="session")
def shared_compilation_cache(tmp_path_factory):
    """Lets the child processes of this one test run reuse each other's compilations."""
    root = tmp_path_factory.getbasetemp()
    folder = str((root.parent if "PYTEST_XDIST_WORKER" in os.environ else root) / "compiled")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder


@pytest.fixture(autouse=True)
def precision(request):
    """Float32 unless a test is marked float64. Also undoes what the command line sets."""
    jax.config.update("jax_disable_most_optimizations", "plant_file" not in request.fixturenames)
    jax.config.update("jax_enable_x64", request.node.get_closest_marker("float64") is not None)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture(autouse=True, scope="session")
def interruptible():
    """A shell's background job ignores Ctrl-C, and so would these tests and the commands that they start."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)
