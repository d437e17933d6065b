"""Plain Python simulators: their thread, and what is left after they are stopped."""

import gc
import signal
import sqlite3
import threading
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rhpg_jax as rhpg
from rhpg_jax import Status
from tests.helpers import KEY

GOLDEN = (1 + 5**0.5) / 2


class Rig:
    """x' = 2x + u. It calls `hook` with the number of finished episodes before each one."""

    def __init__(self, hook=lambda finished: None):
        self.hook, self.seeds, self.steps = hook, [], 0

    def __call__(self, policy, steps, seed):
        self.hook(len(self.seeds))
        x, cost = np.random.default_rng(seed).uniform(-1, 1, 1), 0.0
        for _ in range(steps):
            u = policy(x)
            x, cost = 2 * x + u, cost + x @ x + u @ u
        self.seeds.append(seed)
        self.steps += steps
        return cost + x @ x


def problem_of(episode):
    return rhpg.PythonSimulator(episode, states=1, inputs=1, max_steps=60)


def learn(problem, **options):
    return rhpg.solve(problem, rhpg.LeastSquares(), KEY, runs=2, **options)


@pytest.mark.slow
def test_episodes_run_on_the_callers_thread_and_may_use_jax():
    database, threads = sqlite3.connect(":memory:"), set()

    def hook(finished):
        threads.add(threading.current_thread())
        assert database.execute("select 1").fetchone() == (1,)
        assert jnp.ones((64, 64)).sum() == 4096

    assert learn(problem_of(Rig(hook))).ok.all()
    assert threads == {threading.current_thread()}
    database.close()


@pytest.mark.slow
def test_float64_may_be_turned_on_for_one_call():
    with (jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64)(True):
        result = learn(problem_of(Rig()))
        assert result.K.dtype == np.float64
        np.testing.assert_allclose(result.K, GOLDEN, rtol=1e-8)


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def fault():
    raise OSError("the rig is offline")


@pytest.mark.parametrize(("stop", "error"), [(ctrl_c, KeyboardInterrupt), (fault, OSError)])
def test_a_stopped_solve_keeps_its_gain_and_goes_on_without_replaying(stop, error):
    unbroken = Rig()
    whole = learn(problem_of(unbroken))
    first, second = whole.queries
    stops = [0, 3, first - 1, first + second * 3 // 4]
    rig = Rig(lambda finished: stops and finished == stops[0] and [stops.pop(0), stop()])
    problem = problem_of(rig)
    for finished in list(stops):
        with pytest.raises(error, match="best_so_far"):
            learn(problem)
        partial = problem.best_so_far
        assert len(rig.seeds) == finished == partial.queries.sum()
        assert partial.status[1] == Status.INTERRUPTED
        assert partial.status[0] == (Status.OK if finished > first else Status.INTERRUPTED)
    np.testing.assert_allclose(partial.K, GOLDEN, rtol=0.02)

    resumed = learn(problem)
    assert problem.best_so_far is None
    assert (rig.seeds, rig.steps) == (unbroken.seeds, resumed.simulated_steps.sum())
    jax.tree.map(np.testing.assert_array_equal, resumed, whole)
    learn(problem)  # a finished call leaves nothing behind, as the simulator may have changed since
    assert rig.seeds == 2 * unbroken.seeds


def test_progress_counts_episodes_against_an_estimate(capsys):
    result = learn(problem_of(Rig()), progress=True)
    shown = capsys.readouterr().err
    assert "about" in shown
    assert f"{result.queries.sum():,}/{result.queries.sum():,} episodes" in shown


def test_an_episode_may_return_once_it_is_at_rest():
    def episode(policy, steps, seed):
        x, cost = np.random.default_rng(seed).uniform(-1, 1, 1), 0.0
        for _ in range(min(steps, 25)):
            taken.append(u := policy(x))
            x, cost = 2 * x + u, cost + x @ x + u @ u
        return cost + x @ x

    taken = []
    result = learn(problem_of(episode))
    assert result.ok.all()
    assert result.simulated_steps.sum() == len(taken)


def test_no_compiled_program_keeps_a_simulator_alive():
    rig = Rig()
    alive = weakref.ref(rig)
    learn(problem_of(rig))
    del rig
    gc.collect()
    assert alive() is None


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_jit_and_vmap_are_refused(transform):
    problem, keys = problem_of(Rig()), KEY if transform is jax.jit else jax.random.split(KEY)
    with pytest.raises(ValueError, match="runs="):
        transform(lambda key: rhpg.solve(problem, rhpg.LeastSquares(), key))(keys)
