"""From what a run has found to its status. The first rule that applies names the cause."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from rhpg_jax._methods.common import tolerances
from rhpg_jax._methods.identify.tuning import TUNING
from rhpg_jax._protocols.description import Description
from rhpg_jax._status import Status, first_fault


class Evidence(NamedTuple):
    """Scalars."""

    usable_share: Array  # of all steps
    steps_per_regressor: Array  # in the fit of the dynamics
    dynamics_determined: Array
    cost_determined: Array
    cost_has_no_minimum: Array
    riccati_status: Array
    relative_error: Array  # of the gain
    tolerance: Array
    is_nonlinear: Array  # higher-order terms move the gain more than chance does


def has_gain(evidence: Evidence) -> Array:
    return evidence.dynamics_determined & evidence.cost_determined & (evidence.riccati_status == 0)


def is_accurate(problem: Description, evidence: Evidence) -> Array:
    """Exact steps leave few rows to spare, so that their error is itself rough."""
    margin = tolerances.ROUGH_ERRORS if problem.exact else 1
    return has_gain(evidence) & (margin * evidence.relative_error <= evidence.tolerance)


def episodes_ended_early(problem: Description, evidence: Evidence) -> Array:
    return ~is_accurate(problem, evidence) & (evidence.usable_share < TUNING.usable_share)


def states_stay_in_a_subspace(problem: Description, evidence: Evidence) -> Array:
    return ~evidence.dynamics_determined & (evidence.steps_per_regressor > TUNING.degenerate_steps)


def too_few_steps_to_fit(problem: Description, evidence: Evidence) -> Array:
    return ~(evidence.dynamics_determined & evidence.cost_determined)


def cost_has_no_minimum(problem: Description, evidence: Evidence) -> Array:
    return ~is_accurate(problem, evidence) & evidence.cost_has_no_minimum


def riccati_equation_failed(problem: Description, evidence: Evidence) -> Array:
    """Under noise, that may be the fault of the fit rather than of the plant."""
    return (evidence.riccati_status != 0) & (not problem.noisy)


def rounding_is_too_large(problem: Description, evidence: Evidence) -> Array:
    return ~is_accurate(problem, evidence) & problem.exact


def plant_is_nonlinear(problem: Description, evidence: Evidence) -> Array:
    return has_gain(evidence) & ~is_accurate(problem, evidence) & evidence.is_nonlinear


def noise_was_not_declared(problem: Description, evidence: Evidence) -> Array:
    return ~is_accurate(problem, evidence) & (not problem.noisy)


def too_few_steps_for_the_noise(problem: Description, evidence: Evidence) -> Array:
    return ~is_accurate(problem, evidence)


# None stands for the status of the Riccati equation.
RULES: tuple[tuple[Callable[[Description, Evidence], Array], Status | None], ...] = (
    (episodes_ended_early, Status.ENDED_EARLY),
    (states_stay_in_a_subspace, Status.DEGENERATE_X0),
    (too_few_steps_to_fit, Status.INACCURATE),
    (cost_has_no_minimum, Status.NOT_CONVEX),
    (riccati_equation_failed, None),
    (rounding_is_too_large, Status.LOW_PRECISION),
    (plant_is_nonlinear, Status.NOT_QUADRATIC),
    (noise_was_not_declared, Status.UNEXPECTED_NOISE),
    (too_few_steps_for_the_noise, Status.INACCURATE),
)


def status_of(problem: Description, evidence: Evidence) -> Array:
    return first_fault(*((rule(problem, evidence), status or evidence.riccati_status) for rule, status in RULES))
