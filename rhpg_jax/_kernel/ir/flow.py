"""Loops and branches whose lanes may disagree."""

from collections.abc import Callable, Sequence

from rhpg_jax._kernel.ir.code import Code
from rhpg_jax._kernel.ir.memory import Buffer, Variable
from rhpg_jax._kernel.ir.values import Value, in_any_lane, lane_bits, lane_mask, where

Values = list[Value]


def while_loop(code: Code, test: Callable[[Values], Value], body: Callable[[Values], Values], start: Values) -> Values:
    """As in `lax`. Counters stay one number for all lanes, unless the body turns out to make them differ."""
    varying = [value.varying or value.is_float for value in start]
    roll_back = code.checkpoint()
    while True:
        carry = [Variable.of(value, varying=flag) for value, flag in zip(start, varying, strict=True)]
        results, found = _loop(code, test, body, carry)
        if all(assumed or not actual for assumed, actual in zip(varying, found, strict=True)):
            return results
        varying = [assumed or actual for assumed, actual in zip(varying, found, strict=True)]
        roll_back()


def _loop(
    code: Code, test: Callable[[Values], Value], body: Callable[[Values], Values], carry: list[Variable]
) -> tuple[Values, list[bool]]:
    """A lane that is done sets its carry aside and computes on in vain, so that a turn needs no selects."""
    active = None if code.active is None else Variable.of(code.active)
    set_aside: list[Buffer] = []
    with code.loop() as leave_if:
        values = [variable.get() for variable in carry]
        with code.only(active and active.get()):
            going = test(values)
        if active is None or not going.varying:
            leave_if((~going).name)
        else:
            set_aside = [Buffer.on_stack(code, value.dtype) for value in values]
            done = active.get() & ~lane_bits(going)
            with code.when(done.compare("ne", 0).name):
                # Lanes that never counted get numbers too: LLVM may assume anything of memory that was never written.
                keep = lane_mask(code.active & ~active.get())
                for buffer, value in zip(set_aside, values, strict=True):
                    buffer.store(where(keep, buffer.load(), value))
                active.set(active.get() & ~done)
                leave_if(active.get().equals(0).name)
        with code.only(active and active.get()):
            moved = body(values)
        for variable, value in zip(carry, moved, strict=True):
            if variable.varying or not value.varying:  # if not, all this is written again
                variable.set(value)
    results = [buffer.load() for buffer in set_aside] or [variable.get() for variable in carry]
    return results, [value.varying for value in moved]


def replace_where(condition: Value, compute: Callable[[], Sequence[Value]], values: Sequence[Value]) -> Values:
    """The values, or those of `compute` where the condition holds. That is skipped if it holds in no lane."""
    code = condition.code
    results = [Variable.of(value, varying=True) for value in values]
    with code.when(in_any_lane(condition)):
        with code.only(code.active & lane_bits(condition) if condition.varying else code.active):
            computed = compute()
        for result, new, old in zip(results, computed, values, strict=True):
            result.set(where(condition, new, old))
    return [result.get() for result in results]
