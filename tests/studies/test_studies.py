import jax
import numpy as np
import optax
import pytest

import rhpg_jax as rhpg
from rhpg_jax import studies
from rhpg_jax.studies import _complexity, _paper
from tests.helpers import DI, ROOT, errors, optimal_gain

SCALAR = rhpg.load_plant("scalar")


def test_the_papers_horizons():
    assert [_paper.horizon(eps) for eps in _paper.EPS["scalar"]] == [2, 3, 3, 4, 4, 5]
    assert [_paper.horizon(eps) for eps in _paper.EPS["two-state"]] == [1, 2, 3, 3, 4]


def test_first_hit_counts_exactly_and_reports_caps():
    """An optimizer that adds 1/64 a step makes the first hit known in advance."""
    walk = optax.stateless(lambda gradient, _: jax.numpy.full_like(gradient, 1 / 64))
    series = studies.sample_complexity(
        SCALAR,
        lambda eps, steps: rhpg.OnePoint(steps, 1.0, walk),
        eps=[0.25, 0.04, 1e-4],
        horizon=[1, 2, 1],
        runs=50,
        step_cap=2000,
    )
    last, first = np.ravel(rhpg.theory.riccati_recursion(SCALAR, 2)[0])
    expected = [np.ceil((first - 0.25) * 64), np.ceil((first - 0.2) * 64) + np.ceil((last - 0.04) * 64), 2000]
    assert series.mean.tolist() == expected
    assert series.summary()["capped"] == [0, 0, 50]
    assert series.slope == pytest.approx(np.polyfit(-np.log(series.eps), np.log(expected), 1)[0])


@pytest.mark.slow
def test_a_study_is_one_call_and_pieces_change_nothing(monkeypatch):
    calls, run_batch = [], _complexity.run_batch
    monkeypatch.setattr(_complexity, "run_batch", lambda *arguments: calls.append(1) or run_batch(*arguments))
    whole = studies.sample_complexity(SCALAR, "two-point", eps=[0.3, 0.1, 0.03], runs=300)
    assert len(calls) == 1
    assert 1.8 < whole.slope < 2.3
    low, high = whole.summary()["slope_interval"]
    assert low < whole.slope < high
    np.testing.assert_allclose(whole.error, errors(whole.K, optimal_gain(SCALAR)), atol=1e-6)
    pieces = studies.sample_complexity(SCALAR, "two-point", eps=[0.3, 0.1, 0.03], runs=10, runs_per_call=4)
    np.testing.assert_allclose(pieces.K, whole.K[:10], rtol=1e-5)


@pytest.mark.slow
def test_budget_rule_has_slope_two_and_its_budget_suffices():
    series = studies.sample_complexity(SCALAR, rule="budget", eps=[0.12, 0.07, 0.04], horizon=[3], runs=200)
    assert 1.7 < series.slope < 2.3
    fresh = rhpg.solve(SCALAR, rhpg.OnePoint(int(series.mean[-1] / 3)), jax.random.key(9), horizon=3, runs=300)
    assert 0.82 < (errors(fresh.K, optimal_gain(SCALAR)) <= 0.04).mean() < 0.96


def made_up(errors, status=0):
    shape = (10, 1, len(errors))
    queries = np.broadcast_to(100 * 4 ** np.arange(len(errors)), shape)
    settings = {"rule": "budget", "eps": [0.1], "plant": "$x_$", "method": "$y_$"}
    return studies.Series(
        settings, queries, np.broadcast_to(errors, shape), np.full(shape, status), np.zeros((*shape, 1, 1))
    )


def test_budget_interpolation():
    assert made_up([0.4, 0.2, 0.05]).mean == pytest.approx([800])
    assert made_up([0.01, 0.2, 0.05]).mean == pytest.approx([800])
    assert np.isnan(made_up([0.4, 0.2]).mean).all()
    assert np.isnan(made_up([0.01], status=rhpg.Status.DIVERGED).mean).all()


def test_names_are_plain_text_in_figures(tmp_path):
    figure = studies.plot_complexity(made_up([0.4, 0.05]))
    figure.savefig(tmp_path / "figure.png")  # as mathematics, these names would not parse
    assert figure.axes[0].get_title() == "$x_$, 10 runs"


def test_stored_format_1_checkpoint_opens_and_resumes(tmp_path):
    stored = ROOT / "tests/format_1/checkpoint.npz"
    (tmp_path / "copy.npz").write_bytes(stored.read_bytes())
    saved = studies.load_series(stored)
    resumed = studies.sample_complexity(SCALAR, eps=[0.3, 0.1], runs=4, checkpoint=tmp_path / "copy.npz")
    assert (len(saved.K), len(resumed.K)) == (2, 4)
    np.testing.assert_array_equal(resumed.K[:2], saved.K)
    assert (resumed.error < 2 * resumed.eps[:, None]).all()


def test_error_propagation_against_a_numpy_loop():
    found = studies.error_propagation(SCALAR, max_horizon=12, runs=4)
    exact = rough = 300.0
    for column in range(11):
        exact, rough = (
            1 + 25 * P / (1 + 0.33**2 * P) + (1 + 0.33**2 * P) * e**2
            for P, e in [(exact, 0), (rough, found.stage_error)]
        )
        gains = [5 * 0.33 * P / (1 + 0.33**2 * P) for P in (exact, rough)]
        np.testing.assert_allclose(found.error[:, column], gains[1] - gains[0], rtol=1e-4)
    assert (found.error <= np.minimum(found.linear_bound, found.exponential_bound)).all()
    assert found.linear_bound[-1] / found.linear_bound[4] == pytest.approx(2, rel=1e-3)
    assert found.exponential_bound[-1] > found.linear_bound[-1]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"rule": "best"}, "rule must be one of"),
        ({"method": "three-point"}, "method must be one of"),
        ({"eps": [0.1, -1]}, "eps must be positive"),
        ({"runs": 0}, "runs must be positive"),
        ({"seed": -1}, "seed must not be negative"),
        ({"horizon": [1, 2]}, "horizon has shape"),
        ({"method": lambda eps, steps: rhpg.OnePoint(steps, 1, optax.sgd(eps))}, "vary only in numbers"),
    ],
)
def test_bad_settings(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        studies.sample_complexity(rhpg.LQR(*DI, 1, 1), **options)
