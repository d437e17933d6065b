"""`fit` and `lqg` on real logs beside nfoursid and SIPPY, and on simulated logs beside the true LQG controller.

python -m benchmarks.logs real --logs FOLDER    # the peers need `pip install nfoursid sippy_unipi`
python -m benchmarks.logs cost [--runs 4] [--mat FOLDER]
python -m benchmarks.logs trust [--runs 4] [--mat FOLDER]
"""

import argparse
import collections
import contextlib
import importlib
import importlib.util
import io
import itertools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import scipy.linalg

import rhpg_jax as rhpg
from benchmarks.hidden_states import FAULTS, NoisyPlant, _helicopter, measured
from rhpg_jax._cli.tables import table

Matrices = tuple[np.ndarray, ...]  # A, B, C and D
Peer = Callable[[np.ndarray, np.ndarray, int], Matrices]

# The columns of the inputs and of the outputs.
REAL_LOGS = {
    "slicot/robot_arm_dat.mat": ([0], [1]),
    "motor/PRBS-FS500.csv": ([0], [1]),
    "motor/Escada-FS500.csv": ([0], [1]),
    "motor/Degrau-FS500.csv": ([0], [1]),
    "tclab/data.txt": ([1, 2], [3, 4]),
    "tclab/data_no_headers.csv": ([1, 2], [3, 4]),
}
_PEER_ORDERS = range(1, 11)
_BLOCK_ROWS = 15  # the past and the future of the peers' subspace methods; the shortest log allows little more


def simulation_score(matrices: Matrices, u: np.ndarray, y: np.ndarray) -> float:
    """The mean over the outputs of 100 (1 - |y - simulated| / |y - mean|), from the best initial state."""
    A, B, C, D = matrices
    x, power, forced, free = np.zeros(len(A)), np.eye(len(A)), [], []
    for applied in u:
        forced.append(C @ x + D @ applied)
        free.append(C @ power)
        x, power = A @ x + B @ applied, A @ power
    errors, responses = (y - forced).ravel(), np.concatenate(free)
    errors = errors - responses @ np.linalg.lstsq(responses, errors)[0]
    ratios = np.linalg.norm(errors.reshape(y.shape), axis=0) / np.linalg.norm(y - y.mean(axis=0), axis=0)
    return float(100 * (1 - ratios.mean()))


def _nfoursid(u: np.ndarray, y: np.ndarray, order: int) -> Matrices:
    frame = importlib.import_module("pandas").DataFrame(np.hstack([u, y]))
    inputs, outputs = list(frame.columns[: u.shape[1]]), list(frame.columns[u.shape[1] :])
    method = importlib.import_module("nfoursid.nfoursid").NFourSID(frame, outputs, inputs, _BLOCK_ROWS)
    method.subspace_identification()
    model, _ = method.system_identification(rank=order)
    return model.a, model.b, model.c, model.d


def _sippy(method: str) -> Peer:
    def identify(u: np.ndarray, y: np.ndarray, order: int) -> Matrices:
        settings = {"SS_fixed_order": order, "SS_f": _BLOCK_ROWS, "SS_p": _BLOCK_ROWS}
        model = importlib.import_module("sippy_unipi").system_identification(y.T, u.T, method, **settings)
        return model.A, model.B, model.C, model.D

    return identify


def _peer_scores(peer: Peer, log: rhpg.Log) -> str:
    """The best and the median score over the orders, on the split that `fit` makes."""
    split, scores = int(0.7 * len(log.u)), []
    u, y = log.u - log.u[:split].mean(axis=0), log.y - log.y[:split].mean(axis=0)
    for order in _PEER_ORDERS:
        with contextlib.suppress(np.linalg.LinAlgError), contextlib.redirect_stdout(io.StringIO()):
            scores.append(simulation_score(peer(u[:split], y[:split], order), u[split:], y[split:]))
    return f"{np.nanmax(scores):.1f}, {np.nanmedian(scores):.1f}" if scores else "failed"


def real_logs(folder: Path) -> list[list[str]]:
    peers: dict[str, Peer] = {"nfoursid": _nfoursid} if importlib.util.find_spec("nfoursid") else {}
    if importlib.util.find_spec("sippy_unipi"):
        peers |= {f"SIPPY {method}": _sippy(method) for method in ("N4SID", "PARSIM-K")}
    rows = [["Log", "Order", "Status", "fit", *(f"{name}: best, median" for name in peers)]]
    for name, (inputs, outputs) in REAL_LOGS.items():
        log = rhpg.load_log(folder / name, inputs=inputs, outputs=outputs)
        model = rhpg.fit(log)
        scores = [_peer_scores(peer, log) for peer in peers.values()]
        rows.append([name, str(model.order), model.status.name, f"{model.score:.1f}", *scores])
    return rows


def closed_loop_log(plant: NoisyPlant, steps: int, excitation: float, seed: int) -> rhpg.Log:
    """A log under the true LQG controller, with white noise of the size `excitation` added to its input."""
    A, B, C, G, noise, Q, R = plant
    P = scipy.linalg.solve_discrete_are(A, B, Q, R)
    K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    predicted = scipy.linalg.solve_discrete_are(A.T, C.T, G @ G.T, noise**2 * np.eye(len(C)))
    update = np.linalg.solve(C @ predicted @ C.T + noise**2 * np.eye(len(C)), C @ predicted).T
    rng = np.random.default_rng(seed)
    u, y = excitation * rng.normal(size=(steps, B.shape[1])), noise * rng.normal(size=(steps, len(C)))
    x, estimate = np.zeros(len(A)), np.zeros(len(A))
    for t, disturbance in enumerate(rng.normal(size=(steps, G.shape[1])) @ G.T):
        y[t] += C @ x
        estimate = estimate + update @ (y[t] - C @ estimate)
        u[t] -= K @ estimate
        x, estimate = A @ x + B @ u[t] + disturbance, A @ estimate + B @ u[t]
    return rhpg.Log(u, y)


def design_from_log(plant: NoisyPlant, steps: int, excitation: float, seed: int) -> tuple[rhpg.Status, float]:
    """The status of `lqg` with unit weights, and its cost above the true LQG's, as a share; infinity if unstable."""
    plant = plant._replace(Q=plant.C.T @ plant.C)
    result = rhpg.lqg(rhpg.fit(closed_loop_log(plant, steps, excitation, seed)), 1, 1)
    return rhpg.Status(int(result.status)), plant.cost(result.controller.state_space()) / plant.lqg_cost() - 1


def costs(plants: dict[str, NoisyPlant], runs: int) -> Iterator[list[str]]:
    yield ["Plant", "2,000 steps: OK", "median", "20,000 steps: OK", "median", "largest"]
    for name, plant in plants.items():
        row = [name]
        for steps in (2_000, 20_000):
            statuses, excess = zip(*(design_from_log(plant, steps, 1.0, seed) for seed in range(runs)), strict=True)
            row += [f"{statuses.count(rhpg.Status.OK)} of {runs}", f"{np.median(excess):.2%}"]
        yield [*row, f"{max(excess):.2%}"]


def trust(plants: dict[str, NoisyPlant], runs: int) -> Iterator[list[str]]:
    """Logs that are short or weakly excited: what each status says of the true loop."""
    outcomes = collections.defaultdict(list)
    cases = itertools.product(plants.values(), [(300, 1.0), (1_000, 0.3), (3_000, 0.03)], range(runs))
    for seed, (plant, (steps, excitation), _) in enumerate(cases):
        status, excess = design_from_log(plant, steps, excitation, seed)
        outcomes[status].append(excess)
    yield ["Status", "Logs", "Unstable on the true plant", "Median cost above LQG's"]
    for status, excess_costs in sorted(outcomes.items()):
        yield [status.name, str(len(excess_costs)), str(np.isinf(excess_costs).sum()), f"{np.median(excess_costs):.1%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["real", "cost", "trust"])
    parser.add_argument("--logs", type=Path, help="the folder of real logs")
    parser.add_argument("--mat", type=Path, help="a folder with controlgym's he1.mat")
    parser.add_argument("--runs", type=int, default=4, help="logs of each kind")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # thin margins, and the peers' overflows
    if arguments.study == "real":
        if arguments.logs is None:
            parser.error("real needs --logs")
        print(table(real_logs(arguments.logs)))
        return
    plants = {f"cart, {name}": measured("cart", **fault) for name, fault in FAULTS.items()}
    if arguments.study == "trust":
        plants |= {f"pendulum, {name}": measured("pendulum", **fault) for name, fault in FAULTS.items()}
    if arguments.mat is not None:
        plants["he1, one output"] = _helicopter(arguments.mat)
    print(table(list((costs if arguments.study == "cost" else trust)(plants, arguments.runs))))


if __name__ == "__main__":
    main()
