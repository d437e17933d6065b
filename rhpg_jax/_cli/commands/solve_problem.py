"""The problem that `rhpg-jax solve` poses: the plant itself, its outputs alone, or its worst case."""

import argparse
from typing import NamedTuple

import numpy as np

from rhpg_jax._cli.plants import read_plant
from rhpg_jax._files.plants import Plant
from rhpg_jax._problems.lqr import LQR
from rhpg_jax._problems.wrappers.output_feedback import OutputFeedback
from rhpg_jax._problems.wrappers.worst_case import WorstCase


class Task(NamedTuple):
    plant: Plant
    problem: LQR | OutputFeedback | WorstCase  # what the learner is given


def read_task(arguments: argparse.Namespace) -> Task:
    is_worst_case = arguments.G is not None or arguments.gamma is not None
    if arguments.outputs is not None:
        if is_worst_case:
            raise ValueError("--G and --gamma are for feedback on the whole state, so they cannot go with --outputs.")
        return _on_outputs(arguments)
    for name in ("window", "D"):
        if getattr(arguments, name) is not None:
            raise ValueError(f"--{name} needs --outputs.")
    if is_worst_case:
        return _worst_case(arguments)
    plant = read_plant(arguments.plant, arguments)
    return Task(plant, plant.problem)


def _on_outputs(arguments: argparse.Namespace) -> Task:
    # Left to be found, C is the one beside A, which may be inside a system object.
    roles = {"C": None if arguments.outputs == "C" else arguments.outputs}
    if arguments.D is not None:
        roles["D"] = arguments.D
    plant = read_plant(arguments.plant, arguments, **roles)
    if "C" not in plant.extras:
        raise ValueError(f"{plant.name} has no C beside its A. Give --outputs another variable, or a JSON matrix.")
    C = arguments.outputs * np.eye(plant.problem.n) if isinstance(arguments.outputs, float) else plant.extras["C"]
    return Task(plant, OutputFeedback(plant.problem, C, arguments.window))


def _worst_case(arguments: argparse.Namespace) -> Task:
    plant = read_plant(arguments.plant, arguments, G=arguments.G, gamma=arguments.gamma)
    if "G" not in plant.extras:
        raise ValueError(f"{plant.name} has no G. Say how the disturbance enters: --G 1 adds one to each state.")
    return Task(plant, WorstCase(plant.problem, plant.extras["G"], plant.extras.get("gamma")))
