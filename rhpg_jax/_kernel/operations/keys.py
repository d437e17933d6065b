"""`jax.random` with Threefry keys. JAX's own definitions are traced, so both paths draw the same numbers."""

import itertools
from collections.abc import Callable

import jax
import numpy as np

from rhpg_jax._kernel.ir.values import BITS, convert
from rhpg_jax._kernel.operations.call import Call, Rule, array_of, constants, each
from rhpg_jax._numerics.random_stream import threefry
from rhpg_jax._tracing.hooks import threefry_function


def _wrap(words: np.ndarray) -> np.ndarray:
    return each(lambda first, second: convert(first, BITS) | convert(second, BITS) << 32, words[..., 0], words[..., 1])


def _unwrap(keys: np.ndarray) -> np.ndarray:
    words = ((convert(key, np.uint32), convert(key >> 32, np.uint32)) for key in keys.flat)
    return array_of(itertools.chain(*words), (*keys.shape, 2))


def _expand(
    call: Call, function: Callable[..., object], batch: tuple[int, ...], *arrays: np.ndarray
) -> list[np.ndarray]:
    """Translate a JAX function of one element, for arrays with the leading axes `batch`."""
    for _ in batch:
        function = jax.vmap(function)
    if 0 in batch:
        return [np.empty(output.shape, object) for output in call.outputs]
    shapes = [jax.ShapeDtypeStruct(array.shape, array.flat[0].dtype) for array in arrays]
    return call.run(jax.make_jaxpr(function)(*shapes), arrays)


def _bits(call: Call, keys: np.ndarray) -> list[np.ndarray]:
    width, shape = call.params["bit_width"], call.params["shape"]
    return _expand(call, lambda key: threefry_function("random_bits")(key, width, shape), keys.shape, _unwrap(keys))


def _split(call: Call, keys: np.ndarray) -> np.ndarray:
    shape = call.params["shape"]
    return _wrap(*_expand(call, lambda key: threefry_function("split")(key, shape), keys.shape, _unwrap(keys)))


def _fold_in(call: Call, keys: np.ndarray, data: np.ndarray) -> np.ndarray:
    keys, data = np.broadcast_arrays(keys, data)
    return _wrap(*_expand(call, threefry_function("fold_in"), keys.shape, _unwrap(keys), data))


def _counts(call: Call) -> list[np.ndarray]:
    low = np.arange(np.prod(call.shape, dtype=int)).reshape(call.shape)
    return [constants(call.code, words, np.dtype(np.uint32)) for words in (0 * low, low)]


RULES: dict[str, Rule] = {
    "iota_2x32_shape": _counts,
    "random_bits": _bits,
    "random_clone": lambda call, keys: keys,
    "random_fold_in": _fold_in,
    "random_seed": lambda call, seeds: _wrap(*_expand(call, threefry_function("seed"), seeds.shape, seeds)),
    "random_split": _split,
    "random_unwrap": lambda call, keys: _unwrap(keys),
    "random_wrap": lambda call, words: _wrap(words),
    "threefry2x32": lambda call, *words: _expand(call, threefry, (), *np.broadcast_arrays(*words)),
}
