"""The stability check of simulators, on trajectories from NumPy loops."""

import jax
import numpy as np
import pytest

from rhpg_jax._problems.stability import comes_to_rest
from rhpg_jax._protocols.description import Description

check = jax.jit(comes_to_rest, static_argnums=1)


def passes(step, noise=0.0, trials=20):
    """The share of checks that the loop x' = step(x) + noise passes, in two states of very different units."""
    rng = np.random.default_rng(0)
    states = [rng.normal(size=(trials, Description(2, 1, float, 1000, noisy=noise > 0).check_episodes, 2))]
    for _ in range(199):
        states.append(step(states[-1]) + noise * rng.normal(size=states[0].shape))
    return np.mean([check(one * [1e3, 1e-3], noise > 0)[0] for one in np.stack(states, axis=2)])


def two_modes(pole, drift=0.0):
    mixing = np.array([[1, 0.7], [-0.4, 1]])
    return lambda x: x @ np.linalg.solve(mixing, np.diag([pole, 0.5]) @ mixing) + drift


@pytest.mark.parametrize(
    ("pole", "drift", "noise", "stable"),
    [
        (0.0, 0, 0, True),
        (0.9, 5, 0, True),
        (0.9999, 0, 0, True),
        (-0.999, 1, 0, True),
        (1.0, 0, 0, False),
        (1.0, 0.1, 0, False),
        (-1.0, 0, 0, False),
        (1.0001, 0, 0, False),
        (1.4, 0, 0, False),
        (0.95, 5, 1.0, True),
        (0.999, 0, 1e-4, True),
        (1.0, 0, 1.0, False),
        (1.0, 0, 1e-3, False),
        (1.001, 0, 1e-4, False),
    ],
)
def test_a_loop_passes_if_and_only_if_it_is_stable(pole, drift, noise, stable):
    assert passes(two_modes(pole, drift), noise) == stable


def test_a_limit_cycle_is_not_rest():
    def step(x):
        turned = x @ np.array([[0.8, 0.6], [-0.6, 0.8]])
        return turned * (0.9 + 0.03 / np.linalg.norm(x, axis=-1, keepdims=True))

    assert passes(step) == 0


def test_a_nonlinear_loop_that_settles_passes():
    assert passes(lambda x: x - 0.2 * np.tanh(x - 1)) == 1
