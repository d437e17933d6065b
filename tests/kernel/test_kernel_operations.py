"""Each operation of the kernel against XLA, at the edges too, and random programs made of them."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax

from rhpg_jax._kernel.operations import RULES
from tests.kernel.kernel_cases import as_kernel, assert_agrees, assert_same

pytestmark = pytest.mark.float64
FLOATS = [np.float32, np.float64]
LANES = [8, pytest.param(1, marks=pytest.mark.slow)]


def edges(dtype):
    if np.issubdtype(dtype, np.integer):
        info = np.iinfo(dtype)
        numbers = [
            0,
            1,
            2,
            7,
            info.bits - 1,
            info.bits,
            info.bits + 1,
            100,
            info.max - 1,
            info.max,
            info.min,
            info.min + 1,
        ]
        return np.array(numbers + [-1, -2, -7] * (info.min < 0), dtype)
    sizes = [0, 1e-20, 0.3, 0.5, 1, 1.5, 2, 2.5, 3, 7.3, 50, 300, 2.0**31, 2.0**32, 2.0**63, 1e30, np.finfo(dtype).max]
    return np.array([*sizes, *np.negative(sizes), np.inf, -np.inf, np.nan], dtype)


def pairs(dtype):
    return np.array(list(itertools.product(edges(dtype), repeat=2)), dtype).T


def named(names, *arguments):
    return {name: getattr(lax, name)(*arguments) for name in names.split()}


def conversions(x):
    return {kind: x.astype(kind) for kind in ("?", "i1", "u1", "i4", "u4", "i8", "u8", "f4", "f8")}


def float_arithmetic(x, y):
    return {
        **named("add sub mul div rem max min eq ne lt le gt ge nextafter", x, y),
        **named("abs neg sign floor ceil round is_finite sqrt square stop_gradient optimization_barrier", x),
        **conversions(x),
        "to even": jnp.round(x),
        "clamp": lax.clamp(x.dtype.type(-1), x, y),
        "bits": lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}"),
        "where": jnp.where(x < y, x, -y),
    }


def integer_arithmetic(x, y):
    shifts = "shift_left shift_right_logical shift_right_arithmetic"
    return {
        **named(f"add sub mul div rem max min eq ne lt le gt ge bitwise_and bitwise_or bitwise_xor {shifts}", x, y),
        **named("neg sign bitwise_not" + " abs" * (x.dtype.kind == "i"), x),
        **conversions(x),
        "cube": x**3,
        "pick": lax.select_n((x % 3).astype(np.int32), x, y, x + y),
        "flags": named("bitwise_and bitwise_or bitwise_xor max min eq lt", x > 1, y > 1),
    }


@pytest.mark.parametrize("lanes", LANES)
@pytest.mark.parametrize("dtype", FLOATS)
def test_float_arithmetic_is_exact(dtype, lanes):
    assert_agrees(float_arithmetic, *pairs(dtype), lanes=lanes)


@pytest.mark.parametrize("lanes", LANES)
@pytest.mark.parametrize("dtype", [np.int32, np.uint32, *(pytest.param(k, marks=pytest.mark.slow) for k in "bBlL")])
def test_integers_wrap_and_divide_by_zero_as_in_xla(dtype, lanes):
    assert_agrees(integer_arithmetic, *pairs(np.dtype(dtype)), lanes=lanes)


ELEMENTARY = {
    **{name: getattr(np, name) for name in ("exp", "exp2", "expm1", "log", "log1p", "cbrt")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, f"arc{name[1:]}") for name in ["asin", "acos", "atan", "asinh", "acosh", "atanh"]},
    "erf": scipy.special.erf,
    "erf_inv": lambda x: np.copysign(scipy.special.erfinv(x), x),
    "logistic": scipy.special.expit,
    "rsqrt": lambda x: 1 / np.sqrt(x),
}


def elementary(x):
    return named(" ".join(ELEMENTARY), x) | {"log2": jnp.log2(x), "cube": x**3, "inverse square": x**-2}


@pytest.mark.parametrize("lanes", LANES)
@pytest.mark.parametrize("dtype", FLOATS)
def test_elementary_functions_to_a_few_units_in_the_last_place(dtype, lanes):
    """NumPy judges the digits, since XLA's own are further off; XLA judges what happens at the edges."""
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    sizes = [rng.uniform(0, 1, 999), rng.uniform(0, 40, 999), 1 - info.eps ** rng.uniform(0, 1, 999)]
    sizes += [2.0 ** rng.uniform(-30, 30, 999), 2.0 ** rng.uniform(0, info.maxexp - 1, 999)]
    x = np.concatenate([edges(dtype), np.concatenate(sizes) * rng.choice([-1, 1], 5 * 999)]).astype(dtype)
    ours = as_kernel(elementary, lanes)(x)
    with np.errstate(all="ignore"):
        exact = {name: function(np.float64(x)).astype(dtype) for name, function in ELEMENTARY.items()}
    assert_same({name: ours[name] for name in exact}, exact, ulps=8)
    at_edges = jax.tree.map(lambda leaf: leaf[: len(edges(dtype))], ours)
    assert_same(at_edges, jax.jit(elementary)(edges(dtype)), ulps=300, atol=1e-30)


def two_arguments(x, y):
    return named("pow atan2", x, y) | {"fixed": x**2.0, "whole": lax.pow(x, jnp.clip(y, -9, 9).astype(np.int32))}


@pytest.mark.parametrize("dtype", FLOATS)
def test_powers_and_angles(dtype):
    x, y = np.hstack([pairs(dtype), np.random.default_rng(0).normal(0, 3, (2, 999)).astype(dtype)])
    assert_agrees(two_arguments, x, y, ulps=4 if dtype == np.float32 else 1000)  # e^700 magnifies rounding 700 times


def rearrangements(x, i):
    return [
        jnp.broadcast_to(x[:, None], (3, 2, 4)),
        lax.reshape(x, (2, 6), dimensions=(1, 0)),
        x.T[::-2, 1:],
        lax.pad(x, x[0, 0], [(1, -1, 1), (-1, 2, 0)]),
        jnp.concatenate([x, x**2], axis=1),
        jnp.stack([x, -x], axis=1),
        jnp.split(x, [1], axis=1),
        [*x.T, *x[0]],
        jnp.tile(x, (2, 1, 2)),
        jax.device_put(jnp.array(x, copy=True)) + jnp.eye(3, 4) + lax.iota(x.dtype, 4),
        [
            reduce(x, axis)
            for reduce in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin)
            for axis in (0, None)
        ],
        [jnp.all(x > 0, 1), jnp.any(x > 1, 0), x[:0].sum(0), x[:0].prod(), jnp.all(x[:0] > 0)],
        [
            scan(x, 1, reverse)
            for scan in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin)
            for reverse in (False, True)
        ],
        [x @ x.T, x[0] @ x[1], jnp.einsum("ij,ik->kij", x, x), jnp.einsum("ij,ij->j", x, x), x[:, :0] @ x[:0]],
        jax.grad(lambda x: (x * x).sum() + jax.checkpoint(jax.nn.relu)(x).sum())(x),
    ]


def indexing(x, i):
    rows = jnp.stack([i[0], i[1], 1])
    return [
        x[i[0]],
        x.ravel()[i[1]],
        (2 * x)[i[0], i[1]],
        lax.dynamic_slice(x, tuple(i), (2, 2)),
        lax.dynamic_update_slice(x, -x[:2, :2], tuple(i)),
        x[np.array([2, 0]), 1:3],
        [x.at[:, rows].get(mode=mode) for mode in ("fill", "clip")],
        jnp.take_along_axis(x, rows[:, None], axis=1),
        x.at[1, 2].set(7),
        x.at[i[0], 1:3].set(7),
        x.at[i[0]].set(7, mode="clip"),
        [getattr(x.at[:, rows], name)(x[:, :3]) for name in ("add", "subtract", "multiply", "max", "min")],
        jax.vmap(lambda row, k: row.at[k].add(row[k]))(x, rows),
    ]


def control_flow(x, i):
    def collatz(state):
        n, steps, total = state
        total = lax.fori_loop(0, n % 4, lambda k, total: total + x[k % 3, 0], total)
        return lax.cond(n % 2 == 0, lambda: n // 2, lambda: 3 * n + 1), steps + 1, total

    def halve(value):
        return lax.while_loop(lambda value: value > 0.1, lambda value: value / 2, jnp.clip(value, 0, 99))

    return [
        lax.while_loop(lambda state: state[0] > 1, collatz, (9 * i[0] + i[1], 0, x[0, 0])),
        lax.while_loop(lambda state: state[0] < 3, lambda s: (s[0] + 1, s[2], s[1] + i[0]), (0, 1, 2)),
        lax.switch(i[0], [jnp.negative, jnp.square, lambda row: jax.vmap(halve)(row)], x[0]),
        lax.scan(lambda total, row: (2 * total + row, None), x[0], x, reverse=True)[0],
        lax.scan(lambda total, row: (total + row[0], (total, total * row)), x[0, 0], x, reverse=True),
        lax.platform_dependent(x, cpu=jnp.negative, default=jnp.abs),
    ]


def random_numbers(x, i):
    key = jax.random.fold_in(jax.random.key(i[0]), i[1])
    key = lax.fori_loop(0, i[0], lambda _, key: jax.random.split(key)[1], key)
    keys = jax.random.split(jax.random.wrap_key_data(jax.random.key_data(key)), 3)
    return [
        jax.random.key_data(keys),
        jax.random.normal(keys[0], (3,), np.float32).astype(np.float32),
        jax.random.uniform(keys[i[1] % 3], (2,), np.float64),
        jax.random.randint(jax.random.clone(keys[2]), (), 0, 10, np.int32),
        jax.vmap(jax.random.bernoulli)(keys),
    ]


ON_ARRAYS = [rearrangements, indexing, control_flow, random_numbers]


def arrays_and_indices():
    """81 runs, so lanes are refilled, and the last vector is not full."""
    rng = np.random.default_rng(0)
    indices = np.array(list(itertools.product([-20, -4, -1, 0, 1, 2, 3, 4, 20], repeat=2)))
    x = rng.integers(-8, 9, (len(indices), 3, 4)) / 4 + 1 / 8  # sums and products are exact, in any order
    x[::7, 1, 2], x[::5, 2, 1] = np.nan, np.inf
    return x, indices


@pytest.mark.parametrize("lanes", LANES)
@pytest.mark.parametrize("function", ON_ARRAYS)
def test_operations_on_arrays(function, lanes):
    assert_agrees(function, *arrays_and_indices(), lanes=lanes, ulps=100 * (function is random_numbers), atol=1e-300)


def test_every_rule_is_tried_above():
    def names(jaxpr):
        for equation in jaxpr.eqns:
            yield equation.primitive.name
            for inner in jax.tree.leaves(list(equation.params.values())):
                yield from names(inner) if hasattr(inner, "eqns") else ()

    calls = [(function, np.ones((3, 4)), np.ones(2, int)) for function in ON_ARRAYS]
    calls += [(float_arithmetic, 1.0, 1.0), (integer_arithmetic, 1, 1), (elementary, 1.0), (two_arguments, 1.0, 1.0)]
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        tried = {name for function, *arguments in calls for name in names(jax.make_jaxpr(function)(*arguments))}
    in_some_versions = {"empty", "log2", "stack", "tile", "unstack"}
    inside_random_bits = {"iota_2x32_shape", "threefry2x32"}
    mere_wrappers = {"closed_call", "custom_vjp_call", "mesh_cast", "name", "pvary", "reshard", "sharding_constraint"}
    assert RULES.keys() - tried - in_some_versions - inside_random_bits - mere_wrappers == set()


def random_program(seed, x, i):
    """Bounded, smooth floats and wrapping integers; branches and loop counts depend on the integers alone."""

    def block(seed, depth, x, i):
        rng = np.random.default_rng(seed)
        for _ in range(5):
            inner = functools.partial(block, rng.integers(2**32), depth - 1)
            matrix, number = rng.normal(size=(3, 3)), int(rng.integers(1, 2**31))
            moves = [
                lambda x, i, matrix=matrix: (jnp.tanh(matrix @ x) / 2, i),
                lambda x, i: (jnp.sin(x[::-1] * x.sum() / 3), i + 1),
                lambda x, i: (jnp.where(i % 3 == jnp.arange(3), jnp.exp(-x * x), x), i >> 1),
                lambda x, i: (x.at[i % 4].add(x[i % 3]) / 2, i ^ (i << 5)),
                lambda x, i, number=number: (jnp.roll(x, 1), i * number + number // (i % 5)),
                lambda x, i, inner=inner: lax.cond(i % 2 == 0, inner, lambda x, i: (-x, i), x, i),
                lambda x, i, inner=inner: lax.fori_loop(0, i % 4, lambda k, c: inner(c[0], c[1] + k), (x, i)),
                lambda x, i, inner=inner: lax.scan(lambda c, _: (inner(*c), None), (x, i), length=2)[0],
            ]
            x, i = moves[rng.integers(8 if depth else 5)](x, i)
        return x, i

    return block(seed, 2, x, i)


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 10))])
def test_random_programs(seed):
    rng = np.random.default_rng(seed)
    x, i = rng.uniform(-1, 1, (37, 3)), rng.integers(-(2**31), 2**31, 37, np.int32)
    assert_agrees(functools.partial(random_program, seed), x, i, lanes=[4, 16, 1, 2][seed % 4], atol=1e-9)


@pytest.mark.parametrize(
    ("function", "obstacle"),
    [
        (jnp.sort, "lacks the operation sort"),
        (lambda x: x.astype(np.float16).astype(x.dtype), "no numbers of type float16"),
        (lambda x: jax.debug.print("{}", x) or x, "lacks the operation debug"),
        (lambda x: jnp.tile(x, 10**5).sum(), "too large to unroll"),
    ],
)
def test_obstacles_are_named(function, obstacle):
    with pytest.raises(ValueError, match=obstacle):
        as_kernel(function)(np.ones((2, 3)))
