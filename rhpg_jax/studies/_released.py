"""What the checkpoints of releases 915d247 and 195cb26 hold of their settings. Nothing here may change.

They have one hash, of a fixed list of settings. Studies still record it, since it is part of a default folder's name.
"""

import hashlib
import json
from collections.abc import Sequence

import numpy as np

from rhpg_jax._problems.lqr import LQR
from rhpg_jax._protocols.method import Method

SERIES_SETTINGS = ("steps", "sigma", "step_scale", "batch", "baseline", "warm_start", "initial_gain", "queries")
CURVE_SETTINGS = (*SERIES_SETTINGS, "radius", "points", "rollout", "tolerance")
# Every argument that their problems and methods took. A checkpoint of theirs cannot have been made with another.
ARGUMENTS = (
    *CURVE_SETTINGS,
    *("optimizer", "feedforward", "fixed_gain"),
    *("A", "B", "Q", "R", "S", "terminal", "x0", "covariance", "process_noise", "cost_noise"),
)


def released_hash(problem: LQR, method: Method, settings: Sequence[str]) -> str:
    x0 = problem._initial_states
    facts = [*problem._model, problem.terminal, x0.kind, x0.factor, problem._process_noise, problem._cost_noise]
    facts += [type(method).__name__, *(getattr(method, name, None) for name in settings)]
    return hashlib.sha256(json.dumps([_as_text(fact) for fact in facts]).encode()).hexdigest()[:16]


def _as_text(fact: object) -> list[str] | str | None:
    if isinstance(fact, str | None):
        return fact
    values = np.ravel(np.asarray(fact))
    return [f"{x:.9g}" for x in values] if values.dtype.kind in "biuf" else None
