"""From what a run has found to its status. The first rule that applies names the cause."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from rhpg_jax._methods.identify.tuning import TUNING
from rhpg_jax._status import Status, first_fault


class Evidence(NamedTuple):
    """Scalars."""

    noisy: Array  # as the problem declares
    usable_share: Array  # of all steps
    steps_per_regressor: Array  # in the fit of the dynamics
    starts_vary: Array  # in any direction
    dynamics_determined: Array
    cost_determined: Array
    cost_has_no_minimum: Array
    riccati_status: Array
    undiscounted_status: Array  # not OK if that equation needed a discount
    relative_error: Array  # of the gain
    tolerance: Array
    only_rounding: Array  # is left in the residuals
    is_nonlinear: Array  # higher-order terms move the gain more than chance does
    late_effect: Array  # of the inputs; see `instruments`
    unstable_in_mean_square: Array
    may_be_unstabilizable: Array  # the fitted plant grows by itself, and nothing has checked that an input reaches it


def is_determined(evidence: Evidence) -> Array:
    return evidence.dynamics_determined & evidence.cost_determined


def has_gain(evidence: Evidence) -> Array:
    return is_determined(evidence) & (evidence.riccati_status == 0)


def gain_is_arbitrary(evidence: Evidence) -> Array:
    """Its error is as large as itself, as when it divides by a fitted B that is only noise or rounding."""
    return ~(evidence.relative_error < 1)


def is_inaccurate(evidence: Evidence) -> Array:
    return ~(has_gain(evidence) & (evidence.relative_error <= evidence.tolerance))


def shows_a_hidden_state(evidence: Evidence) -> Array:
    return (evidence.late_effect > TUNING.late_effect) & ~evidence.only_rounding


def may_be_nonlinear(evidence: Evidence) -> Array:
    """The fit is rough, and neither noise nor rounding nor a hidden state accounts for that."""
    is_rough = ~(evidence.relative_error <= TUNING.rough_share * evidence.tolerance)
    return is_rough & ~evidence.noisy & ~evidence.only_rounding & ~shows_a_hidden_state(evidence)


def episodes_ended_early(evidence: Evidence) -> Array:
    return is_inaccurate(evidence) & (evidence.usable_share < TUNING.usable_share)


def states_stay_in_a_subspace(evidence: Evidence) -> Array:
    return ~evidence.dynamics_determined & (evidence.steps_per_regressor > TUNING.degenerate_steps)


def too_few_steps_to_fit(evidence: Evidence) -> Array:
    return ~is_determined(evidence)


def cost_has_no_minimum(evidence: Evidence) -> Array:
    return is_determined(evidence) & is_inaccurate(evidence) & evidence.cost_has_no_minimum


def one_start_gave_no_scale(evidence: Evidence) -> Array:
    """The inputs and the allowed range are scaled by the first states' scatter, and are then both far too small."""
    return ~evidence.starts_vary & (cost_has_no_minimum(evidence) | episodes_ended_early(evidence))


def riccati_equation_failed(evidence: Evidence) -> Array:
    """Under noise, a fit without an optimum says little about the plant, unless it is a game without a saddle."""
    has_no_saddle = evidence.riccati_status == Status.GAMMA_TOO_SMALL.value
    return (evidence.riccati_status != 0) & (~evidence.noisy | has_no_saddle)


def input_is_lost_in_rounding(evidence: Evidence) -> Array:
    """The fitted B is never exactly 0, so the Riccati equation has a solution even where the true one has none."""
    return evidence.may_be_unstabilizable & ~evidence.noisy & evidence.only_rounding & gain_is_arbitrary(evidence)


def rounding_is_too_large(evidence: Evidence) -> Array:
    return is_inaccurate(evidence) & evidence.only_rounding


def plant_is_random(evidence: Evidence) -> Array:
    return has_gain(evidence) & ~gain_is_arbitrary(evidence) & evidence.unstable_in_mean_square


def plant_is_nonlinear(evidence: Evidence) -> Array:
    return has_gain(evidence) & is_inaccurate(evidence) & evidence.is_nonlinear


def a_faint_hidden_state_spoils_the_fit(evidence: Evidence) -> Array:
    return is_inaccurate(evidence) & ~evidence.noisy & (evidence.late_effect > evidence.tolerance)


def noise_was_not_declared(evidence: Evidence) -> Array:
    return is_inaccurate(evidence) & ~evidence.noisy


def a_mode_is_on_the_unit_circle(evidence: Evidence) -> Array:
    """A slight discount cured the equation. Rounding decides which fault it had without one, so that is not told."""
    return evidence.undiscounted_status != 0


# None stands for the status of the Riccati equation.
RULES: tuple[tuple[Callable[[Evidence], Array], Status | None], ...] = (
    (shows_a_hidden_state, Status.HIDDEN_STATE),
    (plant_is_random, Status.RANDOM_PLANT),
    (one_start_gave_no_scale, Status.DEGENERATE_X0),
    (cost_has_no_minimum, Status.NOT_CONVEX),  # it gives no gain, so an unstable plant also leaves its range
    (episodes_ended_early, Status.ENDED_EARLY),
    (states_stay_in_a_subspace, Status.DEGENERATE_X0),
    (too_few_steps_to_fit, Status.INACCURATE),
    (riccati_equation_failed, None),
    (input_is_lost_in_rounding, Status.NOT_STABILIZABLE),
    (rounding_is_too_large, Status.LOW_PRECISION),
    (plant_is_nonlinear, Status.NOT_QUADRATIC),
    (a_faint_hidden_state_spoils_the_fit, Status.HIDDEN_STATE),
    (noise_was_not_declared, Status.UNEXPECTED_NOISE),
    (is_inaccurate, Status.INACCURATE),
    (a_mode_is_on_the_unit_circle, Status.NO_STABILIZING_SOLUTION),
)


def status_of(evidence: Evidence) -> Array:
    of_riccati = first_fault(
        (evidence.undiscounted_status != 0, evidence.undiscounted_status), (True, evidence.riccati_status)
    )
    return first_fault(*((rule(evidence), status or of_riccati) for rule, status in RULES))
