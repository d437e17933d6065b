"""What Gymnasium environments really do."""

import os
import threading

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import TimeLimit

import rhpg_jax as rhpg
from rhpg_jax import Status
from rhpg_jax._problems.host.input_centre import choose_centre
from rhpg_jax._problems.host.trials import Schedule, Trial
from tests import environments
from tests.helpers import KEY

A, B = np.array([[1, 0.02], [0, 1]]), np.array([[0], [0.02]])
OPTIMUM = np.array([[0.98283, 1.72205]])


class Cart(gymnasium.Env):
    """A slow double integrator in float32, with a reward of shape (1,) and one array for all observations."""

    observation_space = spaces.Box(-np.inf, np.inf, (2,))

    def __init__(self, force=np.inf, wall=np.inf, patience=np.inf):
        self.action_space, self.wall, self.patience = spaces.Box(-force, force, (1,)), wall, patience
        self.seen, self.episodes, self.steps = np.zeros(2, np.float32), 0, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.time, self.over = self.np_random.uniform(-1, 1, 2), 0, False
        self.episodes += 1
        return self.observe(), {"x": self.x}

    def observe(self):
        self.seen[:] = self.x
        return self.seen

    def step(self, action):
        assert self.action_space.contains(action)
        assert not self.over
        reward = -(self.x @ self.x + action.astype(float) ** 2)
        self.x, self.time, self.steps = A @ self.x + B @ action, self.time + 1, self.steps + 1
        ends = bool(abs(self.x[0]) > self.wall), self.time >= self.patience
        self.over = any(ends)
        return self.observe(), reward, *ends, {"x": self.x}


def learn(env, **options):
    return rhpg.solve(rhpg.from_gymnasium(env, **options), rhpg.LeastSquares(), KEY)


def play(problem, steps=20, seeds=(5,), open_horizon=True, gain=((0.5, 0.1),)):
    trials = [Trial(seed, steps, Schedule([np.array(gain)] * steps, np.zeros((0, 1))), open_horizon) for seed in seeds]
    return [played for _, played in sorted(problem._player(trials), key=lambda pair: pair[0])]


def by_hand(steps=20, seed=5):
    """The states and the summed cost of `play`."""
    states, cost = [np.random.default_rng(seed).uniform(-1, 1, 2)], 0
    for _ in range(steps):
        u = -states[-1] @ [[0.5], [0.1]]
        cost += states[-1] @ states[-1] + u @ u
        states.append(A @ states[-1] + B @ u)
    return np.array(states), cost


@pytest.mark.slow
@pytest.mark.parametrize("make", [lambda: TimeLimit(Cart(), 200), lambda: Cart(patience=200)], ids=["wrapped", "own"])
def test_a_slow_plant_is_learnt_within_its_time_limit(make):
    env = make()
    result = learn(env)
    assert result.ok, result.message
    np.testing.assert_allclose(result.K, OPTIMUM, rtol=0.01)
    assert (result.queries, result.simulated_steps) == (env.unwrapped.episodes, env.unwrapped.steps)


def test_the_shortest_time_limit_is_found_in_any_layer():
    def make():
        return TimeLimit(gymnasium.wrappers.RecordEpisodeStatistics(TimeLimit(Cart(), 70)), 90)

    assert rhpg.from_gymnasium(make).max_steps == rhpg.from_gymnasium(SyncVectorEnv([make])).max_steps == 70


@pytest.mark.slow
def test_clipping_gets_a_status_of_its_own():
    result = learn(TimeLimit(Cart(force=0.02), 200))
    assert result.status == Status.SATURATED
    assert "clipped" in result.message


@pytest.mark.slow
def test_an_environment_that_always_fails_is_not_ok_and_counts_only_real_steps():
    env = Cart(wall=0.3)
    result = learn(TimeLimit(env, 200))
    assert result.status == Status.ENDED_EARLY
    assert (result.queries, result.simulated_steps) == (env.episodes, env.steps)


def test_terminal_costs():
    states, cost = by_hand()
    last = states[-1] @ states[-1]

    def total(open_horizon, **options):
        (played,) = play(rhpg.from_gymnasium(Cart(), **options), open_horizon=open_horizon)
        np.testing.assert_allclose(played.states, states, rtol=1e-5)
        return pytest.approx(played.total, rel=1e-5), played.simulated_steps

    assert total(True) == (cost + last, 21)
    assert total(False) == (cost, 20)
    assert total(True, cost=lambda x, u: 2 * (x @ x + u @ u)) == (2 * (cost + last), 20)
    assert total(False, terminal=lambda x: 100) == total(True, terminal=lambda x: 100) == (cost + 100, 20)


class Structured(Cart):
    observation_space = spaces.Dict(a=spaces.Box(-9, 9, ()), b=spaces.Tuple([spaces.Box(-9, 9, (1, 1))]))

    def reset(self, seed=None):
        return super().reset(seed=seed)

    def observe(self):
        return {"b": (self.x[1:, None],), "a": self.x[0]}


@pytest.mark.parametrize("to_state", [None, lambda _, info: info["x"]])
def test_structured_observations_info_and_a_reset_without_options(to_state):
    (played,) = play(rhpg.from_gymnasium(Structured(), to_state=to_state))
    np.testing.assert_allclose(played.states, by_hand()[0], rtol=1e-5)


def test_the_user_may_choose_the_initial_states():
    def reset(env, seed):
        env.reset(seed=seed)
        env.x /= 100
        return env.observe()

    (played,) = play(rhpg.from_gymnasium(Cart(), reset=reset))
    np.testing.assert_allclose(played.states, by_hand()[0] / 100, rtol=1e-5)


def fragile_cart():
    return gymnasium.wrappers.TransformObservation(reusing_cart(), np.copy, None)


def reusing_cart():
    """Gymnasium's own vectors need a plain reward."""
    return TimeLimit(gymnasium.wrappers.TransformReward(Cart(wall=0.8), np.sum), 30)


def assert_plays_as_one_cart(problem):
    """Some of these episodes fail, and the others meet the time limit."""
    expected = play(rhpg.from_gymnasium(fragile_cart()), 30, range(11))
    assert {played.ended_early for played in expected} == {False, True}
    found = play(problem, problem.max_steps, range(11))
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_array_equal(one.states, other.states)
        assert (one.total, one.ended_early) == (other.total, other.ended_early)
    return found


@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_vector_plays_the_same_episodes(mode):
    envs = SyncVectorEnv([fragile_cart] * 3, autoreset_mode=mode)
    found = assert_plays_as_one_cart(rhpg.from_gymnasium(envs))
    if mode != AutoresetMode.NEXT_STEP:  # which spends a step on each reset
        assert sum(played.simulated_steps for played in found) == sum(env.unwrapped.steps for env in envs.envs)
    assert_plays_as_one_cart(rhpg.from_gymnasium(envs, to_state=lambda _, info: info["x"].astype(np.float32)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("mode", AutoresetMode)
def test_so_does_a_vector_of_processes(mode):
    envs = AsyncVectorEnv([fragile_cart] * 2, autoreset_mode=mode)
    assert_plays_as_one_cart(rhpg.from_gymnasium(envs))
    envs.close()


@pytest.mark.slow
def test_so_do_workers_and_their_errors_reach_the_caller(tmp_path):
    def reset(env, seed):
        print("chatter")
        (tmp_path / str(os.getpid())).touch()
        if seed == 98:
            raise KeyError("the rig is offline")
        return os._exit(3) if seed == 99 else env.reset(seed=seed)

    gymnasium.register("FragileCart-v0", Cart, max_episode_steps=30, kwargs={"wall": 0.8}, disable_env_checker=True)
    problem = rhpg.from_gymnasium(lambda: gymnasium.make("FragileCart-v0"), reset=reset, workers=2)
    assert_plays_as_one_cart(problem)
    assert len({path.name for path in tmp_path.iterdir()} - {str(os.getpid())}) == 2
    alone, wrapped = (rhpg.IntegralAction(one, [1, 0], 1) for one in (rhpg.from_gymnasium(fragile_cart), problem))
    assert play(wrapped, gain=[[1, 1, 0.1]])[0].total == play(alone, gain=[[1, 1, 0.1]])[0].total
    with pytest.raises(KeyError, match="offline"):
        play(problem, seeds=[98])
    with pytest.raises(RuntimeError, match="exit code 3"):
        play(problem, seeds=[99])


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda: rhpg.from_gymnasium(gymnasium.make("CartPole-v1")), "Box.*discrete"),
        (lambda: rhpg.from_gymnasium(gymnasium.make("Pendulum-v1"), max_steps=300), "truncated after 200"),
        (lambda: rhpg.from_gymnasium("Pendulum-v1"), "must be a Gymnasium environment"),
        (lambda: rhpg.from_gymnasium(Cart(), workers=2), "must be a function"),
        (lambda: rhpg.from_gymnasium(Cart, workers=2, cost=threading.Lock().acquire), "cannot be pickled"),
        (lambda: rhpg.from_gymnasium(SyncVectorEnv([Cart]), reset=print), "single environment"),
        (lambda: play(rhpg.from_gymnasium(Cart(), cost=lambda x, u: x)), "cost must be one number"),
        (lambda: play(rhpg.from_gymnasium(Cart(), reset=lambda env, seed: None)), "first observation"),
    ],
)
def test_bad_environments_name_the_cause(call, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        call()


def test_a_vector_is_asked_for_its_own_mode_and_may_reuse_its_observations():
    envs = SyncVectorEnv([reusing_cart] * 3, autoreset_mode=AutoresetMode.SAME_STEP)
    envs.metadata = envs.metadata | {"autoreset_mode": AutoresetMode.NEXT_STEP}  # as a second vector does in 1.3
    inside = list(envs.envs)
    assert_plays_as_one_cart(rhpg.from_gymnasium(gymnasium.vector.VectorWrapper(envs)))
    assert envs.envs == inside


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_last_observation_that_another_process_overwrote_is_refused():
    envs = AsyncVectorEnv([reusing_cart], autoreset_mode=AutoresetMode.SAME_STEP)
    with pytest.raises(ValueError, match="reuses its observation"):
        play(rhpg.from_gymnasium(envs), 30)
    envs.close()


def test_learning_starts_from_zero_only_if_the_range_holds_it_well():
    ranges = [(-1, 1), (-1, 3), (0, 100), (-1, 99), (-9, -5), (0, np.inf), (5, 3e38), (-np.inf, 0), (-1, np.inf)]
    assert choose_centre(*np.transpose(ranges)).tolist() == [0, 0, 50, 49, -7, 1, 10, -1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("method", [rhpg.LeastSquares(), rhpg.Identify()], ids=["least-squares", "identify"])
def test_a_heater_is_learnt_in_its_own_units(method):
    result = rhpg.solve(environments.heater()[0], method, KEY)
    assert result.ok, result.message
    np.testing.assert_allclose([result.K[0, 0], *result.policy([2.0])], [0.39928, 40 - 2 * 0.39928], rtol=0.01)


@pytest.mark.slow
@pytest.mark.float64
def test_a_window_remembers_the_environments_own_actions():
    A, B = np.array([[1, 1], [0, 0.9]]), np.array([[0], [1]])
    plant = rhpg.from_gymnasium(TimeLimit(environments.Linear(A, B, 0, 100, rest=47), 40))
    result = rhpg.solve(rhpg.OutputFeedback(plant, [1, 0]), rhpg.LeastSquares(), KEY)
    assert result.ok, result.message
    x, memory = np.ones(2), result.controller.reset()
    for _ in range(80):
        memory, u = result.controller.step(memory, x[0])
        x = A @ x + B @ (u - 47)
    np.testing.assert_allclose([*x, *u], [0, 0, 47], atol=1e-4)
