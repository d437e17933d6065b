import chex
import jax
import numpy as np
import optax
import pytest

import rhpg_jax as rhpg
from rhpg_jax import Status
from tests.helpers import DI, KEY, errors, optimal_gain

SCALAR = rhpg.load_plant("scalar")
OPTIMIZER = optax.sgd(lambda i: 0.03 / (i + 100.0))
PRINTED = rhpg.OnePoint(1000, 4.0, OPTIMIZER)


def seven_runs(method=PRINTED, **options):
    return rhpg.solve(SCALAR, method, KEY, horizon=3, runs=7, **options)


def test_batched_equals_one_by_one():
    batch = seven_runs()
    assert len(batch.K.ravel()) == len(np.unique(batch.K)) == 7
    assert batch.queries.tolist() == [3000] * 7
    for run in range(7):
        alone = rhpg.solve(SCALAR, PRINTED, KEY, horizon=3, first_run=run)
        np.testing.assert_allclose(alone.gains, batch.gains[run], rtol=1e-5)


def test_one_chosen_device_does_the_work():
    chosen = jax.devices()[-1]
    assert chosen != jax.devices()[0]
    assert rhpg.solve(SCALAR, PRINTED, KEY, horizon=3, devices=[chosen]).gains.devices() == {chosen}
    with jax.default_device(chosen):
        assert rhpg.solve(SCALAR, PRINTED, KEY, horizon=3).gains.devices() == {chosen}


def test_problems_and_methods_are_frozen():
    class Scaled(rhpg.OnePoint):
        def __init__(self, scale):
            super().__init__(10)
            self.scale = scale

    assert Scaled(2).scale == 2
    assert rhpg.TwoPoint(10, 0.5).radius == 0.5
    for thing, name in [(SCALAR, "cost_noise"), (SCALAR, "R"), (rhpg.TwoPoint(10), "radius")]:
        with pytest.raises(AttributeError, match=name):
            setattr(thing, name, 1.0)


def test_layout_does_not_change_results():
    """Seven runs on four devices against three pieces on one, with a sigma that follows the costs."""
    assert jax.device_count() == 4
    options = {"block": 8, "unroll": 4, "lanes": 3, "devices": jax.devices()[:1]}
    default, other = seven_runs(rhpg.OnePoint(1000)), seven_runs(rhpg.OnePoint(1000), **options)
    np.testing.assert_allclose(default.gains, other.gains, rtol=1e-4)
    np.testing.assert_array_equal(default.queries, other.queries)


def test_raw_pinned_and_rbg_keys():
    expected = seven_runs().K
    for key in (jax.random.PRNGKey(0), jax.device_put(KEY, jax.devices()[2])):
        np.testing.assert_array_equal(rhpg.solve(SCALAR, PRINTED, key, horizon=3, runs=7).K, expected)
    first, second = (rhpg.solve(SCALAR, PRINTED, jax.random.key(s, impl="rbg"), horizon=3).K for s in (0, 1))
    assert first != second


def test_a_sweep_over_numbers_traces_once():
    class Counted(rhpg.OnePoint):
        def _init(self, plan):
            traces.append(plan)
            return super()._init(plan)

    traces, gains = [], set()
    for index, (A, steps, sigma) in enumerate([(5, 100, 2), (4.5, 333, 3.0), (np.float64(3), 1e3, np.float64(4))]):
        method = Counted(steps, sigma, OPTIMIZER, step_scale=1 / (index + 1))
        gains.add(float(rhpg.solve(rhpg.LQR(A, 0.33, 1, 1), method, jax.random.key(index), horizon=2).K[0, 0]))
    assert len(traces) == 1
    assert len(gains) == 3


def test_composes_with_jit_and_vmap_over_keys_plants_and_settings():
    def run(key, A, sigma, rate, steps):
        method = rhpg.OnePoint(steps, sigma, optax.sgd(lambda i: rate / (i + 100.0)))
        return rhpg.solve(rhpg.LQR(A, 0.33, 1, 1, terminal=300), method, key, horizon=3, runs=7)

    chex.clear_trace_counter()
    sweep = jax.jit(jax.vmap(chex.assert_max_traces(run, 1)))
    keys, A, rate = jax.vmap(jax.random.key)(np.arange(5)), np.array([5, 5, np.nan, 5, 5]), np.full(5, 0.03)
    settings = np.array([4.0, 4, 4, -1, 4]), rate, np.array([1000, 500, 1000, 1000, 0])
    sweep(keys, A + 1, *settings)
    result = sweep(keys, A, *settings)
    np.testing.assert_allclose(result.K[0], seven_runs().K, rtol=1e-5)
    assert result.queries[:, 0].tolist() == [3000, 1500, 0, 0, 0]
    assert result.status[2:, 0].tolist() == [Status.NON_FINITE_MATRIX, Status.BAD_SETTINGS, Status.BAD_SETTINGS]


def test_a_diverging_run_freezes_and_its_neighbours_go_on():
    def solve(**options):
        method = rhpg.OnePoint(3000, 4.0, OPTIMIZER, step_scale=5.0)  # about one run in eight diverges
        return rhpg.solve(SCALAR, method, KEY, horizon=3, **options)

    result = solve(runs=64)
    diverged = np.asarray(result.status == Status.DIVERGED)
    assert 0 < diverged.sum() < 64
    assert np.isfinite(result.K).all()
    assert (result.queries[diverged] < 9000).all()
    assert (result.queries[~diverged] == 9000).all()
    assert "smaller steps" in result.message[diverged.argmax()]
    assert errors(result.K, optimal_gain(SCALAR))[~diverged].max() < 2


def test_a_gain_that_does_not_stabilise_is_not_ok():
    result = seven_runs(rhpg.OnePoint(3, 4.0, OPTIMIZER, step_scale=1e-4))
    assert (result.status == Status.UNSTABLE).all()


def test_progress_counts_the_queries_and_changes_nothing(capsys):
    result = seven_runs(progress=True, devices=jax.devices()[:1])
    assert "21,000/21,000 queries" in capsys.readouterr().err
    np.testing.assert_allclose(result.gains, seven_runs().gains, rtol=1e-5)


def test_history_is_thinned_and_ends_at_the_gain():
    result = rhpg.solve(SCALAR, rhpg.OnePoint(1024, 4.0, OPTIMIZER), KEY, horizon=3, history=4)
    assert result.history.queries.tolist() == list(range(256, 3073, 256))
    np.testing.assert_array_equal(result.history.K[3::4], result.gains[::-1])
    assert result.simulated_steps == 1024 * (1 + 2 + 3)


@pytest.mark.float64
def test_float32_arrays_stay_float32_beside_float64():
    problem = rhpg.LQR(np.float32(5), np.float32(0.33), 1, 1, terminal=300)
    result = rhpg.solve(problem, rhpg.OnePoint(3000), KEY, horizon=3)
    assert result.K.dtype == np.float32
    assert errors(result.K, 14.548) < 0.6


PLANT = rhpg.LQR(*DI, 1, 1)


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda: rhpg.OnePoint(0), "steps must be positive"),
        (lambda: rhpg.OnePoint(2.5), "steps must be a whole number"),
        (lambda: rhpg.OnePoint(2**31), "steps must be at most"),
        (lambda: rhpg.OnePoint(10, sigma=-1), "sigma must be positive"),
        (lambda: rhpg.OnePoint(10, sigma=np.nan), "sigma holds NaN"),
        (lambda: rhpg.OnePoint(10, optimizer=0.01), "optimizer must be an optax"),
        (lambda: rhpg.OnePoint(10, batch=0), "batch must be positive"),
        (lambda: rhpg.TwoPoint(10, radius=0), "radius must be positive"),
        (lambda: rhpg.LeastSquares(queries=-5), "queries must be positive"),
        (lambda: rhpg.solve(PLANT, rhpg.LeastSquares(queries=10), KEY), "queries must be at least"),
        (lambda: rhpg.solve(PLANT, PRINTED, KEY), "needs horizon"),
        (lambda: rhpg.solve(PLANT, PRINTED, KEY, horizon=0), "horizon must be positive"),
        (lambda: rhpg.solve(PLANT, PRINTED, KEY, horizon=10**8), "horizon must be at most 100,000"),
        (lambda: rhpg.solve(PLANT, PRINTED, KEY, horizon=99, runs=999, history=999), "the limit is 268,435,456"),
        (lambda: rhpg.studies.sample_complexity(PLANT, eps=[1], horizon=10**8), "horizon must be at most"),
        (lambda: rhpg.OnePoint(10, tolerance=0), "tolerance must be positive"),
        (lambda: rhpg.solve(PLANT, PRINTED, KEY, horizon=2, runs=-1), "runs must be positive"),
        (lambda: rhpg.solve(PLANT, PRINTED, KEY, horizon=2, block=3), "block must be a power of two"),
        (lambda: rhpg.solve(PLANT, PRINTED, KEY, horizon=2, devices=2), "devices must be a list"),
        (lambda: rhpg.solve(PLANT, PRINTED, 0, horizon=2), "key must be a JAX key"),
        (lambda: rhpg.solve(PLANT, PRINTED, jax.random.split(KEY), horizon=2), "key must be one key"),
        (lambda: rhpg.solve(PLANT, rhpg.OnePoint, KEY, horizon=2), "method must be an instance"),
        (lambda: rhpg.solve(DI, PRINTED, KEY, horizon=2), "problem must be"),
        (lambda: rhpg.solve(PLANT, rhpg.OnePoint([1, 2, 3]), KEY, horizon=2), r"steps has shape \(3,\)"),
        (lambda: rhpg.solve(PLANT, rhpg.OnePoint(1, [1, 2]), KEY, horizon=2), r"sigma has shape \(2,\)"),
        (lambda: rhpg.solve(PLANT, rhpg.OnePoint(1, initial_gain=np.eye(2)), KEY, horizon=2), "initial_gain has"),
        (lambda: jax.jit(lambda n: rhpg.solve(PLANT, PRINTED, KEY, horizon=n))(2), "horizon fixes a shape"),
        (lambda: jax.grad(lambda s: seven_runs(rhpg.OnePoint(9, s)).K.sum())(1.0), "not differentiable"),
        (lambda: rhpg.LQR(*DI, 1, 1, x0="cube"), "x0 must be one of"),
        (lambda: rhpg.LQR(*DI, 1, 1, x0=lambda key: np.zeros(3)), r"x0\(key\) returns shape \(3,\)"),
        (lambda: rhpg.LQR(*DI, 1, 1, covariance=np.diag([1, 0])), "covariance must be positive definite"),
        (lambda: rhpg.LQR(*DI, 1, 1, terminal=np.eye(3)), r"terminal has shape \(3, 3\)"),
        (lambda: rhpg.LQR(*DI, 1, 1, cost_noise=-1), "cost_noise is a standard deviation"),
        (lambda: rhpg.LQR(*DI, 1, 1, process_noise=[1, 2, 3]), r"process_noise has shape \(3,\)"),
    ],
)
def test_bad_settings_name_the_argument(call, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        call()
