"""For each status and cause: a call that gets it, a piece of its message, and the change that follows that advice."""

from collections.abc import Callable
from math import inf, nan
from typing import NamedTuple

from rhpg_jax import Status
from tests.cures import calls


class Case(NamedTuple):
    status: Status
    cause: str
    call: Callable[..., calls.Outcome]
    fault: dict[str, object]  # the arguments of the call that fails
    advice: str  # words of the message
    cure: dict[str, object]  # the arguments that change
    other_call: Callable[..., calls.Outcome] | None  # if the advice is another method


def cases(status, cause, failing, fault, cures, use=None):
    """One for each of the `failing` calls and each of the `cures`, which map advice to a change."""
    return [Case(status, cause, call, fault, *cure, use) for call in failing for cure in cures.items()]


LS, IDENTIFY, ORDER = calls.least_squares, calls.identify, calls.identify_with_order
ONE_POINT, TWO_POINT, POLICY_GRADIENT = calls.one_point, calls.two_point, calls.policy_gradient
LS_IN_JAX, TRACED = calls.least_squares_in_jax, [calls.traced_least_squares, calls.traced_dare]

NOISY = {"noisy": True, "noise": 0.1}
REWARD, CHANGED_SIGN = {"q": -1.0, "r": -1.0}, {"q": 1.0, "r": 1.0}
NEARER = {"smaller initial states": {"start": 0.01}}
REACHED = {"input reaches every unstable mode": {"b": 1.0}}
SLOW, HELD_FOR_100_STEPS = {"a": 1.0, "b": 0.002}, {"b": 0.2, "q": 100.0, "r": 100.0}

# fmt: off
CASES = [
    *cases(Status.DIVERGED, "long steps", [ONE_POINT], {"step_scale": 1e3}, {"smaller steps": {"step_scale": 1.0}}),

    *cases(Status.NON_FINITE_COST, "NaN out of range", [LS, IDENTIFY, ORDER, TWO_POINT, POLICY_GRADIENT],
           {"valid": 0.5}, NEARER),

    *cases(Status.UNSTABLE, "no cost on the state", [LS, TWO_POINT], {"q": 0.0}, {"has a cost": {"q": 1.0}}),
    *cases(Status.UNSTABLE, "no input", [LS, ORDER, TWO_POINT], {"b": 0.0}, {"an input that reaches it": {"b": 1.0}}),
    *cases(Status.UNSTABLE, "a short horizon", [ONE_POINT], {"a": 1.5, "r": 3.0, "horizon": 1, "tolerance": 0.2},
           {"raise the terminal cost": {"terminal": 5.0}}),
    *cases(Status.UNSTABLE, "a short horizon", [TWO_POINT], {"r": 3.0, "horizon": 1}, {"`horizon`": {"horizon": 5}}),
    *cases(Status.UNSTABLE, "few steps", [TWO_POINT], {"a": 3.0, "steps": 1}, {"`steps`": {"steps": 40}}),
    *cases(Status.UNSTABLE, "a nonlinear plant", [ORDER], {"a": 0.9, "square": 0.5}, NEARER),
    *cases(Status.UNSTABLE, "undeclared noise", [TWO_POINT], {"noise": 0.1}, {"`noisy=True`": {"noisy": True}}),
    *cases(Status.UNSTABLE, "slow under noise", [IDENTIFY],
           NOISY | {"a": 1.0, "b": 0.02, "steps": 20_000, "tolerance": 0.1}, {"more `max_steps`": {"max_steps": 1000}}),

    *cases(Status.NOT_CONVERGED, "a small budget", [LS_IN_JAX],
           {"a": 1.0, "b": 0.02, "noise": 0.1, "queries": 1500, "tolerance": 0.5},
           {"Raise `queries`": {"queries": 100_000}}),

    *cases(Status.LOW_PRECISION, "a tolerance below rounding", [LS, IDENTIFY, calls.traced_least_squares],
           {"tolerance": 1e-9}, {"larger `tolerance`": {"tolerance": 1e-3}}),
    *cases(Status.LOW_PRECISION, "a slow loop", [calls.traced_dare], {"a": 1.0, "b": 2e-5},
           {"turn on float64": {"float64": True}}),

    *cases(Status.NOT_QUADRATIC, "a nonlinear plant", [LS, IDENTIFY], {"square": 0.5}, NEARER),
    *cases(Status.NOT_QUADRATIC, "a mildly nonlinear plant", [LS, IDENTIFY], {"square": 0.1, "tolerance": 1e-4},
           {"larger `tolerance`": {"tolerance": 0.2}}),
    *cases(Status.NOT_QUADRATIC, "a quartic cost", [LS], {"quartic": 3.0},
           NEARER | {"a quadratic cost": {"quartic": 0.0}}),

    *cases(Status.TOO_NOISY, "noise", [LS_IN_JAX], {"noise": 1.0, "queries": 2000},
           {"more `queries`": {"queries": 50_000}, "Larger initial states": {"start": 10.0},
            "larger `tolerance`": {"tolerance": 0.3}}),
    *cases(Status.TOO_NOISY, "a nonlinear plant", [LS],
           {"noisy": True, "noise": 0.01, "square": 0.5, "queries": 2000, "tolerance": 0.05},
           {"smaller ones if it is not": {"start": 0.1}}),

    *cases(Status.CAPPED, "a low cap", [calls.first_hit_study], {"step_cap": 3},
           {"Raise `step_cap`": {"step_cap": 100_000}}),
    *cases(Status.BAD_SETTINGS, "a negative tolerance", [calls.traced_least_squares], {"tolerance": -1e-4},
           {"Make it positive": {"tolerance": 1e-4}}),
    *cases(Status.NON_FINITE_MATRIX, "NaN in A", TRACED, {"a": nan}, {"Replace those entries": {"a": 1.2}}),
    *cases(Status.BAD_WEIGHTS, "a negative Q", TRACED, {"q": -1.0}, {"positive semidefinite": {"q": 1.0}}),
    *cases(Status.BAD_WEIGHTS, "a free input", TRACED, {"q": 0.0, "r": 0.0}, {"a cost in R": {"r": 1.0}}),

    *cases(Status.NOT_STABILIZABLE, "no input", [*TRACED, IDENTIFY], {"b": 0.0}, {"Add an input": {"b": 1.0}}),
    *cases(Status.NO_STABILIZING_SOLUTION, "no cost on an integrator", [*TRACED, IDENTIFY], {"a": 1.0, "q": 0.0},
           {"weight in Q": {"q": 1.0}}),
    *cases(Status.NO_STABILIZING_SOLUTION, "no input to an integrator", [IDENTIFY], {"a": 1.0, "b": 0.0},
           {"and an input": {"b": 1.0}}),
    *cases(Status.NO_STABILIZING_SOLUTION, "a faint input", [calls.traced_dare], {"a": 1.0, "b": 1e-6},
           {"turn on float64": {"float64": True}}),

    *cases(Status.DEGENERATE_X0, "a fixed x0", [LS, TWO_POINT], {"start": 0.0, "centre": 1.0},
           {"Make x0 vary": {"start": 1.0}}),

    *cases(Status.INACCURATE, "noise", [IDENTIFY], NOISY | {"steps": 200, "tolerance": 0.01},
           {"more `steps`": {"steps": 10_000}, "larger `tolerance`": {"tolerance": 0.1}}),
    *cases(Status.INACCURATE, "noise", [ORDER], NOISY | {"noise": 1.0, "steps": 600, "tolerance": 1e-3},
           {"larger `tolerance`": {"tolerance": 0.1}}),
    *cases(Status.INACCURATE, "few steps", [ONE_POINT], {"steps": 3000}, {"more `steps`": {"steps": 200_000}}),
    *cases(Status.INACCURATE, "few steps", [POLICY_GRADIENT], {"steps": 5, "initial_gain": 1.4},
           {"more `steps`": {"steps": 100}}),
    *cases(Status.INACCURATE, "no input", [IDENTIFY], NOISY | {"b": 0.0, "steps": 3000, "tolerance": 0.05}, REACHED),
    *cases(Status.INACCURATE, "a reward", [POLICY_GRADIENT], REWARD, {"not a reward": CHANGED_SIGN}),

    *cases(Status.ENDED_EARLY, "a wall", [LS, IDENTIFY, TWO_POINT], {"a": 2.0, "wall": 0.2}, NEARER),
    *cases(Status.ENDED_EARLY, "long steps", [TWO_POINT], {"step_scale": 1e4}, {"smaller steps": {"step_scale": 1.0}}),

    *cases(Status.SATURATED, "a weak actuator", [calls.least_squares_in_gymnasium, calls.identify_in_gymnasium],
           {"a": 0.9, "bound": 0.05}, NEARER | {"more weight": {"r": 200.0}}),
    *cases(Status.INTERRUPTED, "Ctrl-C", [calls.least_squares_cut_short], {"error": KeyboardInterrupt},
           {"Repeat the call": {"calls": 2}}),
    *cases(Status.INTERRUPTED, "an error", [calls.least_squares_cut_short], {"error": OSError},
           {"Repeat the call": {"calls": 2}}),

    *cases(Status.UNEXPECTED_NOISE, "noise", [LS], {"noise": 0.05},
           {"`noisy=True`; LeastSquares also needs a budget": {"noisy": True, "queries": 4000}}),
    *cases(Status.UNEXPECTED_NOISE, "noise", [IDENTIFY], {"noise": 0.1, "steps": 3000, "tolerance": 0.05},
           {"`noisy=True`": {"noisy": True}}),
    *cases(Status.UNEXPECTED_NOISE, "a reset", [IDENTIFY], {"time_limit": 15},
           {"`max_steps` below its time limit": {"max_steps": 14}}),

    *cases(Status.NOT_CONVEX, "a reward", [LS, IDENTIFY, ORDER, TWO_POINT], REWARD, {"change its sign": CHANGED_SIGN}),
    *cases(Status.NOT_CONVEX, "a noisy reward", [IDENTIFY], NOISY | REWARD | {"steps": 3000, "tolerance": 0.05},
           {"change its sign": CHANGED_SIGN}),
    *cases(Status.NOT_CONVEX, "a negative R", [LS, IDENTIFY, ORDER, TWO_POINT], {"r": -3.0},
           {"a positive weight": {"r": 1.0}}),

    *cases(Status.TOO_SHORT, "fast sampling", [LS, POLICY_GRADIENT], SLOW, {"hold each input": HELD_FOR_100_STEPS}),
    *cases(Status.TOO_SHORT, "short episodes", [LS], {"a": 1.0, "b": 0.005, "max_steps": 14},
           {"Raise `max_steps`": {"max_steps": 40}}),
    *cases(Status.TOO_SHORT, "no input", [LS], NOISY | {"b": 0.0, "queries": 2000, "tolerance": 0.05}, REACHED),

    *cases(Status.UNSTABLE_START, "no first gain", [POLICY_GRADIENT], {"initial_gain": 0.0},
           {"`initial_gain`": {"initial_gain": 1.0}}),
    *cases(Status.UNSTABLE_START, "undeclared noise", [POLICY_GRADIENT], {"noise": 0.1, "steps": 200},
           {"`noisy=True`": {"noisy": True}}),

    *cases(Status.WINDOW_TOO_SHORT, "one output for two states", [calls.output_feedback], {"C": (1, 1), "window": 1},
           {"Raise `window`": {"window": 2}, "leave it out": {"window": None}}),
    *cases(Status.HIDDEN_MODE, "an unseen unstable mode", [calls.output_feedback], {"C": (0, 1)},
           {"an output that shows it": {"C": (1, 1)}}),
    *cases(Status.DISCOUNTED, "few steps", [calls.discount_annealing], {"steps": 20},
           {"more `steps`": {"steps": 2000}}),

    *cases(Status.HIDDEN_STATE, "a slow actuator", [LS, IDENTIFY, TWO_POINT, POLICY_GRADIENT], {"lag": 0.6},
           {'Identify(order="auto")': {}}, use=ORDER),
    *cases(Status.HIDDEN_STATE, "a low order", [ORDER], {"lag": 0.6, "order": 1}, {"a higher `order`": {"order": 2}}),
    *cases(Status.HIDDEN_STATE, "a nonlinear plant", [IDENTIFY],
           {"noisy": True, "noise": 0.01, "square": 0.5, "steps": 3000, "tolerance": 0.05},
           {"smaller initial states": {"start": 0.1}}),

    *cases(Status.STATE_JUMPS, "a reset", [LS, POLICY_GRADIENT], {"time_limit": 15},
           {"does not reset": {"time_limit": inf}}),
    *cases(Status.STATE_JUMPS, "a reset", [LS], {"time_limit": 15}, {"`max_steps` below": {"max_steps": 14}}),

    *cases(Status.POOR_EXCITATION, "a constant input", [calls.fit], {"random_signal": 0.0},
           {"a random signal": {"random_signal": 1.0}}),
    *cases(Status.UNCONFIRMED, "a short log", [calls.fit], {"rows": 100}, {"Record for longer": {"rows": 1200}}),
    *cases(Status.UNCONFIRMED, "a quiet end", [calls.fit], {"quiet_from": 800}, {"many changes": {"quiet_from": inf}}),
    *cases(Status.NOT_ROBUST, "a faint random signal", [calls.lqg], {"rows": 1000, "random_signal": 0.1},
           {"for longer, with a larger random signal": {"rows": 10_000, "random_signal": 1.0}}),
    *cases(Status.NOT_ROBUST, "few steps", [ORDER], NOISY | {"a": 1.0, "b": 0.05, "noise": 1.0, "steps": 600},
           {"more `steps`": {"steps": 5000}}),

    *cases(Status.GAMMA_TOO_SMALL, "a low gamma", [calls.worst_case], {"gamma": 1.2},
           {"Raise `gamma`": {"gamma": 2.0}}),
    *cases(Status.GAMMA_TOO_SMALL, "a large terminal cost", [calls.worst_case], {"gamma": 2.0, "terminal": 100.0},
           {"lower a large terminal cost": {"terminal": 1.0}}),
    *cases(Status.RANDOM_PLANT, "a random input gain", [IDENTIFY],
           NOISY | {"a": 1.1, "random_gain": 1.5, "steps": 9000},
           {"LeastSquares with a budget": {"steps": None, "queries": 200_000}}, use=LS_IN_JAX),
    *cases(Status.ZERO_AT_ONE, "a tracked speed", [calls.integral_action], {"C": (0, 1)},
           {"a position in place of a speed": {"C": (1, 0)}}),
]
# fmt: on
