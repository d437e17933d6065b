"""Whether a loop comes to rest or jumps, on trajectories from NumPy loops."""

import jax
import numpy as np
import pytest

from rhpg_jax._problems.rest import comes_to_rest, steps_before_jump

check = jax.jit(comes_to_rest, static_argnums=1)


def simulate(step, noise=0.0, sensor_noise=0.0, lasting=0.0, trials=20, episodes=4):
    """(trials, episodes, 200, 2) of the loop x' = step(x) + noise, in two states of very different units."""
    rng = np.random.default_rng(0)
    states, disturbance = [rng.normal(size=(trials, episodes, 2))], 0
    for _ in range(199):
        disturbance = lasting * disturbance + noise * rng.normal(size=states[0].shape)
        states.append(step(states[-1]) + disturbance)
    states = np.stack(states, axis=2)
    return (states + sensor_noise * rng.normal(size=states.shape)) * [1e3, 1e-3]


def passes(step, noise=0.0, sensor_noise=0.0, lasting=0.0):
    """The share of checks that the loop passes."""
    noisy = noise + sensor_noise > 0
    return np.mean(
        [check(one, noisy)[0] for one in simulate(step, noise, sensor_noise, lasting, episodes=16 if noisy else 4)]
    )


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


def turning(radius):
    return lambda x: x @ (radius * np.array([[0.8, 0.6], [-0.6, 0.8]]))


@pytest.mark.parametrize("loop", [two_modes, turning])
@pytest.mark.parametrize(("pole", "stable"), [(0.3, True), (0.99, True), (1.0, False), (1.001, False)])
def test_sensor_noise_makes_no_loop_look_stable(loop, pole, stable):
    assert passes(loop(pole), sensor_noise=0.3) == stable


@pytest.mark.parametrize(("pole", "stable"), [(-0.5, True), (0.8, True), (1.0, False), (1.002, False)])
def test_lasting_disturbances_change_no_verdict(pole, stable):
    assert passes(two_modes(pole), noise=0.1, sensor_noise=0.05, lasting=0.8) == stable


def jump_times(states):
    return set(jax.jit(jax.vmap(steps_before_jump, (0, None)))(states, np.int32(200)).tolist())


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("width", [1, 300])
def test_a_reset_is_found_at_its_step(noise, width):
    states = simulate(two_modes(0.95), noise)
    assert jump_times(states) == {200}
    states[:, :, 70:] = width * states[::-1, :, :130]
    assert jump_times(states) == {70}


def test_a_late_sensor_and_a_blow_up_are_no_jumps():
    states = simulate(two_modes(0.5))
    assert jump_times(states[:, :, np.maximum(np.arange(200) - 9, 0)]) == {200}
    assert jump_times(simulate(two_modes(1.3))) == {200}


@pytest.mark.parametrize(("pole", "gain", "stable"), [(1.1, 0.7, True), (1.0, 0, False), (1.1, 0.09, False)])
def test_hunting_by_a_rounding_is_rest(pole, gain, stable):
    x, seen = 4e-4 * np.random.default_rng(0).normal(size=(4, 2)), []
    for _ in range(200):
        seen.append((350 + x).astype(np.float32))
        x = pole * x - gain * (seen[-1] - 350.0)
    assert check(np.stack(seen, axis=1), False)[0] == stable
