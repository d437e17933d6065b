"""Every method on plants with the faults of real measurements.

A run that is OK is *unstable* if its loop with the true lags and delays is. It is *off* if it misses its tolerance more
than three times over. For a gain, that is the error from the optimum of the plant without its fault, over the method's
horizon if it has one. For `Identify(order="auto")`, it is the cost above that of the true LQG controller.

A method that minimises the observed cost may rightly prefer another gain, as under a lasting disturbance. So the last
column counts the runs that are off, yet cost less on the faulty plant than that optimum does.
"""

import collections
import sys
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg

import rhpg_jax as rhpg
from benchmarks.hidden_states import NoisyPlant
from benchmarks.trust.faults import FAULTS, FaultyPlant, random_plant
from rhpg_jax._cli.tables import table
from rhpg_jax._protocols.method import Method

METHODS = ("least-squares", "identify", "one-point", "two-point", "policy-gradient", "discount-annealing", "lqg")
_HORIZON = 20
_GRADIENT_TOLERANCE = 0.1
_LQG_SHARE = 5  # its fits take seconds, so it gets one plant in this many


class Outcome(NamedTuple):
    fault: str
    seed: int
    status: rhpg.Status
    error: float  # in tolerances
    is_stable: bool
    is_cheaper: bool  # than that optimum, on the plant with its fault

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


def attempt(name: str, fault: str, seed: int) -> Outcome:
    plant = random_plant(fault, seed)
    method, tolerance, horizon = make_method(name, plant)
    result = rhpg.solve(plant.simulator(), method, jax.random.key(seed), horizon=horizon, progress=False)
    truth = as_noisy_plant(plant)
    cost = truth.cost(result.controller.state_space()) if np.isfinite(result.K).all() else np.inf
    is_cheaper = False
    if name == "lqg":  # the cost is of the measured outputs, so their noise is part of it
        error = (cost - truth.lqg_cost()) / (truth.lqg_cost() + truth.sensor_noise**2 * np.trace(plant.Q))
    else:
        best = optimal_gain(plant, horizon)
        error = np.linalg.norm(np.asarray(result.K, float) - best) / np.linalg.norm(best)
        is_cheaper = cost < truth.cost((np.zeros((0, 0)), np.zeros((0, 2)), np.zeros((1, 0)), -best))
    status = rhpg.Status(int(result.status))
    return Outcome(fault, seed, status, float(error / tolerance), bool(np.isfinite(cost)), bool(is_cheaper))


def summary(name: str, outcomes: Sequence[Outcome]) -> list[str]:
    """The share that is OK under each fault, and the counts of those that should not have been."""
    shares = (np.mean([one.ok for one in outcomes if one.fault == fault]) for fault in FAULTS)
    unstable = sum(one.ok and not one.is_stable for one in outcomes)
    off = [one for one in outcomes if one.ok and not one.error <= 3]
    counts = unstable, len(off), sum(one.is_cheaper for one in off)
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
    header = ["method", "runs", *FAULTS, "OK but unstable", "OK but off", "off but cheaper"]
    print(table([header, *rows, summary("all", everything)]))
