"""Every method on plants with the faults of real measurements.

A run that is OK is *unstable* if its loop with the true lags and delays is. It is *off* if it misses its tolerance more
than three times over. For a gain, that is the error from the optimum of the plant without its fault, over the method's
horizon if it has one. For `Identify(order="auto")`, it is the cost above that of the true LQG controller.

`PolicyGradient` and `DiscountAnnealing` minimise the observed cost of an episode, whose optimum is another under sensor
noise or a lasting disturbance. So they are judged by the best gain for a whole episode, and the last column counts the
further runs that the first measure would call off.
"""

import collections
import sys
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
import scipy.optimize

import rhpg_jax as rhpg
from benchmarks.hidden_states import NoisyPlant
from benchmarks.trust.faults import FAULTS, MAX_STEPS, FaultyPlant, random_plant
from rhpg_jax._cli.tables import table
from rhpg_jax._protocols.method import Method

METHODS = ("least-squares", "identify", "one-point", "two-point", "policy-gradient", "discount-annealing", "lqg")
_HOLD_ONE_GAIN = ("policy-gradient", "discount-annealing")
_HORIZON = 20
_GRADIENT_TOLERANCE = 0.1
_LQG_SHARE = 5  # its fits take seconds, so it gets one plant in this many


class Outcome(NamedTuple):
    fault: str
    seed: int
    status: rhpg.Status
    error: float  # in tolerances
    fault_free_error: float  # the same, from the optimum of the plant without its fault
    is_stable: bool

    @property
    def ok(self) -> bool:
        return self.status == rhpg.Status.OK


def optimal_gain(plant: FaultyPlant, horizon: int | None = None) -> np.ndarray:
    A, B, Q, R = plant[:4]
    P = scipy.linalg.solve_discrete_are(A, B, Q, R) if horizon is None else Q
    for _ in range(horizon or 1):
        K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        P = Q + A.T @ P @ (A - B @ K)
    return K


def make_method(name: str, plant: FaultyPlant) -> tuple[Method, float, int | None]:
    """The method, its tolerance and its horizon. The two that fit have their default tolerances."""
    noisy, tolerance = plant.is_noisy, _GRADIENT_TOLERANCE
    match name:
        case "least-squares":
            return rhpg.LeastSquares(queries=10_000 if noisy else None), 0.05 if noisy else 0.01, None
        case "identify":
            return rhpg.Identify(20_000 if noisy else None), 0.05 if noisy else 0.01, None
        case "one-point":
            return rhpg.OnePoint(10_000, baseline=True, tolerance=tolerance), tolerance, _HORIZON
        case "two-point":
            return rhpg.TwoPoint(2000, tolerance=tolerance), tolerance, _HORIZON
        case "policy-gradient":
            start = 0.8 * optimal_gain(plant)
            return rhpg.PolicyGradient(5000, initial_gain=start, tolerance=tolerance), tolerance, None
        case "discount-annealing":
            return rhpg.DiscountAnnealing(tolerance=tolerance), tolerance, None
    return rhpg.Identify(10_000 if noisy else None, order="auto"), 0.05, None


def as_noisy_plant(plant: FaultyPlant) -> NoisyPlant:
    """Its linear part. Rounding counts as sensor noise, and a plant without noise is judged under a little."""
    A, B = plant.linear_part()
    own = np.eye(2, len(A))
    A = np.block([[A, own.T], [np.zeros_like(own), plant.gust_pole * np.eye(2)]])
    gusts = plant.gust * np.sqrt(1 - plant.gust_pole**2) * np.eye(2)
    G = scipy.linalg.block_diag((plant.white_noise if plant.is_noisy else 1) * own.T + 1e-6 * own.T, gusts)
    C, sensor_noise = np.eye(2, len(A)), np.hypot(plant.sensor_noise, plant.quantum / 12**0.5) + 1e-6
    return NoisyPlant(A, np.pad(B, ((0, 2), (0, 0))), C, G, sensor_noise, C.T @ plant.Q @ C, plant.R)


def best_static_gain(truth: NoisyPlant, start: np.ndarray) -> np.ndarray:
    """The gain on the measured outputs with the least expected cost of a whole episode, sought from `start`."""
    A, B, C, G, sensor_noise, Q, R = truth

    def cost(gain: np.ndarray) -> float:
        K = gain[None]
        loop, weight = A - B @ K @ C, Q + C.T @ K.T @ R @ K @ C
        noise = G @ G.T + sensor_noise**2 * B @ K @ K.T @ B.T
        covariance, total = C.T @ C, MAX_STEPS * sensor_noise**2 * np.trace(K.T @ R @ K)
        for _ in range(MAX_STEPS):
            covariance, total = loop @ covariance @ loop.T + noise, total + np.sum(weight * covariance)
        return float(np.log(total))

    return scipy.optimize.minimize(cost, start[0], method="Nelder-Mead", options={"fatol": 1e-9}).x[None]


def attempt(name: str, fault: str, seed: int) -> Outcome:
    plant = random_plant(fault, seed)
    method, tolerance, horizon = make_method(name, plant)
    result = rhpg.solve(plant.simulator(), method, jax.random.key(seed), horizon=horizon, progress=False)
    truth, K = as_noisy_plant(plant), np.asarray(result.K, float)
    cost = truth.cost(result.controller.state_space()) if np.isfinite(K).all() else np.inf
    if name == "lqg":  # the cost is of the measured outputs, so their noise is part of it
        excess = (cost - truth.lqg_cost()) / (truth.lqg_cost() + truth.sensor_noise**2 * np.trace(plant.Q))
        errors = [excess, excess]
    else:
        promised = fault_free = optimal_gain(plant, horizon)
        if name in _HOLD_ONE_GAIN and (plant.sensor_noise or plant.gust):
            promised = best_static_gain(truth, fault_free)
        errors = [np.linalg.norm(K - best) / np.linalg.norm(best) for best in (promised, fault_free)]
    error, fault_free_error = (float(error / tolerance) for error in errors)
    return Outcome(fault, seed, rhpg.Status(int(result.status)), error, fault_free_error, bool(np.isfinite(cost)))


def summary(name: str, outcomes: Sequence[Outcome]) -> list[str]:
    """The share that is OK under each fault, and the counts of those that should not have been."""
    shares = (np.mean([one.ok for one in outcomes if one.fault == fault]) for fault in FAULTS)
    unstable = sum(one.ok and not one.is_stable for one in outcomes)
    off = sum(one.ok and not one.error <= 3 for one in outcomes)
    counts = unstable, off, sum(one.ok and one.error <= 3 < one.fault_free_error for one in outcomes)
    return [name, str(len(outcomes)), *(f"{share:.0%}" for share in shares), *map(str, counts)]


def main(plants: int, methods: Sequence[str]) -> None:
    rows, everything = [], []
    for name in methods:
        seeds = range(max(plants // _LQG_SHARE, 1) if name == "lqg" else plants)
        outcomes = [attempt(name, fault, seed) for fault in FAULTS for seed in seeds]
        for fault in FAULTS:
            counts = collections.Counter(one.status.name for one in outcomes if one.fault == fault)
            print(name, fault, dict(counts.most_common()), file=sys.stderr)
        for one in outcomes:
            if one.ok and not (one.is_stable and one.error <= 3):
                print("wrong with OK:", name, one, file=sys.stderr, flush=True)
        rows.append(summary(name, outcomes))
        everything += outcomes
    header = ["method", "runs", *FAULTS, "OK but unstable", "OK but off", "right, but not the LQR gain"]
    print(table([header, *rows, summary("all", everything)]))
