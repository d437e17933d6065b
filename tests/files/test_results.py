"""Controllers of every kind, and results that carry them, come back from a file as they were."""

import jax
import numpy as np
import pytest

import rhpg_jax as rhpg
from rhpg_jax._controllers.labels import Labels
from rhpg_jax._core.counter import Counter
from rhpg_jax._design.lqg import lqg
from tests.controllers.examples import (
    CART,
    cart_controller,
    fitted_heater,
    learnt_controller,
    random_model,
    tracking_controller,
)

suffixes = pytest.mark.parametrize("suffix", [".npz", ".mat"])
LABELS = Labels(("Heizung ü", 'b "2"'), ("T1", "T\n2"), 0.5)


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(one, other, strict=np.asarray(other).dtype.kind == "f")


def lqg_result():
    controller, regulator = tracking_controller(random_model(0, feedthrough=True), LABELS)
    parts = controller.limited([0, None], 100), regulator.K, regulator.feedforward, rhpg.Status.NOT_ROBUST
    return rhpg.Result._of_design(*parts, stabilizes=True, stable_share=0.8, note="The margin is thin.")


def result_of(controller):
    one = np.ones(())
    return rhpg.Result(controller.K[None], one[None], np.zeros((), np.int32), Counter.of(7), one, None, None)


@suffixes
def test_controllers(tmp_path, suffix):
    each = [cart_controller(kind)[0] for kind in ("state", "window", "lqg")] + [learnt_controller(*CART, np.eye(2))]
    each.append(jax.tree.map(lambda leaf: np.stack([leaf, 2 * leaf]).astype(np.float32), each[2]))
    for controller in *each, *(one.limited(-1, None) for one in each):
        rhpg.save_result(controller, path := tmp_path / f"controller{suffix}", overwrite=True)
        assert_same(rhpg.load_result(path), controller)


@suffixes
def test_an_lqg_result_keeps_its_controller_and_its_message(tmp_path, suffix):
    rhpg.save_result(result := lqg_result(), path := tmp_path / f"lqg{suffix}")
    loaded = rhpg.load_result(path)
    assert_same(loaded, result)
    assert loaded.message == result.message and "80%" in loaded.message and loaded.message.endswith("is thin.")


@suffixes
def test_a_fitted_model_is_retuned_without_its_log(tmp_path, suffix):
    rhpg.save_result(model := fitted_heater(), path := tmp_path / f"model{suffix}")
    loaded = rhpg.load_result(path)
    for name, value in vars(model).items():
        assert type(getattr(loaded, name)) is type(value), name
        np.testing.assert_array_equal(getattr(loaded, name), value, strict=True)
    found, expected = (lqg(one, 1, 1, integral=0.01) for one in (loaded, model))
    np.testing.assert_allclose(found.controller.K, expected.controller.K)
    assert found.ok and found.message == expected.message


def test_a_file_has_the_oldest_format_that_runs_it_right(tmp_path):
    gain, window = learnt_controller(*CART, np.eye(2)), cart_controller("window")[0]
    cases = [
        (result_of(gain), 1),
        (result_of(gain)._with(disturbance_gains=np.ones((1, 2, 2)), gamma=np.ones(())), 1),
        (result_of(window)._with(_wiring=window._wiring), 2),
        (result_of(window)._with(_wiring=window._wiring, _controller=window.limited(-1, 1)), 3),
        (lqg_result(), 3),
    ]
    for result, version in cases:
        rhpg.save_result(result, path := tmp_path / "result.npz", overwrite=True)
        assert np.load(path)["format"] == version
        assert_same(rhpg.load_result(path), result)


def test_a_policy_keeps_its_limits(tmp_path):
    gain = learnt_controller(*CART, np.eye(2))
    rhpg.save_result(result_of(gain)._with(_controller=gain.limited(-1, 1)), tmp_path / "gain.npz")
    assert rhpg.load_result(tmp_path / "gain.npz").policy([100, 0]) == -1


@pytest.mark.parametrize(
    ("name", "value", "complaint"),
    [("filter_L", None, "lacks 'filter_L'"), ("low", None, "lacks 'low'"), ("high", -np.ones(2), "must not be above")],
)
def test_damage_is_named(tmp_path, name, value, complaint):
    rhpg.save_result(lqg_result(), path := tmp_path / "lqg.npz")
    arrays = dict(np.load(path)) | {name: value}
    np.savez(path, **{key: array for key, array in arrays.items() if array is not None})
    with pytest.raises(ValueError, match=f"damaged.*{complaint}"):
        rhpg.load_result(path)


@suffixes
def test_flags_come_back_as_flags(tmp_path, suffix):
    rhpg.save_result(lqg_result(), tmp_path / f"result{suffix}")
    result = rhpg.load_result(tmp_path / f"result{suffix}")
    assert result.stabilizes.dtype == result.kernel.dtype == bool
