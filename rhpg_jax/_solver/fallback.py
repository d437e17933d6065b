"""The stability check of a finished run, and the search for an earlier gain where the last one fails it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rhpg_jax._solver.inner_loop import Tally
from rhpg_jax._status import Status, first_fault

_PAID_CHECKS = 3  # where each costs episodes: of the last gain, the one before, and one two stages before that


def blames_the_plant(verdict: Array) -> Array:
    """Whether the stability check found a cause that no other gain would cure."""
    return (verdict == Status.HIDDEN_STATE.value) | (verdict == Status.ZERO_AT_ONE.value)


def has_passed(verdict: Array) -> Array:
    """Whether the gain brought the plant to rest, whatever else the stability check found."""
    return (verdict != Status.UNSTABLE.value) & (verdict != Status.ENDED_EARLY.value) & ~blames_the_plant(verdict)


def final_status(own: Array, capped: Array, verdict: Array, meets_jumps: bool) -> Array:
    """A run's status, from the method's `own` and the stability check's `verdict`. A cause outranks its symptoms.

    Args:
        capped: whether a stage used all its steps before a study's rule stopped it.
        meets_jumps: whether the method's episodes grow long enough for a jump of the state to spoil them.
    """
    jumps = verdict == Status.STATE_JUMPS.value
    return first_fault(
        (own == Status.NON_FINITE_COST.value, own),
        (blames_the_plant(verdict) | (jumps & ((own != 0) | meets_jumps)), verdict),
        (own != 0, own),
        (capped, Status.CAPPED),
        (~jumps, verdict),
    )


class Choice(NamedTuple):
    """The gain that a run hands back."""

    tally: Tally
    verdict: Array  # of the check on the last gain; 0 if there was none
    dropped: Array  # the stages that came after the gain's own
    stabilizes: Array  # whether it passed the check


def choose_gain(
    check_stability: Callable[[Tally], tuple[Array, Tally]],
    tally: Tally,
    gains: Array,
    used: Array,
    checks: int | None,
    on_host: bool,
) -> Choice:
    """The newest of the `used` first `gains` that passes the check; if none does, the newest that did not blow up.

    Args:
        check_stability: gives the verdict on a tally's gain, and the tally with the episodes that it took.
        checks: how many may be made; None for any number.
        on_host: whether a plant that has returned NaN is to be left in peace.
    """
    broke = tally.status == Status.NON_FINITE_COST.value
    blew_up, in_peace = broke | (tally.status == Status.DIVERGED.value), broke & on_host
    blind = tally.status == Status.DEGENERATE_X0.value  # the check would not see every direction either

    def unsure(state: tuple[Array, Choice]) -> Array:
        made, choice = state
        pointless = in_peace | blind | blames_the_plant(choice.verdict)
        return ~choice.stabilizes & (choice.dropped < used) & ~pointless & (checks is None or made < checks)

    def check(state: tuple[Array, Choice]) -> tuple[Array, Choice]:
        made, choice = state
        verdict, charged = check_stability(choice.tally._replace(gain=gains[used - 1 - choice.dropped]))
        stable = has_passed(verdict)
        further = choice.dropped + (1 if checks is None else 1 + made)
        names_a_cause = blames_the_plant(verdict) | (verdict == Status.STATE_JUMPS.value)
        first_verdict = jnp.where((made == 0) | names_a_cause, verdict, choice.verdict)
        return made + 1, Choice(charged, first_verdict, jnp.where(stable, choice.dropped, further), stable)

    none = jnp.int32(0)
    _, choice = lax.while_loop(unsure, check, (none, Choice(tally, none, none, jnp.array(False))))
    unchecked = first_fault((in_peace, used > 1), (blew_up, used))
    return choice._replace(dropped=jnp.where(choice.stabilizes, choice.dropped, unchecked))


def checks_allowed(check_episodes: int, budgeted: bool) -> int | None:
    """A budget has room for one."""
    return None if not check_episodes else 1 if budgeted else _PAID_CHECKS
