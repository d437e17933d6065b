"""Every kind of problem records the episode that a NumPy loop gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rhpg_jax as rhpg
from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._problems.rollout import Plant
from rhpg_jax._problems.stepwise import Stepwise

A, B = np.array([[1.5, 1], [0, 1.2]], np.float32), np.array([[0], [1]], np.float32)
GAIN = np.array([[0.1, 0.2, -0.3]], np.float32)  # with a feedforward of 0.3
OFFSETS = np.linspace(-1, 1, 6, dtype=np.float32)[:, None]


def episode(policy, steps, seed):
    x, costs = np.random.default_rng(seed).normal(size=2), []
    for _ in range(steps):
        u = policy(x)
        x, costs = A @ x + B @ u, [*costs, x @ x + u @ u]
    return [*costs, x @ x]


PROBLEMS = {
    "lqr": lambda: rhpg.LQR(A, B, 1, 1),
    "jax": lambda: rhpg.Simulator(
        lambda x, u: A @ x + B @ u, lambda x, u: x @ x + u @ u, lambda key: jax.random.normal(key, (2,)), inputs=1
    ),
    "python": lambda: rhpg.PythonSimulator(episode, states=2, inputs=1),
}


def recorded(problem, **limits):
    def record(problem):
        return problem._record(problem._draw(RandomStream.start(jnp.uint32(1), jnp.uint32(2))), GAIN, OFFSETS, **limits)

    return jax.device_get(problem._serve(lambda: jax.jit(record)(problem), lambda _: None)[0])


@pytest.mark.parametrize("kind", PROBLEMS)
def test_a_recording_is_what_a_loop_gives(kind):
    recording = recorded(PROBLEMS[kind](), steps=4)
    x, total = recording.states[0], 0
    for time in range(4):
        u = OFFSETS[time] + 0.3 - GAIN[:, :2] @ x
        found = [*recording.states[time], *recording.inputs[time], recording.costs[time]]
        np.testing.assert_allclose(found, [*x, *u, x @ x + u @ u], rtol=1e-4)
        x, total = A @ x + B @ u, total + x @ x + u @ u
    assert recording.total == pytest.approx(total + x @ x, rel=1e-4)
    assert (recording.steps, recording.ended_early) == (4, False)
    assert not recording.states[5:].any()


def test_a_recording_stops_at_the_first_state_out_of_reach():
    sizes = np.abs(recorded(PROBLEMS["lqr"]()).states).max(axis=1)
    reach = 1.01 * sizes[:3].max()
    assert recorded(PROBLEMS["lqr"](), reach=reach).steps == np.argmax(sizes > reach) < 6


def test_an_episode_without_steps_is_not_played():
    problem = rhpg.PythonSimulator(lambda policy, steps, seed: pytest.fail("played"), states=2, inputs=1)
    assert recorded(problem, steps=0).steps == 0


def test_a_new_problem_needs_three_members():
    class Doubler(Stepwise):
        def __init__(self):
            self._set(n=2, m=1)

        def _draw(self, stream):
            return stream.normal((2,), self.dtype)

        def _open(self, episode, attempt):
            return Plant(episode, lambda x: x, lambda x, u, time: (A @ x + B @ u, x @ x + u @ u), lambda x: x @ x)

    states, inputs, *_ = recorded(Doubler())
    np.testing.assert_allclose(states[1:], states[:-1] @ A.T + inputs @ B.T, rtol=1e-5)
