"""The benchmark's peers do the same work as the solver, and its check would notice if they did not."""

import shutil

import jax
import numpy as np
import pytest

import rhpg_jax as rhpg
from benchmarks import speed
from benchmarks.workloads import workload

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def usual_promotion():
    """One peer is JAX as it is usually written."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize("horizon", [1, 3])
def test_peers_reach_the_same_gain(horizon):
    work = workload("two-state", rhpg.load_plant("two-state"), horizon, 3000)
    ours = np.asarray(speed.prepare_solve(work)())
    for name, prepare in speed.contenders().items():
        if name != "C" or shutil.which("cc"):
            assert speed.disagreement(ours, np.asarray(prepare(work)())) < 5, name
    assert speed.disagreement(ours, np.asarray(speed.prepare_solve(work._replace(A=1.1 * work.A))())) > 5
