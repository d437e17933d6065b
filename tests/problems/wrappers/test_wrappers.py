"""Feedback from outputs alone, and integral action."""

import json

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.signal
from hypothesis import strategies

import rhpg_jax as rhpg
from benchmarks.outputs import NOISE, lqg_cost
from rhpg_jax import Status
from rhpg_jax._cli.main import main
from rhpg_jax._controllers.controller import Controller, Wiring
from rhpg_jax._problems.wrappers import windows
from tests.helpers import KEY, ROOT, scipy_optimum, seeds
from tests.measured_plants import cart

pytestmark = pytest.mark.float64
A, B, POSITION = np.array([[1.0, 1], [0, 1]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])
CART = A, B, np.eye(2), np.eye(1)
WITH_SUM = np.block([[A, np.zeros((2, 1))], [POSITION, 1]]), np.vstack([B, 0]), np.diag([1, 1, 0.1]), np.eye(1)


def learn(problem, **options):
    return rhpg.solve(problem, rhpg.LeastSquares(), KEY, **options)


def run(controller, A, B, C, steps=30, push=0.0, **setpoint):
    """States (steps, n) and inputs (steps, m) of the true loop."""
    x, memory, states, inputs = np.linspace(1, 2, len(A)), controller.reset(), [], []
    for _ in range(steps):
        memory, u = controller.step(memory, C @ x, **setpoint)
        states, inputs, x = [*states, x], [*inputs, u], A @ x + B @ (u + push)
    return np.array(states), np.array(inputs)


def assert_acts_as_lqr(result, model, C, tolerance=1e-6):
    assert result.ok, result.message
    states, inputs = (rows[result.controller.window - 1 :] for rows in run(result.controller, *model[:2], C))
    best = -states @ scipy_optimum(*model)[0].T
    assert np.abs(inputs - best).max() <= tolerance * np.abs(best).max()


def test_the_double_integrator_from_its_position(tmp_path):
    problem = rhpg.OutputFeedback(rhpg.LQR(*CART), POSITION)
    result = learn(problem)
    assert_acts_as_lqr(result, CART, POSITION)
    (k1, k2), P = scipy_optimum(*CART)[0][0], scipy_optimum(*CART)[1]
    np.testing.assert_allclose(result.K, [[k1 + k2, -k2, k2]])  # the speed is y - y_before + u_before

    judged = rhpg.evaluate(problem, result.controller)
    assert judged.relative_error < 1e-9
    assert judged.spectral_radius == pytest.approx(np.abs(np.linalg.eigvals(A - B @ [[k1, k2]])).max())
    assert judged.cost == pytest.approx(np.trace(A.T @ P @ A)) == judged.lqr_cost

    for path in tmp_path / "result.npz", tmp_path / "result.mat":
        rhpg.save_result(result, path)
        assert_acts_as_lqr(rhpg.load_result(path), CART, POSITION)
    stored = scipy.io.loadmat(path)
    assert (stored["format"], stored["controller_D"]) == (2, pytest.approx(-k1 - k2))


@pytest.mark.slow
def test_the_learner_never_sees_the_state():
    """Two plants that differ in nothing but their state's coordinates give the same run, stage by stage."""
    T = np.array([[3.0, -1], [5, 40]])
    inverse = np.linalg.inv(T)

    def gains(plant, C, T):
        plant = rhpg.LQR(*plant, x0=lambda key: T @ jax.random.normal(key, (2,)))
        return rhpg.solve(rhpg.OutputFeedback(plant, C, 2), rhpg.TwoPoint(5), KEY, horizon=3).gains

    other = T @ A @ inverse, T @ B, inverse.T @ inverse, 1
    np.testing.assert_allclose(gains(other, POSITION @ inverse, T), gains(CART, POSITION, np.eye(2)), atol=1e-8)


def test_integral_action_matches_scipy_and_removes_the_steady_error():
    problem = rhpg.IntegralAction(rhpg.LQR(*CART), POSITION, 0.1)
    result = learn(problem)
    assert result.ok
    np.testing.assert_allclose(result.K, scipy_optimum(*WITH_SUM)[0], rtol=1e-6)
    assert rhpg.evaluate(problem, result.K).relative_error < 1e-6
    for push, setpoint in (0.7, 0), (-2, 5):
        states, _ = run(result.controller, A, B, np.eye(2), 150, push, setpoint=setpoint)
        assert states[-1, 0] == pytest.approx(setpoint, abs=1e-9)


@pytest.mark.slow
def test_both_wrappers_combine_in_either_order():
    plant = rhpg.LQR(*CART)
    one = learn(rhpg.IntegralAction(rhpg.OutputFeedback(plant, 2 * POSITION), POSITION, 0.1))
    other = learn(rhpg.OutputFeedback(rhpg.IntegralAction(plant, POSITION, 0.1), 2 * POSITION))
    k1, k2, k3 = scipy_optimum(*WITH_SUM)[0][0]
    for result in one, other:
        assert result.ok
        np.testing.assert_allclose(result.K, [[(k1 + k2) / 2, -k2 / 2, k2, k3]], rtol=1e-6)
        assert run(result.controller, A, B, 2 * POSITION, 150, 0.7, setpoint=3)[0][-1, 0] == pytest.approx(3)


def window_choice_of(A, B, C, window=None, Q=1):
    return rhpg.OutputFeedback(rhpg.LQR(A, B, Q, 1), C, window)._completed()._window_choice


@pytest.mark.parametrize(
    ("A", "C", "window", "fault", "suspicion"),
    [
        (A, [1, 0], 1, Status.WINDOW_TOO_SHORT, Status.WINDOW_TOO_SHORT),
        (A, [0, 1], None, Status.HIDDEN_MODE, Status.HIDDEN_MODE),
        (np.diag([1.3, 0.5]), [0, 1], 3, Status.HIDDEN_MODE, Status.HIDDEN_MODE),
        (np.diag([0.5, 1.3]), [0, 1], None, Status.OK, Status.HIDDEN_MODE),
        (A, [0, 0], None, Status.HIDDEN_MODE, Status.HIDDEN_MODE),
        (A, [1e-9, 0], 3, Status.OK, Status.OK),
    ],
)
def test_short_windows_and_hidden_modes_are_told_before_learning(A, C, window, fault, suspicion):
    found = window_choice_of(A, [1, 1], C, window)
    assert (found.fault, found.suspicion) == (fault, suspicion)


@hypothesis.given(seed=seeds, n=strategies.integers(1, 6), outputs=strategies.integers(1, 3))
def test_the_window_is_the_observability_index_in_any_units(seed, n, outputs):
    rng = np.random.default_rng(seed)
    A, B, C = rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(n, 2)), rng.normal(size=(outputs, n))
    C *= 10.0 ** rng.integers(-6, 7, (outputs, 1))
    states, inputs = [rng.normal(size=(120, n))], rng.normal(size=(120, n + 1, 2))
    for time in range(n + 1):
        states.append(states[-1] @ A.T + inputs[:, time] @ B.T)
    seen = np.stack(states, axis=1) @ C.T
    found = windows.find_window(seen, inputs, n, False, np.finfo(float).eps)
    assert (found.window, found.ranks[-1]) == (-(-n // outputs), n)
    assert windows.hidden_radius(np.stack(states, axis=1), seen, inputs) is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "status"),
    [
        (lambda: rhpg.OutputFeedback(rhpg.LQR(*CART), POSITION, 1), Status.WINDOW_TOO_SHORT),
        (
            lambda: rhpg.OutputFeedback(rhpg.LQR(np.diag([1.1, 2]), [1, 1], np.diag([0, 1]), 1), [0, 1]),
            Status.HIDDEN_MODE,
        ),
    ],
)
def test_such_runs_are_never_ok(problem, status):
    assert learn(problem()).status == status


@pytest.mark.slow
def test_a_longer_window_fills_a_subspace_and_batches_over_keys():
    problem = rhpg.OutputFeedback(rhpg.LQR(*CART), [[1e6, 0], [-1e-3, 0]], 3)
    results = jax.jit(jax.vmap(lambda key: rhpg.solve(problem, rhpg.LeastSquares(), key)))(jax.random.split(KEY))
    assert results.K.shape == (2, 1, 8)
    assert_acts_as_lqr(jax.tree.map(lambda leaf: leaf[1], results), CART, np.array([[1e6, 0], [-1e-3, 0]]))


@pytest.mark.slow
def test_a_sweep_over_plants_under_vmap():
    def sweep(speed):
        return learn(rhpg.OutputFeedback(rhpg.LQR([[1, speed], [0, 1]], B, 1, 1), POSITION, 2))

    results = jax.vmap(sweep)(jnp.array([0.3, 1.0]))
    assert_acts_as_lqr(jax.tree.map(lambda leaf: leaf[1], results), CART, POSITION)


@pytest.mark.slow
def test_he1_from_its_one_output(mat_file, tmp_path, capsys):
    if mat_file.stem != "he1":
        pytest.skip("only he1 has a single output")
    saved, picture = tmp_path / "result.mat", tmp_path / "run.png"
    plant = ["--B", "B2", "--Q", "1", "--R", "1", "--discretize", "0.1"]
    assert (
        main(["solve", str(mat_file), *plant, "--outputs", "C", "--json", f"--out={saved}", f"--plot={picture}"]) == 0
    )
    report, source = json.loads(capsys.readouterr().out), scipy.io.loadmat(mat_file)
    assert (report["window"], report["cost"]) == (4, pytest.approx(report["lqr_cost"]))
    A, B, *_ = scipy.signal.cont2discrete((source["A"], source["B2"], source["C"], np.zeros((1, 2))), 0.1)
    assert_acts_as_lqr(rhpg.load_result(saved), (A, B, np.eye(4), np.eye(2)), source["C"])
    assert picture.stat().st_size


def test_the_command_line_takes_a_system_objects_own_outputs(capsys):
    command = ["solve", str(ROOT / "tests/cases/ss_continuous.mat"), "--Q", "1", "--R", "1", "--discretize", "0.1"]
    assert main([*command, "--outputs", "C"]) == 0
    printed = capsys.readouterr().out
    assert "z = (y[t], y[t-1], u[t-1])" in printed
    assert "C = sys.C" in printed
    assert main([*command, "--window", "2"]) == main(["solve", "scalar", "--outputs"]) == 2
    assert "has no C" in capsys.readouterr().err


@pytest.mark.slow
def test_a_simulator_with_an_offset_and_a_function_for_its_output():
    plant = rhpg.Simulator(
        lambda x, u: A @ x + B @ (u + 0.3),
        lambda x, u: x @ x + u @ u,
        lambda key: jax.random.normal(key, (2,)),
        inputs=1,
    )
    result = learn(rhpg.OutputFeedback(plant, lambda x: x[0] + 7))
    assert result.ok, result.message
    x, memory = np.ones(2), result.controller.reset(8)
    for _ in range(50):
        memory, u = result.controller.step(memory, x[0] + 7)
        x = A @ x + B @ (u + 0.3)
    np.testing.assert_allclose([*x, *u], [0, 0, -0.3], atol=1e-6)


@pytest.mark.slow
def test_both_wrappers_around_plain_python_count_every_step():
    def episode(policy, steps, seed):
        x, cost = np.random.default_rng(seed).normal(size=2), 0.0
        for _ in range(steps):
            u = policy(x)
            x, cost = A @ x + B @ u, cost + x @ x + u @ u
        played.append(steps)
        return cost + x @ x

    played, plant = [], rhpg.PythonSimulator(episode, states=2, inputs=1, max_steps=12)
    result = learn(rhpg.IntegralAction(rhpg.OutputFeedback(plant, lambda x: x[:1]), 1, 0.1))
    assert result.ok, result.message
    k1, k2, k3 = scipy_optimum(*WITH_SUM)[0][0]
    np.testing.assert_allclose(result.K, [[k1 + k2, -k2, k2, k3]], rtol=1e-4)
    assert (result.queries, result.simulated_steps) == (len(played), sum(played))


@pytest.mark.slow
def test_under_noise_the_cost_is_near_that_of_lqg():
    plant = rhpg.LQR(*CART, process_noise=NOISE)
    problem = rhpg.OutputFeedback(plant, POSITION, 4, measurement_noise=NOISE)
    result = rhpg.solve(problem, rhpg.LeastSquares(queries=100_000, tolerance=0.2), KEY)
    assert result.ok, result.message
    assert 1 <= rhpg.evaluate(problem, result.K).cost / lqg_cost(plant, POSITION) < 1.05


def random_controller(seed, window, sums):
    rng = np.random.default_rng(seed)
    wiring = Wiring(window, 2, rng.normal(size=(sums, 3)), np.zeros(sums))
    return Controller(0.3 * rng.normal(size=(2, 3 + wiring.memory_size)), np.zeros(2), wiring), rng


@hypothesis.settings(max_examples=8)
@hypothesis.given(seed=seeds, window=strategies.integers(1, 3), sums=strategies.integers(0, 2))
def test_a_controller_follows_its_definition_in_numpy_in_jax_and_as_matrices(seed, window, sums):
    controller, rng = random_controller(seed, window, sums)
    outputs, setpoints = rng.normal(size=(6, 3)), rng.normal(size=(6, sums))
    ys, us, total, memory, found = (
        [np.zeros(3)] * window,
        [np.zeros(2)] * window,
        np.zeros(sums),
        controller.reset(),
        [],
    )
    for y, setpoint in zip(outputs, setpoints, strict=True):
        ys.insert(0, y)
        us.insert(0, -controller.K @ np.concatenate([*ys[:window], *us[: window - 1], total]))
        total = total + controller._wiring.tracked @ y - setpoint
        memory, u = controller.step(memory, y, setpoint if sums else None)
        found.append(u)
    expected = us[:6][::-1]
    assert isinstance(u, np.ndarray)
    np.testing.assert_allclose(found, expected, atol=1e-12)
    _, in_jax = jax.lax.scan(
        lambda memory, row: controller.step(memory, *row[: 1 + bool(sums)]), controller.reset(), (outputs, setpoints)
    )
    np.testing.assert_allclose(in_jax, expected, atol=1e-12)
    simulated = scipy.signal.dlsim((*controller.state_space(), 1), np.hstack([outputs, setpoints]))[1]
    np.testing.assert_allclose(simulated, expected, atol=1e-12)


def test_evaluate_agrees_with_a_long_noisy_simulation():
    problem = rhpg.OutputFeedback(rhpg.LQR(*CART, process_noise=0.1), POSITION, measurement_noise=0.3)
    K, rng = np.array([1.2, -0.9, 0.7]), np.random.default_rng(0)
    x, y_before, u, costs = np.zeros((2000, 2)), np.zeros(2000), np.zeros(2000), []
    for _ in range(150):
        y = x[:, 0] + 0.3 * rng.normal(size=2000)
        u, y_before = -K @ [y, y_before, u], y
        costs.append(np.mean((x**2).sum(axis=1) + u**2))
        x = x @ A.T + np.outer(u, B) + 0.1 * rng.normal(size=x.shape)
    judged = rhpg.evaluate(problem, K)
    assert judged.cost == pytest.approx(np.mean(costs[50:]), rel=0.02)
    assert judged.lqr_cost == pytest.approx(0.01 * np.trace(scipy_optimum(*CART)[1]))
    assert rhpg.evaluate(problem, [[K], [-K]]).cost[1] == np.inf


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda plant: rhpg.IntegralAction(plant, np.eye(2), 1), "2 rows, but the plant has 1 input"),
        (lambda plant: rhpg.IntegralAction(plant, [0, 0], 1), "zero or depend"),
        (lambda plant: rhpg.IntegralAction(plant, [1, 0], 0), "weight must be positive definite"),
        (lambda plant: rhpg.IntegralAction(plant, [1, 0, 0], 1), "each of 2 states"),
        (lambda plant: rhpg.IntegralAction(plant, [1, 0], 1, setpoint=[1, 2]), "setpoint has shape"),
        (lambda plant: rhpg.IntegralAction(rhpg.OutputFeedback(plant, [1, 0]), [0, 1], 1), "must be measured"),
        (lambda plant: rhpg.OutputFeedback(plant, [1, 0, 0]), "each of 2 states"),
        (lambda plant: rhpg.OutputFeedback(plant, [1, 0], 0), "window must be positive"),
        (lambda plant: rhpg.OutputFeedback(plant, [1, 0], measurement_noise=-1), "cannot be negative"),
        (lambda plant: rhpg.OutputFeedback(plant, scipy.signal.StateSpace(A, B, POSITION, 1)), "D is not zero"),
        (lambda plant: rhpg.OutputFeedback(rhpg.OutputFeedback(plant, [1, 0]), 1), "already has"),
        (lambda plant: rhpg.OutputFeedback(A, [1, 0]), "problem must be"),
        (lambda plant: rhpg.evaluate(rhpg.OutputFeedback(plant, [1, 0], 2), [[1, 2]]), r"must have \(1, 3\)"),
        (lambda plant: random_controller(0, 2, 0)[0].step(np.zeros(5), [1, 2]), "3 outputs"),
        (lambda plant: random_controller(0, 2, 0)[0].step(np.zeros(5), [1, 2, 3], 1), "tracks 0 outputs"),
    ],
)
def test_bad_input_names_the_cause(call, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        call(rhpg.LQR(*CART))


def test_under_noise_the_default_window_gives_up_little_beside_lqg():
    A, B = cart(0.1)
    plant = rhpg.LQR(A, B, 1, 1, process_noise=NOISE)
    choice = rhpg.OutputFeedback(plant, POSITION, measurement_noise=NOISE)._completed()._window_choice
    P, error = scipy_optimum(A, B, np.eye(2), np.eye(1))[1], np.eye(2)
    for _ in range(choice.window):  # a Kalman filter that starts with the window
        filtered = error - np.outer(error[0], error[0]) / (error[0, 0] + NOISE**2)
        error = A @ filtered @ A.T + NOISE**2 * np.eye(2)
    cost = NOISE**2 * np.trace(P) + np.trace((np.eye(2) + A.T @ P @ A - P) @ filtered)
    excess = cost / lqg_cost(plant, POSITION) - 1
    assert 0 < excess < 0.15
    assert choice.cost_given_up == pytest.approx(excess, abs=0.08)
