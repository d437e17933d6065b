"""Whole solves on both paths, and the choice between them."""

import dataclasses
import logging

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rhpg_jax as rhpg
from rhpg_jax import Status
from tests.helpers import KEY

SCALAR, TWO_STATE = rhpg.load_plant("scalar"), rhpg.load_plant("two-state")
SCHEDULE = optax.sgd(lambda i: 0.03 / (i + 100.0))
PRINTED = rhpg.OnePoint(300, 4.0, SCHEDULE)
slow = pytest.mark.slow


@dataclasses.dataclass
class Flips(rhpg.GradientMethod):
    steps: int
    sigma: float

    def estimate(self, query, gain, noise, sigma):
        x0, cost = query(gain, sigma * jnp.sign(noise))
        return -cost * jnp.outer(jnp.sign(noise) / sigma, x0)


def pendulum(x, u, key):
    push = 10 * jnp.sin(x[0]) + 5 * jnp.tanh(u[0] / 5) + 0.01 * jax.random.normal(key, dtype=x.dtype)
    return x.at[1].add(0.2 * push) + 0.2 * jnp.array([x[1], 0])


def swing(max_steps=200):
    def draw(key):
        return 0.05 * jax.random.normal(key, (2,))

    return rhpg.Simulator(pendulum, lambda x, u: x @ x + u @ u, draw, inputs=1, noisy=True, max_steps=max_steps)


ADAM = optax.chain(optax.clip_by_global_norm(50.0), optax.adam(optax.warmup_cosine_decay_schedule(0, 0.05, 20, 300)))
MOMENTUM = optax.chain(
    optax.clip(20.0), optax.sgd(optax.exponential_decay(1e-3, 100, 0.5), momentum=0.8, nesterov=True)
)
CASES = {
    "adam, minibatches, noisy rollouts": lambda: (
        rhpg.load_plant("two-state", process_noise=0.1, cost_noise=1, x0="sphere"),
        rhpg.TwoPoint([300, 200, 130], 0.3, ADAM, batch=3, warm_start=True, initial_gain=np.eye(2)),
    ),
    "momentum, rollouts": lambda: (rhpg.load_plant("two-state", rollout=True), rhpg.OnePoint(300, [1, 2], MOMENTUM)),
    "defaults": lambda: (TWO_STATE, rhpg.OnePoint(700)),
    "baseline, a large batch": lambda: (TWO_STATE, rhpg.OnePoint(200, baseline=True, batch=200, tolerance=0.1)),
    "an estimator of one's own": lambda: (SCALAR, Flips(700, 3.0)),
    "a simulator": lambda: (swing(), rhpg.TwoPoint(300)),
    "least squares": lambda: (swing(), rhpg.LeastSquares(queries=3000)),
}


@pytest.mark.parametrize(
    "name",
    [
        next(iter(CASES)),
        *(pytest.param(name, marks=[slow, *[pytest.mark.float64] * (k % 2)]) for k, name in enumerate(list(CASES)[1:])),
    ],
)
def test_both_paths_give_the_same_result(name):
    problem, method = CASES[name]()
    fused, plain = (
        jax.device_get(rhpg.solve(problem, method, KEY, horizon=3, runs=21, history=2, kernel=kernel))
        for kernel in (True, False)
    )
    assert fused.kernel.all()
    assert not plain.kernel.any()
    close = 1e-8 if fused.K.dtype == np.float64 and "adam" not in name else 2e-3
    for ours, theirs in [
        (fused.gains, plain.gains),
        (fused.history.K, plain.history.K),
        (fused.K_error, plain.K_error),
    ]:
        np.testing.assert_allclose(ours, theirs, atol=close * np.abs(plain.gains).max())
    np.testing.assert_array_equal(fused.status, plain.status)
    np.testing.assert_array_equal(fused.queries, plain.queries)
    np.testing.assert_allclose(fused.simulated_steps, plain.simulated_steps, rtol=1e-6)


@slow
@pytest.mark.float64
@pytest.mark.parametrize("rule", ["first-hit", "budget"])
def test_both_paths_give_the_same_study(rule):
    options = {"rule": rule, "eps": [0.5, 0.1], "runs": 25, "step_cap": 3000}
    fused, plain = (rhpg.studies.sample_complexity(SCALAR, kernel=kernel, **options) for kernel in (True, False))
    np.testing.assert_array_equal(fused.queries, plain.queries)
    np.testing.assert_allclose(fused.K, plain.K, rtol=1e-8)


@slow
def test_the_same_runs_diverge_on_both_paths():
    method = rhpg.OnePoint(3000, 4.0, SCHEDULE, step_scale=5.0)
    fused, plain = (
        jax.device_get(rhpg.solve(SCALAR, method, KEY, horizon=3, runs=64, kernel=k)) for k in (True, False)
    )
    assert set(fused.status) == {Status.OK, Status.DIVERGED}
    np.testing.assert_array_equal(fused.status, plain.status)
    np.testing.assert_allclose(fused.K[fused.ok], plain.K[fused.ok], rtol=1e-3)


class Median(rhpg.OnePoint):
    def estimate(self, query, gain, noise, sigma):
        x0, cost = query(gain, sigma * noise)
        return jnp.outer(-jnp.sort(jnp.stack([0 * cost, cost, 2 * cost]))[1] * noise / sigma, x0)


def test_an_operation_that_the_kernel_lacks_falls_back_or_is_named(caplog):
    method = Median(300, 4.0, SCHEDULE)
    with pytest.raises(ValueError, match="kernel=True, but .* lacks the operation sort"):
        rhpg.solve(SCALAR, method, KEY, horizon=2, kernel=True)
    with caplog.at_level(logging.INFO, "rhpg_jax"):
        result = rhpg.solve(SCALAR, method, KEY, horizon=2)
    assert "lacks the operation sort" in caplog.text
    assert not result.kernel
    np.testing.assert_allclose(result.gains, rhpg.solve(SCALAR, PRINTED, KEY, horizon=2).gains, rtol=1e-4)


@pytest.mark.parametrize(
    ("problem", "kernel", "complaint"),
    [
        (lambda: rhpg.LQR(np.eye(150) / 2, np.ones(150), 1, 1), True, "too large to unroll"),
        (lambda: rhpg.PythonSimulator(lambda *_: 0.0, states=1, inputs=1), True, "plain Python"),
        (lambda: SCALAR, "yes", "kernel must be None, True or False"),
    ],
)
def test_refusals(problem, kernel, complaint):
    with pytest.raises(ValueError, match=complaint):
        rhpg.solve(problem(), PRINTED, KEY, horizon=2, kernel=kernel)


def test_each_lowering_of_one_trace_takes_its_own_path():
    def learn(kernel):
        def gain_and_path(seed):
            result = rhpg.solve(SCALAR, PRINTED, jax.random.key(seed), horizon=2, kernel=kernel)
            return result.K, result.kernel

        return jax.jit(jax.vmap(gain_and_path))

    seeds, free, bound = np.arange(3), learn(None), learn(True)
    (K, fused), (exported_K, exported_fused) = free(seeds), jax.export.export(free)(seeds).call(seeds)
    assert fused.all()
    assert not exported_fused.any()
    np.testing.assert_allclose(K, exported_K, rtol=1e-4)
    lowered = {name: free.trace(seeds).lower(lowering_platforms=(name,)).as_text() for name in ("cuda", "tpu")}
    assert ("xla.gpu.ptx" in lowered["cuda"]) == (jax.__version_info__ >= (0, 8))  # older ones lack that target
    assert "custom_call @" not in lowered["tpu"].replace("custom_call @Sharding", "")
    with pytest.raises(ValueError, match="jax.export"):
        jax.export.export(bound)(seeds)
    with pytest.raises(ValueError, match="not for tpu"):
        bound.trace(seeds).lower(lowering_platforms=("tpu",))
