"""The static sizes of `Identify(order=...)`."""

import dataclasses

from rhpg_jax._methods.identify.hidden_states.tuning import TUNING
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.method import Plan


@dataclasses.dataclass(frozen=True, kw_only=True)
class HiddenStatesPlan(Plan):
    """Here `problem.n` is the number of outputs, p."""

    order: int | None  # None to choose it
    max_order: int  # compiled code holds every model at this order, padded with zeros
    sums: int  # of integral action
    longest: int  # steps of an episode
    capacity: int  # rows of the table of steps
    tunes_sigma: bool


def default_steps(problem: Description) -> int:
    return max(TUNING.noisy_steps if problem.noisy else TUNING.exact_steps, least_steps(problem))


def least_steps(problem: Description) -> int:
    return TUNING.least_steps_per_signal * (problem.n + problem.m)


def highest_order(problem: Description) -> int:
    """Of those that "auto" chooses among."""
    return problem.n + TUNING.delay_states * problem.m + TUNING.spare_states


def make_plan(
    problem: Description, order: int | None, sums: int, steps: int, rollout: int | None, tunes_sigma: bool
) -> HiddenStatesPlan:
    """Raises `ValueError` for a problem or a budget beyond the limits."""
    p, m = problem.n, problem.m
    max_order = order or highest_order(problem)
    if problem.maximizers:
        raise ValueError("Identify cannot combine order= with WorstCase, which needs the whole state.")
    if max_order + p + m > TUNING.max_size:
        raise ValueError(
            f"With order=, the states, outputs and inputs may number {TUNING.max_size} in all, but there are up to "
            f"{max_order}, {p} and {m}. Give a lower order, or fewer outputs."
        )
    if not least_steps(problem) <= steps <= TUNING.max_steps:
        raise ValueError(
            f"steps is {steps:,}, but with order= it must be from {least_steps(problem):,} to {TUNING.max_steps:,} "
            "on this problem."
        )
    longest = min(rollout or min(TUNING.longest_length, steps // TUNING.least_episodes), problem.max_steps, steps)
    if longest < TUNING.shortest_length:
        raise ValueError(
            f"Hidden states show only in episodes of at least {TUNING.shortest_length} steps, but "
            f"{'rollout' if longest == rollout else 'max_steps'} is {longest}."
        )
    capacity = 1 << (steps - 1).bit_length()  # so that nearby budgets share a compiled program
    return HiddenStatesPlan(
        problem=problem,
        open_horizon=True,
        max_stages=1,
        has_budget=True,
        numbers_per_run=4 * capacity * (p + m + 2),
        order=order,
        max_order=max_order,
        sums=sums,
        longest=longest,
        capacity=capacity,
        tunes_sigma=tunes_sigma,
    )
