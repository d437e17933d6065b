"""The parts of policy gradient, on made-up costs. Nothing here runs `solve`."""

import types

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

from rhpg_jax import Status
from rhpg_jax._methods.policy_gradient.axes import Axes
from rhpg_jax._methods.policy_gradient.curvature import measure_curvature
from rhpg_jax._methods.policy_gradient.error_bar import other_length
from rhpg_jax._methods.policy_gradient.measurements import Objective
from rhpg_jax._methods.policy_gradient.rollout_length import has_settled
from rhpg_jax._methods.policy_gradient.scales import Scales
from rhpg_jax._methods.policy_gradient.status_rules import Accuracy, final_status, shortest_next_rollout
from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._protocols.description import Description
from tests.helpers import seeds

PROBLEM = Description(n=3, m=2, dtype=np.dtype(float), max_steps=1000)


def random_axes(generator):
    inputs, states = (np.eye(k) + 0.2 * generator.uniform(-1, 1, (k, k)) for k in (2, 3))
    return Axes(*map(jnp.asarray, (inputs, generator.uniform(0.5, 2, (2, 3)), states)))


@pytest.mark.float64
@given(seeds)
def test_gradients_change_coordinates_by_the_chain_rule(seed):
    generator = np.random.default_rng(seed)
    axes, (gradient, z) = random_axes(generator), jnp.asarray(generator.normal(size=(2, 2, 3)))
    assert (axes.gradient_in_z(gradient) * z).sum() == pytest.approx((gradient * axes.change(z)).sum())
    np.testing.assert_allclose(axes.dual().change(axes.gradient_in_z(gradient)), gradient, atol=1e-12)


@pytest.mark.float64
def test_the_curvature_of_a_quadratic_gives_its_minimum_and_axes_that_undo_it():
    H, moment = np.array([[1, 2.9], [2.9, 9]]), np.array([[4, 1.9, 0], [1.9, 1, 0.1], [0, 0.1, 1]])
    best, zero = np.arange(6.0).reshape(2, 3) / 10, jnp.zeros((2, 3))

    def hold(episode, gain, *_):
        return None, jnp.sum((H @ (gain - best) @ moment) * (gain - best)) / 2

    oracle = types.SimpleNamespace(draw=lambda stream: None, hold=hold)
    stage = types.SimpleNamespace(problem=PROBLEM, oracle=oracle, stream=RandomStream.start(*np.uint32([1, 2])))

    def measure(axes):
        return measure_curvature(stage, zero, Objective(1, 1.0), Scales.unmeasured(zero), axes)

    axes = Axes(jnp.eye(2), jnp.asarray(np.outer(np.diag(H), np.diag(moment)) ** -0.5), jnp.eye(3))
    curvature = measure(axes)
    step = curvature.newton_step(axes.gradient_in_z(jnp.asarray(-H @ best @ moment)))
    np.testing.assert_allclose(axes.change(step), best, atol=1e-8)
    after = measure(axes.decorrelated(curvature.of_inputs, curvature.of_states))
    for found, expected in zip(after, (np.ones((2, 3)), np.eye(2), np.eye(3)), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-7)


def test_a_constant_in_the_cost_does_not_keep_a_rollout_growing():
    shorter, affine = jnp.arange(1.0, 9), PROBLEM.with_feedforward()
    assert has_settled(shorter + 100, shorter, jnp.nan, 1e-3, affine)
    assert not has_settled(1.01 * shorter + 100, shorter, jnp.nan, 1e-3, affine)


def test_the_other_length_stays_within_max_steps():
    assert other_length(jnp.array([4, 500, 700, 900, 1000]), PROBLEM).tolist() == [8, 1000, 1000, 675, 750]


def accuracy(error, bias):
    gain = jnp.ones((2, 3))
    return Accuracy(gain, error * gain, bias * gain, jnp.eye(3), PROBLEM)


@pytest.mark.parametrize(
    ("error", "bias", "tolerance", "given_length", "can_lengthen", "status"),
    [
        (0.5, 0.0, None, False, False, Status.OK),
        (0.06, 0.06, None, False, False, Status.TOO_SHORT),
        (0.06, 0.06, None, False, True, Status.INACCURATE),
        (0.06, 0.06, None, True, False, Status.OK),
        (0.06, 0.06, 0.1, True, False, Status.TOO_SHORT),
        (0.06, 0.06, 0.2, False, False, Status.OK),
        (0.06, 0.0, 0.1, False, False, Status.INACCURATE),
        (np.inf, 0.0, 0.1, False, True, Status.INACCURATE),
    ],
)
def test_the_final_status(error, bias, tolerance, given_length, can_lengthen, status):
    assert final_status(accuracy(error, bias), tolerance, given_length, jnp.array(can_lengthen)) == status


def test_a_bias_lengthens_the_next_rollout():
    lengths = [shortest_next_rollout(accuracy(0.1, bias), jnp.int32(100), None) for bias in (0.005, 0.02, 0.1)]
    assert lengths == [0, 200, 400]
    assert shortest_next_rollout(accuracy(0.1, 0.005), jnp.int32(100), 0.01) == 200
