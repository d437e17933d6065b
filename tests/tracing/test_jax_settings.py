"""`solve`, `dare` and the studies under JAX's settings. The two strict promotion settings are on in every test."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import rhpg_jax as rhpg
from tests.helpers import KEY

SCALAR = rhpg.load_plant("scalar")
PRINTED = rhpg.OnePoint(500, 4.0, optax.sgd(lambda i: 0.03 / (i + 100.0)))
PATHS = [True, pytest.param(False, marks=pytest.mark.slow)]
AXES = [AxisType.Auto, AxisType.Explicit]
POLES = np.array([1, 2, 3, 4], np.float32)


def mesh_of(axes):
    """Of only some of the devices, so that it cannot be mistaken for the solver's own."""
    return jax.make_mesh((2,), ("seeds",), (axes,), devices=jax.devices()[1:3])


def gains(key, kernel):
    result = rhpg.solve(SCALAR, PRINTED, key, horizon=2, runs=3, kernel=kernel)
    return result.K, result.kernel


def keys():
    return jax.vmap(jax.random.key)(np.arange(4))


@functools.cache
def expected():
    return np.array([gains(jax.random.key(seed), True)[0] for seed in range(4)])


def assert_as_usual(found, kernel, seeds=slice(None)):
    K, fused = jax.device_get(found)
    np.testing.assert_allclose(K, expected()[seeds], rtol=1e-4)
    assert (fused == kernel).all()


def riccati(pole):
    return rhpg.dare(pole, 1, 1, 1).P[0, 0]


def assert_riccati(found, poles=POLES):
    np.testing.assert_allclose(jax.device_get(found), (poles**2 + np.sqrt(poles**4 + 4)) / 2, rtol=1e-5)


def study():
    return rhpg.studies.sample_complexity(SCALAR, eps=[0.3], runs=4).queries


SETTINGS = {
    "automatic mesh": lambda: jax.set_mesh(mesh_of(AxisType.Auto)),
    "explicit mesh": lambda: jax.set_mesh(mesh_of(AxisType.Explicit)),
    "transfer guard": lambda: jax.transfer_guard("disallow"),
}


@pytest.mark.parametrize("kernel", PATHS)
@pytest.mark.parametrize("setting", SETTINGS)
def test_plain_calls(setting, kernel):
    expected()
    with SETTINGS[setting]():
        result = rhpg.solve(rhpg.load_plant("scalar"), PRINTED, KEY, horizon=2, runs=3, kernel=kernel)
        assert_as_usual((result.K, result.kernel), kernel, 0)
        assert jax.device_get(result.ok).all()
        assert (result.queries == 1000).all()
        assert len(result.message) == len(result.feedforward) == len(result.horizon) == 3
        assert rhpg.evaluate(SCALAR, result.K).spectral_radius.max() < 1
        solution = rhpg.dare(2.0, 1, 1, 1)
        assert_riccati(solution.P, np.array([[2.0]]))
        assert jax.device_get(solution.ok)


@pytest.mark.slow
@pytest.mark.parametrize("setting", SETTINGS)
def test_studies_and_simulators(setting):
    usual = study()
    with SETTINGS[setting]():
        np.testing.assert_array_equal(study(), usual)
        assert np.isfinite(rhpg.studies.error_propagation(SCALAR, runs=2).error).all()
        assert rhpg.theory.bounds(SCALAR, 0.01).horizon == 4
        draw = functools.partial(jax.random.normal, shape=(1,))
        problem = rhpg.Simulator(lambda x, u: 2 * x + u, lambda x, u: x @ x + u @ u, draw, inputs=1, max_steps=50)
        result = rhpg.solve(problem, rhpg.LeastSquares(), KEY)
        np.testing.assert_allclose(result.policy(np.ones(1)), -1.618, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [True, False])
@pytest.mark.parametrize(("axes", "is_set"), [(AxisType.Auto, False), (AxisType.Auto, True), (AxisType.Explicit, True)])
def test_vmap_over_sharded_keys(axes, is_set, kernel):
    sharded, poles = jax.device_put((keys(), POLES), NamedSharding(mesh_of(axes), P("seeds")))
    with jax.set_mesh(mesh_of(axes)) if is_set else contextlib.nullcontext():
        found = jax.jit(jax.vmap(functools.partial(gains, kernel=kernel)))(sharded)
        assert_riccati(jax.vmap(riccati)(poles))
    assert_as_usual(found, kernel)


@pytest.mark.parametrize("kernel", PATHS)
@pytest.mark.parametrize("axes", [AxisType.Auto, pytest.param(AxisType.Explicit, marks=pytest.mark.slow)])
def test_a_callers_shard_map(axes, kernel):
    spread = functools.partial(jax.shard_map, mesh=mesh_of(axes), in_specs=P("seeds"), out_specs=P("seeds"))
    sharded, poles = jax.device_put((keys(), POLES), NamedSharding(mesh_of(axes), P("seeds")))
    assert_as_usual(jax.jit(spread(jax.vmap(functools.partial(gains, kernel=kernel))))(sharded), kernel)
    assert_riccati(jax.jit(spread(jax.vmap(riccati)))(poles))


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
def test_raw_keys_of_another_generator(generator):
    typed, other = (jax.random.key(seed, impl=generator) for seed in (0, 1))
    raw = gains(jax.random.key_data(typed), True)[0]
    np.testing.assert_array_equal(raw, gains(typed, True)[0])
    assert not jnp.isin(raw, gains(other, True)[0]).any()


@pytest.mark.slow
def test_another_default_generator():
    usual = study()
    with jax.default_prng_impl("rbg"):
        np.testing.assert_array_equal(study(), usual)
        assert jax.device_get(rhpg.solve(SCALAR, PRINTED, jax.random.PRNGKey(0), horizon=2).ok)


def test_the_host_side_needs_no_cpu_backend(monkeypatch):
    def without_cpu(process_index=None, backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu. Available backends are ['cuda']")
        return jax.devices()

    monkeypatch.setattr(jax, "local_devices", without_cpu)
    assert rhpg.evaluate(SCALAR, 15).spectral_radius == pytest.approx(0.05)
    assert rhpg.theory.bounds(SCALAR, 0.01).horizon == 4
