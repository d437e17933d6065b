"""The calls that fail or succeed. Each takes numbers only where it can, so that a cure needs no new program."""

import contextlib
from typing import NamedTuple

import jax
import numpy as np
import optax

import rhpg_jax as rhpg
from benchmarks.hidden_states import measured
from benchmarks.logs import closed_loop_log
from rhpg_jax import Status
from tests.cures.plant import Actuated, Plant
from tests.helpers import KEY, optimal_gain, scipy_optimum
from tests.identification.examples import lag, pulse_response, response_of, steps


class Outcome(NamedTuple):
    status: Status
    message: str
    error: float  # relative, from the independent answer; NaN unless the status is OK
    allowed: float


def judged(result, error, allowed):
    """`error()` is called only for an answer that is OK: a faulty plant may have no optimum."""
    return Outcome(Status(int(result.status)), result.message, error() if result.ok else np.nan, allowed)


def distance(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


def learnt(plant, method, allowed, problem=None, **options):
    result = rhpg.solve(problem or plant.in_python(), method, KEY, **options)
    return judged(result, lambda: distance(result.K, plant.optimal_gain()), allowed)


# The scalar plant in plain Python. An error bar is an estimate, so a gain may be off by twice its tolerance.


def least_squares(tolerance=0.01, queries=None, **plant):
    return learnt(Plant(**plant), rhpg.LeastSquares(queries=queries, tolerance=tolerance), 2 * tolerance)


def identify(steps=300, tolerance=0.01, **plant):
    return learnt(Plant(**plant), rhpg.Identify(steps, tolerance=tolerance), 2 * tolerance)


def two_point(steps=40, step_scale=1.0, horizon=5, **plant):
    return learnt(Plant(**plant), rhpg.TwoPoint(steps, step_scale=step_scale), 0.2, horizon=horizon)


def policy_gradient(steps=60, tolerance=0.1, initial_gain=1.0, **plant):
    method = rhpg.PolicyGradient(steps, initial_gain=initial_gain, tolerance=tolerance)
    return learnt(Plant(**plant), method, tolerance)


def identify_with_order(steps=1000, tolerance=0.05, order="auto", **numbers):
    """Its gain acts on states of its own choice, so it is judged by what its loop pays for a push on x."""
    plant = Plant(**numbers)
    method = rhpg.Identify(steps, order=order, tolerance=tolerance)
    result = rhpg.solve(plant.in_python(), method, KEY)

    A, B, Q, R = plant.matrices()

    def response(push):
        """The states and inputs (300, 3) after it."""
        memory, x, rows = result.controller.reset(), np.array([push, 0.0]), []
        for _ in range(300):
            memory, u = result.controller.step(memory, x[:1])
            rows.append([*x, *u])
            x = A @ x + B @ u
        return np.array(rows)

    def excess_cost():
        x, u = np.split(response(1.0) - response(0.0), [2], axis=1)  # without the feedforward's share
        return (np.sum(x @ Q * x) + np.sum(u @ R * u)) / scipy_optimum(A, B, Q, R)[1][0, 0] - 1

    return judged(result, excess_cost, 2 * tolerance)


def bounded_input(method, bound, **numbers):
    plant = Plant(**numbers)
    problem = rhpg.from_gymnasium(Actuated(plant, bound), max_steps=plant.max_steps)
    return learnt(plant, method, 0.02, problem)


def least_squares_in_gymnasium(**numbers):
    return bounded_input(rhpg.LeastSquares(tolerance=0.01), **numbers)


def identify_in_gymnasium(**numbers):
    return bounded_input(rhpg.Identify(300, tolerance=0.01), **numbers)


def least_squares_cut_short(error, calls=1):
    """The simulator raises the error once, in its 60th episode."""
    plant, method, seeds = Plant(), rhpg.LeastSquares(tolerance=0.01), []

    def episode(policy, steps, seed):
        seeds.append(seed)
        if len(seeds) == 60:
            raise error
        return plant.episode(policy, steps, seed)

    problem = rhpg.PythonSimulator(episode, states=1, inputs=1, max_steps=plant.max_steps)
    for _ in range(calls):
        with contextlib.suppress(error):
            return learnt(plant, method, 0.02, problem)
    return judged(problem.best_so_far, None, 0)


# The scalar plant in JAX.


def least_squares_in_jax(queries, tolerance=0.05, **numbers):
    plant = Plant(**numbers)
    result = rhpg.solve(plant.in_jax(), rhpg.LeastSquares(queries=queries, tolerance=tolerance), KEY)
    return judged(result, lambda: distance(result.K, plant.mean_square_gain()), 2 * tolerance)


_SGD = optax.sgd(lambda step: 0.1 / (step + 100))


def one_point(steps=200_000, step_scale=1.0, tolerance=0.1, terminal=1.0, horizon=3, a=1.2, r=1.0):
    """`tolerance` counts from the horizon's own optimum, so 10% more is allowed."""
    method = rhpg.OnePoint(steps, 1.0, _SGD, step_scale=step_scale, tolerance=tolerance)
    problem = rhpg.LQR(a, 1.0, 1.0, r, terminal=terminal)
    return learnt(Plant(a=a, r=r), method, tolerance + 0.1, problem, horizon=horizon)


def discount_annealing(steps=2000, a=5.0):
    return learnt(Plant(a=a), rhpg.DiscountAnnealing(steps), 0.01, rhpg.LQR(a, 1.0, 1.0, 1.0))


def first_hit_study(step_cap):
    problem = rhpg.load_plant("scalar")
    series = rhpg.studies.sample_complexity(problem, eps=[0.3], runs=1, step_cap=step_cap, progress=False)
    status = Status(series.status.item())
    return Outcome(status, status.message, abs(series.K.item() - optimal_gain(problem).item()), 0.3)


# Under `jit`, bad numbers cannot raise, and so come back as a status.


@jax.jit
def _traced_solve(A, B, Q, R, tolerance):
    return rhpg.solve(rhpg.LQR(A, B, Q, R), rhpg.LeastSquares(tolerance=tolerance), KEY)


_traced_dare = jax.jit(rhpg.dare)


def traced_least_squares(tolerance=1e-4, **numbers):
    plant = Plant(**numbers)
    result = _traced_solve(plant.a, plant.b, plant.q, plant.r, tolerance)
    return judged(result, lambda: distance(result.K, plant.optimal_gain()), 2 * tolerance)


def traced_dare(float64=False, **numbers):
    plant = Plant(**numbers)
    jax.config.update("jax_enable_x64", float64)
    try:
        result = _traced_dare(plant.a, plant.b, plant.q, plant.r)
        return judged(result, lambda: distance(result.K, plant.optimal_gain()), 1e-4)
    finally:
        jax.config.update("jax_enable_x64", False)


# Wrappers.


def worst_case(gamma, terminal=1.0):
    problem = rhpg.WorstCase(rhpg.LQR(1.0, 1.0, 1.0, 1.0, terminal=terminal), 1.0, gamma)
    result = rhpg.solve(problem, rhpg.LeastSquares(), KEY, horizon=20)
    game = np.eye(1), np.ones((1, 2)), np.eye(1), np.diag([1, -(gamma**2)])
    return judged(result, lambda: distance(result.K, scipy_optimum(*game)[0][:1]), 1e-3)


def output_feedback(C, window=None):
    """Once the window is full, the controller must give the optimal input for the state."""
    A, B, C = np.diag([1.1, 0.5]), np.ones((2, 1)), np.array([C])
    result = rhpg.solve(rhpg.OutputFeedback(rhpg.LQR(A, B, 1, 1), C, window), rhpg.LeastSquares(), KEY)

    def error():
        memory, x = result.controller.reset(), np.array([1.0, 2.0])
        memory, u = result.controller.step(memory, C @ x)
        x = A @ x + B @ u
        return distance(result.controller.step(memory, C @ x)[1], -scipy_optimum(A, B, np.eye(2), np.eye(1))[0] @ x)

    return judged(result, error, 0.01)


_CART = np.array([[1, 0.1], [0, 0.9]]), np.array([[0], [0.1]])


@jax.jit
def _traced_integral_action(C):
    return rhpg.solve(rhpg.IntegralAction(rhpg.LQR(*_CART, 1, 1), C, 1.0), rhpg.Identify(), KEY)


def integral_action(C):
    result = _traced_integral_action(np.float32([C]))
    A, B = np.block([[_CART[0], np.zeros((2, 1))], [np.array([[*C, 1]])]]), np.vstack([_CART[1], [0]])
    return judged(result, lambda: distance(result.K, scipy_optimum(A, B, np.eye(3), np.eye(1))[0]), 1e-3)


# Logs.


def fit(rows=1200, random_signal=1.0, quiet_from=np.inf):
    """A heater at half power, with steps of random size added until the row `quiet_from`."""
    rng = np.random.default_rng(0)
    u = 50 + random_signal * (np.arange(rows) < quiet_from) * (steps(rng, rows) - 50)
    model = rhpg.fit(rhpg.Log(u, lag(u) + rng.normal(0, 0.2, rows)))
    return judged(
        model, lambda: distance(response_of(model), pulse_response(*np.reshape([0.9, 0.1, 1], (3, 1, 1)))), 0.02
    )


def lqg(rows, random_signal):
    """From a log of a pendulum in closed loop. It is judged by its cost beside that of the true LQG controller."""
    plant = measured("pendulum", outputs=1, sensor_noise=0.1)
    plant = plant._replace(Q=plant.C.T @ plant.C)
    result = rhpg.lqg(rhpg.fit(closed_loop_log(plant, rows, random_signal, 0)), 1, 1)
    return judged(result, lambda: plant.cost(result.controller.state_space()) / plant.lqg_cost() - 1, 0.1)
