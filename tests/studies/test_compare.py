import json

import numpy as np
import pytest

import rhpg_jax as rhpg
from rhpg_jax import Status
from rhpg_jax._cli.main import main
from rhpg_jax.studies import Curve, _comparison, compare, plot_comparison
from rhpg_jax.studies._entrants import Field
from tests.helpers import optimal_gain, radius, relative_errors

SCALAR = rhpg.load_plant("scalar")


def made_up(errors, status, **settings):
    errors, status = np.array([errors], float), np.array([status])
    about = {"plant": "$p", "method": "$m", "runs": 4, "sees": "costs", "needs_stable_start": False} | settings
    return Curve(about, errors, errors < 1, status, 0 * status + 10, 0 * errors + 50, errors[..., None, None])


def test_a_failed_run_counts_as_the_worst():
    summary = made_up([1e-3, 1e-9, 2.0, 1e-2], [Status.OK, Status.DIVERGED, Status.OK, Status.INACCURATE]).summary()
    assert summary["failed"] == [2]
    assert summary["share_stabilized"] == [0.75]  # the run that diverged kept a gain that stabilises
    assert summary["floor"] is None
    assert summary["lower_quartile"] == [1e-2]
    assert summary["median_error"] == summary["upper_quartile"] == [np.inf]


def test_the_figure_marks_what_a_method_is_given(tmp_path):
    marks = [{}, {"method": "a", "sees": "states"}, {"method": "b", "needs_stable_start": True, "plant": "other"}]
    figure = plot_comparison([made_up([0.1, 0.2, 0.3, 3], [0] * 4, **mark) for mark in marks])
    assert len(figure.axes) == 6
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert labels == ["$m", "a (sees states)", "b (needs a stabilising start)"]
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[50, 0.3]]
    assert figure.axes[1].lines[0].get_xydata().tolist() == [[10, 0.3]]


def test_the_given_start_costs_four_times_the_optimum():
    start = Field(SCALAR, None).stable_start
    assert rhpg.evaluate(SCALAR, start).cost_gap == pytest.approx(3 * 221.4, rel=1e-3)
    assert not Field(rhpg.LQR(0.5, 1, 1, 1), None).stable_start.any()


def test_an_interrupted_comparison_resumes_to_the_same_numbers(tmp_path, monkeypatch):
    settings = {"methods": {"mine": rhpg.OnePoint}, "budgets": [30, 30_000], "runs": 8, "horizon": 3}
    (whole,) = compare(SCALAR, **settings)
    np.testing.assert_allclose(whole.error, relative_errors(whole.K, optimal_gain(SCALAR)), rtol=1e-6)
    assert (whole.stable == (radius(SCALAR.A, SCALAR.B, whole.K) < 1)).all()
    assert whole.failed[0].any()
    assert not whole.failed[1].any()
    assert (whole.queries[1] > 30_000).all()

    calls = []

    def stop_at_the_second(*arguments, **options):
        calls.append(arguments[1].steps)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return rhpg.solve(*arguments, **options)

    monkeypatch.setattr(_comparison, "solve", stop_at_the_second)
    with pytest.raises(KeyboardInterrupt):
        compare(SCALAR, checkpoint=tmp_path, **settings)
    (resumed,) = compare(SCALAR, checkpoint=tmp_path, **settings)
    assert calls == [10, 10_000, 10_000]
    assert (resumed.K == whole.K).all()
    assert Curve.load(tmp_path / "scalar-mine.npz").summary() == whole.summary()
    with pytest.raises(ValueError, match="other settings .seed"):
        compare(SCALAR, checkpoint=tmp_path, seed=1, **settings)


def test_what_does_not_apply_is_named():
    slow = rhpg.LQR(1, 1e-4, 1, 1, cost_noise=1)
    entries, left_out = _comparison.plan_entries(slow, None, [1, 10**6], 2, 0, None, None)
    assert set(left_out) == {"one-point", "one-point-baseline", "two-point"}
    assert {entry.settings["method"]: entry.settings["budgets"] for entry in entries}["identify"] == [10**6]
    with pytest.raises(ValueError, match="one-point does not apply. This plant needs a horizon above"):
        compare(slow, ["one-point"])
    with pytest.raises(ValueError, match="methods must be"):
        compare(SCALAR, ["newton"])
    with pytest.raises(ValueError, match="optimal gain is zero"):
        compare(rhpg.LQR(0.5, 1, 0, 1))


@pytest.mark.slow
def test_the_commands(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = "compare --plant scalar --method policy-gradient discount-annealing --budgets 10 1e4 --runs 4 --json"
    assert main(command.split()) == 0
    report = json.loads(capsys.readouterr().out)
    given_a_start, annealed = report["curves"]
    assert (given_a_start["needs_stable_start"], given_a_start["failed"]) == (True, [0, 0])
    assert (annealed["failed"], annealed["median_error"][0]) == ([4, 0], None)
    assert (tmp_path / report["out"] / "compare.png").read_bytes().startswith(b"\x89PNG")

    monkeypatch.setattr(_comparison, "solve", None)  # all is done, so it must not be called
    assert main(command.split()[:-1]) == 0
    assert "discount-annealing" in capsys.readouterr().out
    assert main([*command.split(), "--seed", "1", "--out", report["out"]]) == 2

    for method, status in [("identify", "ok"), ("policy-gradient", "unstable_start")]:
        assert main(["solve", "scalar", "--method", method, "--json", "--plot", f"{method}.png"]) == (status != "ok")
        assert json.loads(capsys.readouterr().out)["status"] == status
