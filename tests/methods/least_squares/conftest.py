import jax.numpy as jnp
import numpy as np
import pytest

from rhpg_jax import _status
from rhpg_jax._core import pytree
from rhpg_jax._methods.least_squares import (
    budget,
    error_bar,
    estimate,
    exact_costs,
    exploration,
    game,
    horizon,
    noisy_costs,
    simulated_costs,
    status_rules,
)
from rhpg_jax._numerics import linalg


@pytest.fixture
def in_numpy(monkeypatch):
    """Runs the rules on NumPy's numbers, so that not even single operations are compiled."""
    searches = exact_costs, simulated_costs, noisy_costs, horizon
    for module in *searches, budget, error_bar, estimate, exploration, game, status_rules, _status, pytree, linalg:
        assert module.jnp is jnp
        monkeypatch.setattr(module, "jnp", np)
