"""Primitives that hold a jaxpr: calls, loops and branches."""

import functools
import operator
from collections.abc import Sequence

import numpy as np
from jax.extend.core import ClosedJaxpr

from rhpg_jax._kernel.ir.code import Obstacle
from rhpg_jax._kernel.ir.flow import Values, replace_where, while_loop
from rhpg_jax._kernel.ir.values import BOOL, INDEX, Value, constant, where
from rhpg_jax._kernel.operations import ahead
from rhpg_jax._kernel.operations.call import Call, Rule, constants, each, flatten, held_as, shaped
from rhpg_jax._kernel.operations.indexing import read_window


def _while(call: Call, *operands: np.ndarray) -> list[np.ndarray]:
    for_test, for_body = call.params["cond_nconsts"], call.params["body_nconsts"]
    start = operands[for_test + for_body :]

    def going(carry: Values) -> np.ndarray:
        """Under `vmap`, an array: one answer for each row of the carry."""
        return call.run(call.params["cond_jaxpr"], [*operands[:for_test], *shaped(carry, start)])[0]

    def body(carry: Values) -> Values:
        old = shaped(carry, start)
        new = call.run(call.params["body_jaxpr"], [*operands[for_test:][:for_body], *old])
        if call.params["cond_jaxpr"].out_avals[0].shape:
            rows = going(carry)
            new = [each(where, rows.T, after.T, before.T).T for after, before in zip(new, old, strict=True)]
        return flatten(new)

    def test(carry: Values) -> Value:
        return functools.reduce(operator.or_, going(carry).flat, constant(call.code, False, BOOL))

    return shaped(while_loop(call.code, test, body, flatten(start)), start)


def _scan(call: Call, *operands: np.ndarray) -> list[np.ndarray]:
    jaxpr, length, reverse = call.params["jaxpr"], call.params["length"], call.params["reverse"]
    # What is scanned over or stacked has one more axis outside than inside.
    scanned = sum(outer.ndim > inner.ndim for outer, inner in zip(operands, jaxpr.in_avals, strict=True))
    carried = sum(outer.ndim == inner.ndim for outer, inner in zip(call.outputs, jaxpr.out_avals, strict=True))
    fixed = len(operands) - scanned - carried
    start = list(operands[fixed : fixed + carried])

    def turn(count: Value, carry: Sequence[np.ndarray]) -> list[np.ndarray]:
        row = length - 1 - count if reverse else count
        rows = [
            read_window(x, [row, *[row.like(0)] * (x.ndim - 1)], (1, *x.shape[1:])).reshape(x.shape[1:])
            for x in operands[fixed + carried :]
        ]
        return call.run(jaxpr, [*operands[:fixed], *carry, *rows])

    if carried == len(call.outputs) and length > 1:

        def body(carry: Values) -> Values:
            return [carry[0] + 1, *flatten(turn(carry[0], shaped(carry[1:], start)))]

        first = [constant(call.code, 0, INDEX), *flatten(start)]
        return shaped(while_loop(call.code, lambda carry: carry[0] < length, body, first)[1:], start)

    # Stacked results each need a value of their own, so this loop is unrolled.
    stacks = [np.empty(output.shape, object) for output in call.outputs[carried:]]
    for count in range(length):
        results = turn(constant(call.code, count, INDEX), start)
        start = results[:carried]
        for stack, result in zip(stacks, results[carried:], strict=True):
            stack[length - 1 - count if reverse else count, ...] = result
    return [*start, *stacks]


def _cond(call: Call, which: np.ndarray, *operands: np.ndarray) -> list[np.ndarray]:
    index, branches = which.item(), call.params["branches"]
    if index.known is not None:
        return call.run(branches[index.known], operands)

    def take(branch: ClosedJaxpr) -> Values:
        return flatten(call.run(branch, operands))

    results = flatten([constants(call.code, np.zeros(out.shape), held_as(out.dtype)) for out in call.outputs])
    for number, branch in enumerate(branches):
        results = replace_where(index.equals(number), functools.partial(take, branch), results)
    return shaped(results, call.outputs)


def _platform_index(call: Call) -> np.ndarray:
    """The first branch that names this platform, or that is the default."""
    fits = [names is None or call.code.platform in names for names in call.params["platforms"]]
    if True not in fits:
        raise Obstacle(f"a function in the loop has no version for {call.code.platform}")
    return constants(call.code, fits.index(True), call.dtype)


def _jit(call: Call, *operands: np.ndarray) -> list[np.ndarray]:
    if call.code.thread is not None and call.params["name"] == ahead.NAME:
        return ahead.draw_across_warp(call, call.code.thread, *operands)
    return call.run(call.params["jaxpr"], operands)


def _inline(parameter: str) -> Rule:
    return lambda call, *operands: call.run(call.params[parameter], operands)


RULES: dict[str, Rule] = {
    **dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), _inline("call_jaxpr")),
    "cond": _cond,
    "jit": _jit,
    "platform_index": _platform_index,
    "remat2": _inline("jaxpr"),
    "scan": _scan,
    "while": _while,
}
