"""A new problem sees today's values, and a sweep over numbers compiles once."""

import functools

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies
from jax import lax

import rhpg_jax as rhpg
from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._tracing.snapshot import Snapshot
from tests.helpers import KEY

X = np.array([0.3, -0.7], np.float32)
POLE = 0.0


def snapshot(function):
    return Snapshot.take(function, lambda function, x: function(x), lambda: [X])[0]


def substeps(a, x):
    return lax.scan(lambda x, dt: (x + a * dt * jnp.sin(x), a * x), x, jnp.arange(3.0))[1].sum(axis=0)


USES = {
    "literal": lambda a, x: a * x + 1,
    "array": lambda a, x: np.array([[a, 1], [0, a]], np.float32) @ x,
    "scan": substeps,
    "while": lambda a, x: lax.while_loop(lambda x: x[0] < 5 + a, lambda x: x + 2 + a * a, x),
    "cond": lambda a, x: lax.cond(x[0] > a, lambda x: a * x, lambda x: a - x, x),
    "jit": lambda a, x: jax.jit(lambda x: jnp.clip(a * x, -abs(a), 1))(x),
    "custom derivative": lambda a, x: jax.nn.relu(jax.checkpoint(lambda x: x + a)(x)),
    "index and power": lambda a, x: a * x[np.array([1, 0])] ** 2.0,
    "key": lambda a, x: x + a * jax.random.normal(KEY, (2,)),
    "solve": lambda a, x: jnp.linalg.solve(np.array([[4, a], [0, 1]], np.float32), x),
}


@pytest.mark.parametrize("use", USES)
@hypothesis.settings(max_examples=4)
@hypothesis.given(a=strategies.floats(-2, 2, width=32, allow_subnormal=False))
def test_numbers_change_the_answer_but_not_the_program(use, a):
    one, other = (snapshot(functools.partial(USES[use], value)) for value in (a, 0.37))
    assert jax.tree.structure(one) == jax.tree.structure(other)
    np.testing.assert_allclose(one(X), jax.jit(functools.partial(USES[use], a))(X), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda x: x**k,
        lambda k: lambda x: jnp.abs(x) ** (k / 2),
        lambda k: lambda x: jnp.asarray(x)[np.array([k % 2, 0])],
        lambda k: lambda x: lax.fori_loop(0, k, lambda _, x: 2 * x, x),
        lambda k: lambda x: jnp.sin(x) if k == 2 else jnp.cos(x),
        lambda k: lambda x: jnp.roll(x, k),
    ],
)
def test_other_changes_make_another_program(make):
    for k in (2, 3):
        np.testing.assert_allclose(snapshot(make(k))(X), make(k)(X), rtol=1e-5)


def test_integer_matrices_and_bound_counts_are_numbers_too():
    def repeat(count, x):
        return lax.fori_loop(0, count, lambda _, x: x + 1, x)

    with jax.numpy_dtype_promotion("standard"):
        one, other = (snapshot(lambda x, k=k: np.array([[k, 1], [0, 1]]) @ x) for k in (2, 3))
    assert jax.tree.structure(one) == jax.tree.structure(other)
    one, other = (snapshot(jax.tree_util.Partial(repeat, k)) for k in (2, 3))
    assert jax.tree.structure(one) == jax.tree.structure(other)
    np.testing.assert_allclose(other(X), X + 3)


class Plant:
    def __init__(self):
        self.a, self.in_place = 0.0, np.zeros(1, np.float32)

    def step(self, x, u):
        return (self.a + POLE + self.in_place) * x + u


def scalar_simulator(step):
    return rhpg.Simulator(step, lambda x, u: x @ x + u @ u, lambda key: jax.random.normal(key, (1,)), inputs=1)


def test_a_new_simulator_sees_todays_plant_without_compiling(monkeypatch, caplog):
    def gain(problem):
        result = rhpg.solve(problem, rhpg.LeastSquares(), KEY)
        assert result.ok
        return result.K[0, 0]

    plant = Plant()
    plant.a = 2
    first = scalar_simulator(plant.step)
    assert gain(first) == pytest.approx(1.618, abs=1e-3)
    with jax.log_compiles():
        plant.a = 4
        assert gain(scalar_simulator(plant.step)) == pytest.approx(3.766, abs=1e-3)
        monkeypatch.setitem(globals(), "POLE", -3.0)
        assert gain(scalar_simulator(plant.step)) == pytest.approx(0.618, abs=1e-3)
        plant.in_place += 3
        assert gain(scalar_simulator(plant.step)) == pytest.approx(3.766, abs=1e-3)
        assert gain(first) == pytest.approx(1.618, abs=1e-3)
    assert "_padded_batch" not in caplog.text


def test_a_new_lqr_sees_todays_sampler():
    def sampler(key):
        return size * jnp.sign(jax.random.normal(key, (1,)))

    draw = jax.jit(lambda problem: problem._draw(RandomStream.start(jnp.uint32(0), jnp.uint32(0)))[0])
    for size in (1.0, 5.0):
        assert abs(draw(rhpg.LQR(2, 1, 1, 1, x0=sampler))[0]) == size


@pytest.mark.slow
def test_a_simulator_follows_a_later_switch_to_float64_and_may_be_built_under_vmap():
    problem = scalar_simulator(lambda x, u: 2 * x + u)
    jax.config.update("jax_enable_x64", True)
    assert rhpg.solve(problem, rhpg.LeastSquares(), KEY).K[0, 0] == pytest.approx((1 + 5**0.5) / 2, rel=1e-7)

    def learn(a):
        return rhpg.solve(scalar_simulator(lambda x, u: a * x + u), rhpg.LeastSquares(), KEY).K[0, 0]

    np.testing.assert_allclose(jax.vmap(learn)(jnp.array([2.0, 4.0])), [1.618, 3.766], atol=1e-3)


def clocked(state, u):
    return {"x": 2 * state["x"] + u, "time": state["time"] + 1}


def clocked_simulator(step=clocked, **options):
    def start(key):
        return {"x": jax.random.normal(key, (1,)), "time": 0}

    return rhpg.Simulator(step, lambda x, u: x @ x + u @ u, start, inputs=1, **options)


@pytest.mark.slow
def test_a_state_may_be_any_pytree_and_its_step_is_traced_once():
    calls = []
    problem = clocked_simulator(lambda *arguments: calls.append(1) or clocked(*arguments), to_state=lambda s: s["x"])
    result = rhpg.solve(problem, rhpg.LeastSquares(), KEY, runs=2)
    assert result.ok.all()
    np.testing.assert_allclose(result.K, 1.618, atol=1e-3)
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("step", "to_state", "complaint"),
    [
        (clocked, None, "give to_state"),
        (clocked, lambda state: state["x"][0], "to_state must return a vector"),
        (lambda state, u: state["x"], lambda state: state["x"], "a state like that of x0"),
        (lambda state, u: state | {"x": u[0]}, lambda state: state["x"], r"shape \(\) at \['x'\]"),
        (lambda state, u: state | {"time": u[0]}, lambda state: state["x"], "make x0 give floats"),
    ],
)
def test_bad_pytree_states_name_the_cause(step, to_state, complaint):
    with pytest.raises(ValueError, match=complaint):
        clocked_simulator(step, to_state=to_state)
