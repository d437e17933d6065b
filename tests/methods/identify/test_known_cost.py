import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

import rhpg_jax as rhpg
from rhpg_jax._methods.identify.known_cost import checked_cost, known_weight
from rhpg_jax._protocols.description import Description
from tests.helpers import DI, KEY, random_plant, seeds

SIMULATOR = Description(3, 2, np.dtype(np.float32), 100).with_feedforward()


@given(seeds)
def test_a_function_and_its_matrices_give_one_weight(seed):
    _, _, Q, R, S = random_plant(seed)
    target = 350 * np.random.default_rng(seed).normal(size=3)

    def cost(x, u):
        return (x - target) @ Q @ (x - target) + u @ R @ u + 2 * (x - target) @ S @ u

    shift = np.hstack([-np.pad(target, (0, 2))[:, None], np.eye(5)])
    of_matrices = known_weight(checked_cost((Q, R, S)), SIMULATOR)
    np.testing.assert_allclose(of_matrices[1:, 1:], np.block([[Q, S], [S.T, R]]))
    np.testing.assert_allclose(known_weight(cost, SIMULATOR), shift.T @ of_matrices[1:, 1:] @ shift, atol=1e-6)


def test_a_function_in_jax_is_read_in_float64():
    W = known_weight(lambda x, u: jnp.sum((jnp.asarray(x) - 350.1) ** 2) + jnp.sum(u**2), SIMULATOR)
    np.testing.assert_allclose(W[1:, 1:], np.eye(5), atol=1e-8)


@pytest.mark.parametrize(
    ("cost", "complaint"),
    [
        (np.eye(2), "must be .Q, R."),
        ((np.eye(3), 1), "Q has shape"),
        ((1, -1), "R must be positive"),
        ((1, 1, [5, 5]), "no minimum"),
        (lambda x, u: -(x @ x) - u @ u, "change its sign"),
        (lambda x, u: 1 - np.cos(x[0]) + u @ u, "not a quadratic"),
        (lambda x, u: x, "one finite number"),
        (lambda x, u: (x - 1) @ (x - 1) + u @ u, "no feedforward"),
    ],
)
def test_bad_costs(cost, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        rhpg.solve(rhpg.LQR(*DI, 1, 1), rhpg.Identify(cost=cost), KEY)


def test_steps_grow_with_the_size_and_only_an_unknown_cost_limits_it():
    large = Description(200, 100, np.dtype(np.float32), 100)
    assert rhpg.Identify(cost=(1, 1))._plan(large, None).default_steps <= 31 * 300
    with pytest.raises(ValueError, match=r"cost=\(Q, R\)"):
        rhpg.Identify()._plan(large, None)
    with pytest.raises(ValueError, match="OutputFeedback"):
        rhpg.Identify(cost=(1, 1))._plan(large._replace(window=2), None)
    with pytest.raises(ValueError, match="no cost with order"):
        rhpg.Identify(cost=(1, 1), order="auto")
