"""The LQR oracle, against plain NumPy rollouts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

import rhpg_jax as rhpg
from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._protocols.problem import Tail
from tests.helpers import DI, random_plant, seeds

pytestmark = pytest.mark.float64
NOISE = RandomStream.start(np.uint32(3), np.uint32(4))


@jax.jit
def queries(problem, gains, repeats, gain, offset, members):
    """x0 and costs behind a tail of `gains`, which are in the order they were learnt."""
    summary = problem._tail_summary.empty()
    for index, frozen in enumerate(gains):
        summary = problem._tail_summary.extend(summary, frozen, None if repeats is None else repeats[index])
    tail = Tail(gains, repeats, jnp.int32(len(gains)), summary)
    return jax.vmap(lambda i: problem._play(tail, problem._draw(NOISE.at(0, i)), gain, offset, 0))(members)


def idle_queries(problem, count=100_000):
    zero = np.zeros((problem.m, problem.n))
    return map(np.asarray, queries(problem, zero[None], None, zero, np.zeros(problem.m), np.arange(count)))


@pytest.mark.parametrize("repeats", [None, np.array([3.0, 1.0, 6.0])])
@given(seed=seeds)
def test_rollout_and_closed_form_equal_a_numpy_loop(seed, repeats):
    A, B, Q, R, S = random_plant(seed)
    rng = np.random.default_rng(seed)
    gains, gain, offset = 0.3 * rng.normal(size=(3, 2, 3)), rng.normal(size=(2, 3)), rng.normal(size=2)
    for rollout in (False, True):
        problem = rhpg.LQR(A, B, Q, R, S, 2 * Q, rollout=rollout)
        (x,), (cost,) = queries(problem, gains, repeats, gain, offset, np.arange(1))
        x, expected = np.asarray(x), 0.0
        schedule = [gain, *np.repeat(gains, 1 if repeats is None else repeats.astype(int), axis=0)[::-1]]
        for time, K in enumerate(schedule):
            u = -K @ x + (offset if time == 0 else 0)
            expected += x @ Q @ x + u @ R @ u + 2 * x @ S @ u
            x = A @ x + B @ u
        assert cost == pytest.approx(expected + x @ (2 * Q) @ x, rel=1e-9)


@pytest.mark.parametrize("kind", ["uniform", "sphere", "gaussian"])
def test_x0_has_the_covariance_asked_for(kind):
    covariance = np.array([[2.0, 0.6], [0.6, 0.5]])
    problem = rhpg.LQR(*DI, 1, 1, x0=kind, covariance=covariance)
    x0, _ = idle_queries(problem)
    np.testing.assert_allclose(x0.T @ x0 / len(x0), covariance, atol=0.03)
    assert (x0**2).sum(axis=1).max() <= problem._initial_states.squared_norm_bound()
    if kind == "sphere":
        np.testing.assert_allclose((x0 @ np.linalg.inv(covariance) * x0).sum(axis=1), 2)


def test_x0_from_the_users_sampler():
    x0, _ = idle_queries(rhpg.LQR(*DI, 1, 1, x0=lambda key: 5 * jax.random.rademacher(key, (2,))))
    assert set(np.unique(x0)) == {-5, 5}
    assert np.abs(x0.mean(axis=0)).max() < 0.1


@pytest.mark.parametrize("scale", [0.5, [0.5, 0.2], [[0.5], [0.2]]])
def test_process_noise_adds_its_expected_cost(scale):
    G = np.array(scale) if np.ndim(scale) == 2 else np.eye(2) * scale
    A = np.array(DI[0])
    (_, clean), (_, noisy) = (idle_queries(rhpg.LQR(*DI, 1, 1, process_noise=s)) for s in (None, scale))
    assert (noisy - clean).mean() == pytest.approx(np.trace((2 * np.eye(2) + A.T @ A) @ G @ G.T), rel=0.03)


def test_cost_noise_has_its_standard_deviation():
    (_, clean), (_, noisy) = (idle_queries(rhpg.LQR(*DI, 1, 1, cost_noise=s)) for s in (None, 3))
    assert ((noisy - clean).mean(), (noisy - clean).std()) == pytest.approx((0, 3), abs=0.04)


def test_default_terminal_cost_is_q_or_definite():
    np.testing.assert_array_equal(rhpg.LQR(*DI, [[2, 1], [1, 2]], 1).terminal, [[2, 1], [1, 2]])
    assert np.linalg.eigvalsh(rhpg.LQR(*DI, np.diag([1, 0]), 1).terminal)[0] > 0
    assert rhpg.LQR(2, 1, 0, 1).terminal > 0
