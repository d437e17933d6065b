"""Comparisons, exploration, the budget and the test for noise, against closed forms. Nothing here compiles."""

import numpy as np
import pytest

from rhpg_jax._methods.least_squares import budget, estimate, exploration, status_rules
from rhpg_jax._methods.least_squares.plan import Spending
from tests.methods.least_squares.records import LQR, scalar_estimate

pytestmark = pytest.mark.usefixtures("in_numpy")


@pytest.mark.parametrize(("new_gain", "shift"), [(1.4, 0.0), (2.3, 1.2)])
def test_only_a_shift_beyond_the_standard_errors_counts(new_gain, shift):
    old, new = scalar_estimate(1.0, 0.3), scalar_estimate(new_gain, 0.4)
    assert estimate.significant_shift(old, new)[0, 0] == pytest.approx(shift)


def test_the_exploration_ratio_reaches_the_wanted_share_of_the_noise():
    def share(ratio):
        return ratio / (ratio + 20)

    assert share(exploration.ratio_for_noise_share(10.0, share(10.0), 0.6)) == pytest.approx(0.6)


@pytest.mark.parametrize(("queries", "steps", "low"), [(590, 1e3, False), (610, 1e3, True), (100, 7e5, True)])
def test_the_search_may_use_part_of_the_queries_and_of_the_steps(queries, steps, low):
    assert budget.is_running_low(Spending(np.int32(queries), np.float64(steps)), np.int32(1000), LQR) == low


@pytest.mark.parametrize(("cause", "noisy"), [("seeded noise", True), ("fresh noise", True), ("a sine", False)])
def test_noise_is_told_from_a_nonlinear_plant(cause, noisy):
    rng = np.random.default_rng(0)
    x0, u0 = rng.normal(size=(6, 1)), np.array([[1.0, 0, -1, 1]])
    noise = rng.normal(size=(6, 4 if cause == "fresh noise" else 1))
    x1 = np.sin(x0 + u0) if cause == "a sine" else x0 + u0 + noise
    assert status_rules.shows_noise(x0**2 + u0**2 + x1**2) == noisy
