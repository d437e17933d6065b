"""Random numbers that do not depend on a loop's state, drawn for many steps at once.

Where the 32 threads of a GPU's warp share one run, each draws the numbers of one of the next 32 steps. All then take
those steps together, and each step fetches its numbers from the thread that holds them. So only the update is left in
the serial chain. Everywhere else, a step draws its own numbers.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from rhpg_jax._kernel.ir.memory import Variable
from rhpg_jax._kernel.ir.values import Value, convert
from rhpg_jax._kernel.operations.call import Call, array_of, flatten, held_as, shaped

T = TypeVar("T")

WARP = 32  # threads
NAME = "rhpg_jax_drawn_ahead"  # of the nested function that marks such a draw


def ahead(draw: Callable[[Array], T]) -> Callable[[Array], T]:
    """The same function, marked. Call it in one place, with counts 0, 1, 2..., while what it closes over is fixed."""

    def marked(count: Array) -> T:
        return draw(count)

    marked.__name__ = NAME
    return jax.jit(marked)


def draw_across_warp(call: Call, thread: Value, *operands: np.ndarray) -> list[np.ndarray]:
    """The rule for a marked function. Its last operand is the count, after what it closes over."""
    code, count = call.code, operands[-1].item()
    dtypes = [held_as(output.dtype) for output in call.outputs for _ in range(output.size)]
    held = [Variable(code, dtype, varying=False) for dtype in dtypes]
    holder = count & WARP - 1
    with code.when(holder.equals(0).name):
        own_count = array_of([count + convert(thread, count.dtype)], ())
        drawn = flatten(call.run(call.params["jaxpr"], [*operands[:-1], own_count]))
        for variable, value in zip(held, drawn, strict=True):
            variable.set(value)
    return shaped([_fetch(variable.get(), holder) for variable in held], call.outputs)


def _fetch(value: Value, holder: Value) -> Value:
    """What `value` is in another thread of the warp. The card moves 32 bits at a time."""
    bits = value.view("u") if value.is_float else value
    fetched = convert(_shuffle(convert(bits, np.uint32), holder), bits.dtype)
    if value.dtype.itemsize == 8:
        fetched |= convert(_shuffle(convert(bits >> 32, np.uint32), holder), bits.dtype) << 32
    return fetched.view("f") if value.is_float else fetched


def _shuffle(word: Value, holder: Value) -> Value:
    code, function, all_threads = word.code, "i32 @llvm.nvvm.shfl.sync.idx.i32", -1
    code.declarations.add(f"declare {function}(i32, i32, i32, i32)")
    arguments = f"i32 {all_threads}, i32 {word.name}, i32 {convert(holder, np.uint32).name}, i32 {WARP - 1}"
    return Value(code, [code.assign(f"call {function}({arguments})")], word.dtype, False)
