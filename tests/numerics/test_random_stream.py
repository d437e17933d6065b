import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from jax.extend.random import threefry_2x32

from rhpg_jax._core.counter import Counter
from rhpg_jax._numerics.quantile import normal_quantile
from rhpg_jax._numerics.random_stream import RandomStream, threefry
from tests.kernel.kernel_cases import as_kernel

IN_KERNEL = as_kernel(lambda *words: threefry(*words, rounds=13))
STREAM = RandomStream.start(np.uint32(1), np.uint32(2))


def test_threefry_equals_jaxs_bit_for_bit():
    rng = np.random.default_rng(0)
    for key in rng.integers(2**32, size=(5, 2), dtype=np.uint32):
        words = rng.integers(2**32, size=(2, 500), dtype=np.uint32)
        np.testing.assert_array_equal(np.concatenate(threefry(*key, *words)), threefry_2x32(key, words.ravel()))


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ((0, 0), (0, 0), (0x9D1C5EC6, 0x8BD50731)),
        ((0xFFFFFFFF, 0xFFFFFFFF), (0xFFFFFFFF, 0xFFFFFFFF), (0xFD36D048, 0x2D17272C)),
        ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xBA3E4725, 0xF27D669E)),
    ],
)
def test_thirteen_rounds_give_random123s_known_answers_on_both_paths(counter, key, expected):
    words = np.array([*key, *counter], np.uint32)
    assert tuple(map(int, threefry(*words, rounds=13))) == expected
    assert tuple(np.ravel(IN_KERNEL(*words[:, None]))) == expected


def test_numbers_come_from_thirteen_rounds():
    """The counter of a place's first numbers is (step, 2^32 - 1)."""
    place = RandomStream.start(*np.full(2, 0xFFFFFFFF, np.uint32)).at(np.uint32(0xFFFFFFFF))
    expected = np.array([0xFD36D048, 0x2D17272C], np.uint32).view(np.int32) / 2**31 * 3**0.5
    np.testing.assert_allclose(place.uniform((2,), jnp.float32), expected, atol=1e-6)


def test_normal_quantile_on_every_float32_input():
    u = np.arange(1, 2**23, 2) / 2**23
    ours = jax.jit(normal_quantile)(jnp.asarray(u, jnp.float32))
    np.testing.assert_allclose(ours, scipy.special.ndtri((1 + u) / 2), rtol=3e-6)


@pytest.mark.parametrize("dtype", [jnp.float32, pytest.param(jnp.float64, marks=pytest.mark.float64)])
def test_distributions(dtype):
    uniform = scipy.stats.uniform(-(3**0.5), 12**0.5)
    assert scipy.stats.kstest(np.asarray(STREAM.uniform((200_000,), dtype)), uniform.cdf).pvalue > 0.01
    assert scipy.stats.kstest(np.asarray(STREAM.normal((200_000,), dtype)), "norm").pvalue > 0.01


@pytest.mark.parametrize("dtype", [jnp.float32, pytest.param(jnp.float64, marks=pytest.mark.float64)])
@pytest.mark.parametrize("size", [1, 2, 3, 4, 5])
def test_short_draws_are_independent_of_each_other_and_of_keys(size, dtype):
    """Each pair of columns must fill an 8 x 8 table evenly: numbers may share a hash, but never a word."""

    def shares(step):
        first, second = STREAM.at(step), STREAM.at(step, 1)
        uniform = jnp.concatenate([first.uniform((size,), dtype), second.uniform((size,), dtype)])
        normal = first.normal((size,), dtype, skip=size)
        words = jax.random.key_data(first.key())
        return jnp.concatenate(
            [uniform / 12**0.5 + 0.5, jax.scipy.stats.norm.cdf(normal), words.astype(dtype) / 2.0**32]
        )

    columns = np.asarray(jax.jit(jax.vmap(shares))(jnp.arange(50_000))).T
    tables = [np.histogram2d(a, b, 8, [(0, 1), (0, 1)])[0].ravel() for a, b in itertools.combinations(columns, 2)]
    assert scipy.stats.chisquare(tables, axis=1).pvalue.min() > 1e-3 / len(tables)


def test_compiled_normals_are_never_infinite():
    """Enough draws to meet the ends of the float32 grid, which XLA's rewriting must not round to 1."""
    largest = jax.jit(lambda step: jnp.abs(STREAM.at(step).normal((2**22,), jnp.float32)).max())
    assert 5 < max(largest(step) for step in range(8)) < 5.5


def test_steps_members_channels_and_branches_are_uncorrelated():
    places = [STREAM, STREAM.at(1), STREAM.at(0, 1), STREAM.channel(1), STREAM.branch()]
    correlation = np.corrcoef([place.uniform((100_000,), jnp.float32) for place in places])
    assert np.abs(correlation - np.eye(5)).max() < 0.015


def test_counter_passes_two_to_the_32():
    add = jax.jit(Counter.add)
    counter = Counter.of(0)
    for _ in range(5):
        counter = add(counter, jnp.int32(2**31 - 1))
    assert counter.total() == 5 * (2**31 - 1)
