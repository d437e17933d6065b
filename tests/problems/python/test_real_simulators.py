"""Simulators as they are shipped, against the Riccati gains of their own linearisations."""

import importlib.util
import sys
import types
from pathlib import Path

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rhpg_jax as rhpg
from rhpg_jax import Status
from tests import environments
from tests.helpers import KEY, relative_errors, scipy_optimum

pytestmark = pytest.mark.slow


def unit_cost(x, u):
    return x @ x + u @ u


def assert_within_one_percent(result, optimum):
    """Also prints the figures of the manual's table."""
    ok = np.atleast_1d(result.ok)
    assert ok.mean() >= 0.95, result.message
    worst = relative_errors(np.reshape(result.K, (-1, *optimum.shape))[ok], optimum).max()
    costs = f"{np.median(result.queries):,.0f} episodes, {np.median(result.simulated_steps):,.0f} steps"
    print(f"\n{ok.sum()} of {ok.size} OK, {costs}, error {worst:.1e}")
    assert worst < 0.01


def linearisation(model):
    """A and B of MuJoCo's cart-pole, at the lean where it balances. `mjd_transitionFD` refuses its integrator."""
    import mujoco

    data = mujoco.MjData(model)
    data.qpos[1] = -np.arctan2(model.body_ipos[-1, 0], model.body_ipos[-1, 2])

    def step(z):
        mujoco.mj_resetData(model, data)
        data.qpos, data.qvel, data.ctrl = z[:2], z[2:4], z[4:]
        mujoco.mj_step(model, data)
        return np.concatenate([data.qpos, data.qvel])

    rest = np.array([0, data.qpos[1], 0, 0, 0])
    return np.hsplit(np.transpose([(step(rest + dz) - step(rest - dz)) / 2e-6 for dz in 1e-6 * np.eye(5)]), [4])


def stays_up(env, policy):
    observation, _ = env.reset(seed=1)
    for _ in range(env.spec.max_episode_steps):
        observation, _, fell, out_of_time, _ = env.step(policy(observation))
        assert not fell
    return out_of_time


def test_inverted_pendulum():
    env = gymnasium.make("InvertedPendulum-v5")
    result = rhpg.solve(rhpg.from_gymnasium(env, cost=unit_cost), rhpg.LeastSquares(), KEY, runs=20)

    A, B = linearisation(env.unwrapped.model)
    assert env.unwrapped.frame_skip == 2
    optimum = scipy_optimum(A @ A, A @ B + B, np.eye(4), np.eye(1))[0]
    assert_within_one_percent(result, optimum)
    assert stays_up(env, lambda x: result.policy(x)[np.argmax(result.ok)])


def test_inverted_pendulum_from_its_two_positions():
    env = gymnasium.make("InvertedPendulum-v5")
    problem = rhpg.OutputFeedback(rhpg.from_gymnasium(env, cost=unit_cost, max_steps=200), np.eye(2, 4))
    result = rhpg.solve(problem, rhpg.LeastSquares(), KEY)

    assert result.ok, result.message
    controller = result.controller
    memory = controller.reset()

    def policy(observation):
        nonlocal memory
        memory, u = controller.step(memory, observation[:2])
        return u

    assert controller.window == 2
    assert stays_up(env, policy)


def angle_and_rate(seen):
    return np.arctan2(seen[1], seen[0]), seen[2]


def test_pendulum_near_the_top():
    env, near = gymnasium.make("Pendulum-v1"), {"x_init": 0.02, "y_init": 0.02}
    problem = rhpg.from_gymnasium(env, to_state=angle_and_rate, reset_options=near)
    result = rhpg.solve(problem, rhpg.LeastSquares(), KEY)

    A, B = np.array([[1.0375, 0.05], [0.75, 1]]), np.array([[0.0075], [0.15]])
    assert_within_one_percent(result, scipy_optimum(A, B, np.diag([1, 0.1]), np.array([[0.001]]))[0])
    near.update(x_init=1.0, y_init=1.0)
    assert rhpg.solve(problem, rhpg.LeastSquares(), KEY).status == Status.SATURATED


@pytest.fixture
def controlgym(monkeypatch):
    """Installed without its dependencies: it pins NumPy 1, and only its own controllers need PyTorch."""
    if importlib.util.find_spec("torch") is None:
        monkeypatch.setitem(sys.modules, "controlgym.controllers", types.ModuleType("controllers"))
    return importlib.import_module("controlgym")


def test_controlgym_helicopter(controlgym):
    env = controlgym.make("he1", noise_cov=0)
    problem = rhpg.from_gymnasium(env, to_state=lambda seen, info: info["state"])
    result = rhpg.solve(problem, rhpg.LeastSquares(), KEY)

    assert_within_one_percent(result, scipy_optimum(env.A, env.B2, env.Q, env.R, env.S)[0])


def test_mjx_cart_pole(caplog):
    import mujoco
    from mujoco import mjx

    model = mujoco.MjModel.from_xml_path(
        str(Path(gymnasium.__file__).parent / "envs/mujoco/assets/inverted_pendulum.xml")
    )
    physics, rest = mjx.put_model(model), mjx.make_data(model)

    def start(key):
        x = 0.01 * jax.random.normal(key, (4,))
        return rest.replace(qpos=x[:2], qvel=x[2:])

    def step(data, u):
        return mjx.step(physics, data.replace(ctrl=u))

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):  # for MJX's own code
        problem = rhpg.Simulator(step, unit_cost, start, inputs=1, to_state=lambda d: jnp.hstack([d.qpos, d.qvel]))
    with jax.log_compiles():
        result = rhpg.solve(problem, rhpg.LeastSquares(), KEY)

    assert_within_one_percent(result, scipy_optimum(*linearisation(model), np.eye(4), np.eye(1))[0])
    assert caplog.text.count("Compiling jit(_episode)") == 1


HOVER = 0.5 * 9.81 / 2  # for each rotor


def quadrotor(x, u):
    """x is the position, the tilt and their rates; u is each rotor's thrust above a guess that is 5% low."""
    left, right = 0.95 * HOVER + u
    lift = (left + right) / 0.5
    return x + 0.05 * jnp.array(
        [*x[3:], -lift * jnp.sin(x[2]), lift * jnp.cos(x[2]) - 9.81, 0.2 * (right - left) / 0.01]
    )


def learn_to_hover(spread, tolerance=0.01):
    problem = rhpg.Simulator(quadrotor, unit_cost, lambda key: spread * jax.random.normal(key, (6,)), inputs=2)
    return rhpg.solve(problem, rhpg.LeastSquares(tolerance=tolerance), KEY)


@pytest.mark.parametrize("spread", [0.002, 0.02])
def test_quadrotor_with_a_wrong_hover_thrust(spread):
    result = learn_to_hover(spread)

    trim = jnp.full(2, 0.05 * HOVER)
    A, B = (np.asarray(jacobian, float) for jacobian in jax.jacobian(quadrotor, (0, 1))(jnp.zeros(6), trim))
    tilt = 1 + 0.1 * HOVER**2  # a tilt needs more thrust, which costs at first order where u is not 0
    assert_within_one_percent(result, scipy_optimum(A, B, np.diag([1, 1, tilt, 1, 1, 1]), np.eye(2))[0])
    np.testing.assert_allclose(result.feedforward, trim, rtol=0.01)
    x = jax.lax.fori_loop(0, 400, lambda _, x: quadrotor(x, result.policy(x)), jnp.full(6, 0.3))
    assert jnp.abs(x).max() < 0.01


def test_the_quadrotors_statuses_give_advice_that_works():
    near, far, lenient = learn_to_hover(0.01), learn_to_hover(0.1), learn_to_hover(0.1, tolerance=0.05)
    assert far.status == Status.NOT_QUADRATIC
    assert lenient.ok
    assert relative_errors(lenient.K, np.asarray(near.K)) < 0.05
    assert learn_to_hover(0.0005).status == Status.LOW_PRECISION  # beside the steady cost of the trim


def test_identify_finds_the_quadrotors_trim_from_wide_starts():
    def weak(x, u):
        return quadrotor(x, u - 0.05 * HOVER)  # the guess is 10% low

    problem = rhpg.Simulator(weak, unit_cost, lambda key: 0.1 * jax.random.normal(key, (6,)), inputs=2)
    result, trim = rhpg.solve(problem, rhpg.Identify(), KEY, runs=20), jnp.full(2, 0.1 * HOVER)

    A, B = (np.asarray(jacobian, float) for jacobian in jax.jacobian(weak, (0, 1))(jnp.zeros(6), trim))
    assert_within_one_percent(result, scipy_optimum(A, B, np.eye(6), np.eye(2))[0])
    np.testing.assert_allclose(result.feedforward, 0.1 * HOVER, rtol=0.01)


def test_double_pendulum_as_shipped():
    problem, method, _ = environments.double_pendulum()
    result = rhpg.solve(problem, method, KEY, runs=4)
    assert_within_one_percent(result, np.array([[0.088, 0.957, 4.400, 0.178, 0.603, 0.661]]))


def test_inverted_pendulum_with_noisy_sensors():
    problem, method, _ = environments.noisy_pendulum()
    result = rhpg.solve(problem, method, KEY)
    assert result.ok, result.message
    assert relative_errors(result.K, np.array([[-0.595, -7.214, -1.032, -1.340]])) < 0.03


def encoded(seen):
    """Each position in 4,096 counts to a turn."""
    return np.round(seen[:2] * 4096 / (2 * np.pi)) * 2 * np.pi / 4096


@pytest.mark.parametrize("fault", ["delay", "encoders", "noise"])
def test_inverted_pendulum_stays_up_under_lqg_as_it_is_really_measured(fault):
    env, rng = gymnasium.make("InvertedPendulum-v5"), np.random.default_rng(0)
    if fault == "delay":
        env = gymnasium.wrappers.DelayObservation(env, 1)
    else:
        measure = encoded if fault == "encoders" else lambda seen: seen + 3e-3 * rng.normal(size=4)
        space = gymnasium.spaces.Box(-np.inf, np.inf, measure(np.zeros(4)).shape, float)
        env = gymnasium.wrappers.TransformObservation(env, measure, space)
    problem = rhpg.from_gymnasium(env, cost=unit_cost, noisy=fault != "delay")
    result = rhpg.solve(problem, rhpg.Identify(None if fault == "delay" else 20_000, order="auto"), KEY)
    memory = result.controller.reset()

    def policy(observation):
        nonlocal memory
        memory, u = result.controller.step(memory, observation)
        return u

    print(f"\n{Status(int(result.status)).name}, order {result.K.shape[1]}")
    assert stays_up(env, policy)
    assert result.ok, result.message


@pytest.mark.float64
def test_the_humanoid_stands_on_one_leg(humanoid_folder):
    from benchmarks.humanoid import Humanoid

    humanoid = Humanoid(humanoid_folder)
    result = humanoid.learn(rhpg.Identify(cost=(humanoid.Q, 1), tolerance=0.05))

    assert result.status == Status.NO_STABILIZING_SOLUTION  # the cost does not see its place on the floor
    assert relative_errors(result.K, humanoid.finite_difference_gain()) < 0.05
    assert np.abs(humanoid.distances(np.asarray(result.K), np.asarray(result.feedforward))).max() < 0.2
    assert np.abs(humanoid.distances(np.zeros(result.K.shape))).max() > 1


def test_from_mujoco_checks_its_arguments():
    import mujoco

    model = gymnasium.make("InvertedPendulum-v5").unwrapped.model
    for arguments, complaint in [({"qpos": [0]}, "qpos has shape"), ({"spread": [1, 1]}, "spread has shape")]:
        with pytest.raises(ValueError, match=complaint):
            rhpg.from_mujoco(model, unit_cost, **arguments)
    with pytest.raises(TypeError, match="MjModel"):
        rhpg.from_mujoco(mujoco.MjData(model), unit_cost)
