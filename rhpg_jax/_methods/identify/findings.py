"""What a run keeps of its rounds, and which gain it returns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rhpg_jax._core.pytree import select
from rhpg_jax._methods.identify.phases import Phase
from rhpg_jax._methods.identify.status_rules import Evidence, has_gain, is_determined, shows_a_hidden_state, status_of
from rhpg_jax._status import Status


class Candidate(NamedTuple):
    """A round's gain."""

    gain: Array  # (m, n)
    error: Array  # (m, n)
    relative_error: Array  # infinite if the round gave no gain
    status: Array


class Findings(NamedTuple):
    """Of all rounds so far."""

    newest: Candidate
    best: Candidate  # with the least error
    hidden_state: Array  # whether any round showed one
    nearer_was_better: Array  # smaller inputs or states made the error smaller, so the plant is nonlinear

    @classmethod
    def none(cls, gain: Array) -> "Findings":
        nothing = Candidate(gain, gain + jnp.inf, jnp.array(jnp.inf, gain.dtype), jnp.int32(Status.INACCURATE.value))
        return cls(nothing, nothing, jnp.array(False), jnp.array(False))

    def after(self, phase: Array, gain: Array, error: Array, evidence: Evidence) -> "Findings":
        """With a round in this `phase`. One near the equilibrium counts only if it did better than the one before."""
        earlier, relative_error = self.newest, jnp.where(has_gain(evidence), evidence.relative_error, jnp.inf)
        is_better, was_local = relative_error < earlier.relative_error, phase == Phase.LOCALISING.value
        was_nearer = (was_local | (phase == Phase.RESCALING.value)) & ~evidence.noisy
        nearer_was_better = self.nearer_was_better | (was_nearer & is_better & jnp.isfinite(earlier.relative_error))
        status = status_of(evidence._replace(is_nonlinear=evidence.is_nonlinear | nearer_was_better))
        # A cost without a minimum leads to wild gains, under which it can no longer be fitted.
        status = jnp.where(
            (earlier.status == Status.NOT_CONVEX.value) & ~is_determined(evidence), earlier.status, status
        )
        found = Candidate(jnp.where(has_gain(evidence), gain, earlier.gain), error, relative_error, status)
        return Findings(
            newest=select(was_local & ~is_better, earlier, found),
            best=select(relative_error < self.best.relative_error, found, self.best),
            hidden_state=self.hidden_state | shows_a_hidden_state(evidence),
            nearer_was_better=nearer_was_better,
        )

    def conclusion(self, noisy: bool) -> Candidate:
        """The newest. But without noise more data need not be better, so a run that fails returns its best gain."""
        newest, best = self.newest, self.best
        has_failed = newest.status != 0
        best = best._replace(status=jnp.where(best.status != 0, best.status, newest.status))
        chosen = newest if noisy else select(has_failed & (best.relative_error < newest.relative_error), best, newest)
        # A hidden state leads to wild gains, under which the test for it loses its power.
        status = jnp.where(has_failed & self.hidden_state, Status.HIDDEN_STATE.value, chosen.status)
        return chosen._replace(status=status)
