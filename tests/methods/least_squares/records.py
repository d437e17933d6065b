"""Records of NumPy numbers, for tests of single rules."""

import numpy as np

from rhpg_jax._methods.least_squares.estimate import Estimate
from rhpg_jax._methods.least_squares.horizon import Attempt, Hold, Search, follow
from rhpg_jax._protocols.description import Description

LQR = Description(2, 1, np.dtype(float), 2**20, linear=True, has_offset=False)
SIMULATOR = Description(2, 1, np.dtype(float), 100).with_feedforward()


def record(kind, defaults, changes):
    """A `kind` whose fields are those of `defaults`, but for any in `changes`."""
    values = {name: changes.get(name, default) for name, default in defaults.items()}
    return kind(**{name: np.asarray(v)[()] if isinstance(v, int | float | list) else v for name, v in values.items()})


def search(phase, **changes):
    """Of a stage of 32 steps, whose reference had 16."""
    hold = Hold(np.float64(changes.get("hold_steps", 31)), np.False_)
    lengths = {"hold": hold, "horizon": 32.0, "reference": None, "reference_horizon": 16.0}
    return record(
        Search, {"phase": int(phase), **lengths, "last_change": 1e9, "small_changes": 1, "blocks": 1}, changes
    )


def attempt(**changes):
    defaults = {"usable": True, "concave": False, "ends_early": False, "steps": 32.0, "dropped_before": 0}
    return record(Attempt, defaults, changes)


def scalar_estimate(gain, error, **changes):
    defaults = {"gain": [[gain]], "error": [[error]], "size": [abs(gain)], "cost_matrix": [[1.0]], "value": 1.0}
    return record(Estimate, defaults | {"value_error": 0.0, "state_errors": [0.0]}, changes)


def taken(table, evidence):
    """The number of the first row that applies, and the search after it."""
    rows = [i for i, row in enumerate(table) if evidence.search.phase in row.sources and row.condition(evidence)]
    return rows[0], follow(table, evidence.search, evidence)
