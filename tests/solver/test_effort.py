"""XLA optimises where there is much work for it, and an option that it lacks costs nothing but time."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rhpg_jax as rhpg
from rhpg_jax._solver import batch
from rhpg_jax._tracing import compiler_options
from tests.helpers import KEY

PLANT = rhpg.load_plant("two-state")
NOISY = rhpg.load_plant("two-state", process_noise=0.1)
SGD = optax.sgd(1e-4)


class Unfusable(rhpg.OnePoint):
    def estimate(self, query, gain, noise, sigma):
        x0, cost = query(gain, sigma * noise)
        return jnp.outer(-jnp.sort(cost * noise), x0)


class Chosen(Exception):
    pass


@pytest.mark.parametrize(
    ("problem", "method", "options", "optimizes"),
    [
        (PLANT, rhpg.LeastSquares(), {}, False),
        (PLANT, rhpg.LeastSquares(), {"runs": 300}, True),
        (NOISY, rhpg.LeastSquares(queries=10**6), {}, True),
        (PLANT, rhpg.OnePoint(10**6, 1.0, SGD), {"horizon": 2}, False),
        (PLANT, rhpg.OnePoint(10**6, 1.0, SGD), {"horizon": 2, "kernel": False}, True),
        (PLANT, Unfusable(10**6, 1.0, SGD), {"horizon": 2}, True),
    ],
    ids=["one small run", "many runs", "a large budget", "all in the kernel", "without it", "falling back"],
)
def test_the_choice(problem, method, options, optimizes, monkeypatch):
    def stop(*, optimize):
        raise Chosen(optimize)

    monkeypatch.setattr(batch, "cpu_options", stop)
    with pytest.raises(Chosen) as chosen:
        rhpg.solve(problem, method, KEY, **options)
    assert chosen.value.args == (optimizes,)


def test_an_unknown_option_is_left_out_and_the_users_flags_prevail(monkeypatch):
    level = ("xla_backend_optimization_level", 0)
    monkeypatch.setattr(compiler_options, "_ALWAYS", (("xla_option_of_another_version", True),))
    monkeypatch.setattr(compiler_options, "_UNOPTIMIZED", (level,))
    assert compiler_options.cpu_options(optimize=False) == (level,)
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=2")
    assert compiler_options.cpu_options(optimize=False) == ()


@pytest.mark.slow
@pytest.mark.float64
def test_the_options_change_only_rounding(monkeypatch):
    def learn(options):
        monkeypatch.setattr(batch, "_options", lambda *_: options)
        return rhpg.solve(NOISY, rhpg.LeastSquares(queries=3000), KEY, horizon=3, runs=3)

    quick = learn(compiler_options.cpu_options(optimize=False))
    thorough = learn((("xla_backend_optimization_level", 3),))
    np.testing.assert_allclose(quick.gains, thorough.gains, rtol=1e-8, atol=1e-10)
    np.testing.assert_array_equal(quick.status, thorough.status)
    np.testing.assert_array_equal(quick.queries, thorough.queries)
