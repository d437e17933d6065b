"""Whether a saved series is an earlier part of the study at hand."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from rhpg_jax._files.atomic import check_writable
from rhpg_jax._files.formats import check_array_suffix
from rhpg_jax._problems.lqr import LQR
from rhpg_jax.studies._plan import Plan
from rhpg_jax.studies._series import ARRAYS, load_series


def saved_runs(checkpoint: Path, settings: dict[str, Any]) -> dict[str, np.ndarray]:
    """What the checkpoint holds. Raises, leaving it as it is, unless a study with these settings can go on from it."""
    check_array_suffix(checkpoint)
    check_writable(checkpoint, overwrite=True)
    if not checkpoint.exists():
        return {}
    try:
        saved = load_series(checkpoint)
    except ValueError as error:
        raise ValueError(f"{error} It was left as it is: move it away to compute it again.") from None
    if differing := [name for name, value in settings.items() if saved.settings.get(name) != value]:
        raise ValueError(
            f"{checkpoint} was made with other settings ({', '.join(differing)}). It was left as it is: "
            "repeat those settings, or save somewhere else."
        )
    return {name: getattr(saved, name) for name in ARRAYS}


def fingerprint(problem: LQR, plan: Plan) -> str:
    """Tells plants and method settings apart. It cannot see inside an optimizer or a sampler."""
    x0, method = problem._initial_states, plan.cells.method
    facts = [*problem._model, problem.terminal, x0.kind, x0.factor, problem._process_noise, problem._cost_noise]
    settings = ("steps", "sigma", "step_scale", "batch", "baseline", "warm_start", "initial_gain", "queries")
    facts += [type(method).__name__, *(getattr(method, name, None) for name in settings)]
    # Rounded, because another machine may discretise or factorise to a different last digit.
    text = json.dumps(
        [fact if isinstance(fact, str | None) else [f"{x:.9g}" for x in np.ravel(fact)] for fact in facts]
    )
    return hashlib.sha256(text.encode()).hexdigest()[:16]
