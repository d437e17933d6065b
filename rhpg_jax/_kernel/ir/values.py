"""Numbers in LLVM, with Python's operators. No operation here is undefined for any input."""

import functools
import itertools
import operator
import struct
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from rhpg_jax._kernel.ir.code import Code, Obstacle

BOOL, INDEX, BITS = np.dtype(bool), np.dtype(np.int64), np.dtype(np.uint64)
_FLOATS = {"float32": "float", "float64": "double"}
_COMPARISONS = {name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}


@functools.cache
def scalar_type(dtype: np.dtype) -> str:
    if dtype.kind in "biu" and dtype.type.__module__ == "numpy":
        return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"
    if dtype.name not in _FLOATS:
        raise Obstacle(f"it has no numbers of type {dtype}")
    return _FLOATS[dtype.name]


def llvm_type(code: Code, dtype: np.dtype, varying: bool) -> str:
    return f"<{code.width} x {scalar_type(dtype)}>" if varying else scalar_type(dtype)


class Value:
    """One entry of an array: a vector with a number for each lane if it is `varying`, and else one for all."""

    __slots__ = ("_names", "code", "dtype", "known", "varying")

    def __init__(
        self, code: Code, names: Sequence[str], dtype: np.dtype, varying: bool, known: float | None = None
    ) -> None:
        self.code, self._names, self.dtype, self.varying = code, tuple(names), dtype, varying
        self.known = known  # the Python number, if this is a constant

    @property
    def names(self) -> tuple[str, ...]:
        """One for each part of a vector."""
        return self._names

    @property
    def name(self) -> str:
        (name,) = self.names
        return name

    @property
    def is_float(self) -> bool:
        return self.dtype.kind == "f"

    def spread(self) -> tuple[str, ...]:
        """The names of its parts as a vector."""
        if self.varying:
            return self.names
        code, kind, vector = self.code, scalar_type(self.dtype), llvm_type(self.code, self.dtype, True)
        emit = code.pure if self.known is None else lambda line: code.at_entry(line, shared=True)
        first = emit(f"insertelement {vector} undef, {kind} {self.name}, i32 0")
        return (
            emit(f"shufflevector {vector} {first}, {vector} undef, <{code.width} x i32> zeroinitializer"),
        ) * code.parts

    def like(self, number: "Value | float") -> "Value":
        return number if isinstance(number, Value) else constant(self.code, number, self.dtype)

    def binary(self, opcode: str, other: "Value | float", dtype: np.dtype | None = None) -> "Value":
        other = self.like(other)
        if other.dtype != self.dtype:
            raise Obstacle(f"it cannot combine {self.dtype} with {other.dtype}")
        return _emit(opcode + " {1} {2}, {4}", dtype or self.dtype, self, other)

    def _arithmetic(self, opcode: str, fold: Callable[..., float], other: "Value | float") -> "Value":
        """Integer constants are folded, so that a fixed index picks its entry without any code."""
        other = self.like(other)
        if self.is_float:
            return self.binary(f"f{opcode} contract", other)  # a product and a sum may round once, as in XLA
        if self.known is not None and other.known is not None:
            return self.like(fold(self.known, other.known))
        return self.binary(opcode, other)

    def compare(self, relation: str, other: "Value | float") -> "Value":
        other = self.like(other)
        if self.is_float:
            return self.binary("fcmp une" if relation == "ne" else f"fcmp o{relation}", other, BOOL)
        if self.known is not None and other.known is not None:
            return constant(self.code, _COMPARISONS[relation](self.known, other.known), BOOL)
        sign = "" if relation in ("eq", "ne") else "s" if self.dtype.kind == "i" else "u"
        return self.binary(f"icmp {sign}{relation}", other, BOOL)

    def cast(self, opcode: str, dtype: np.dtype | type | str) -> "Value":
        dtype = np.dtype(dtype)
        if scalar_type(dtype) == scalar_type(self.dtype):
            return Value(self.code, self.names, dtype, self.varying)
        return _emit(opcode + " {1} {2} to {0}", dtype, self)

    def view(self, kind: str) -> "Value":
        """The same bits, as a float ("f"), a signed ("i") or an unsigned ("u") integer."""
        return self.cast("bitcast", f"{kind}{self.dtype.itemsize}")

    def call(self, intrinsic: str, *others: "Value | float") -> "Value":
        """An LLVM intrinsic whose arguments and result have one type."""
        arguments = [self, *map(self.like, others)]
        varying = any(argument.varying for argument in arguments)
        kind = llvm_type(self.code, self.dtype, varying)
        lanes = f"v{self.code.width}" if varying else ""
        function = f"@llvm.{intrinsic}.{lanes}{'f' if self.is_float else 'i'}{8 * self.dtype.itemsize}"
        self.code.declarations.add(f"declare {kind} {function}({', '.join([kind] * len(arguments))})")
        listed = ", ".join(f"{kind} {{{2 * k + 2}}}" for k in range(len(arguments)))
        return _emit(f"call {kind} {function}({listed})", self.dtype, *arguments)

    def __add__(self, other: "Value | float") -> "Value":
        return self._arithmetic("add", operator.add, other)

    def __sub__(self, other: "Value | float") -> "Value":
        return self._arithmetic("sub", operator.sub, other)

    def __mul__(self, other: "Value | float") -> "Value":
        return self._arithmetic("mul", operator.mul, other)

    def __truediv__(self, other: "Value | float") -> "Value":
        return self.binary("fdiv", other)

    def __and__(self, other: "Value | float") -> "Value":
        both = self._arithmetic("and", operator.and_, other)
        self.code.conjunctions[both.names] = self, self.like(other)
        return both

    def __or__(self, other: "Value | float") -> "Value":
        return self._arithmetic("or", operator.or_, other)

    def __xor__(self, other: "Value | float") -> "Value":
        return self._arithmetic("xor", operator.xor, other)

    def __lshift__(self, bits: int) -> "Value":
        return self.binary("shl", bits)

    def __rshift__(self, bits: int) -> "Value":
        return self.binary("ashr" if self.dtype.kind == "i" else "lshr", bits)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: "Value | float") -> "Value":
        return self.like(other) - self

    def __rtruediv__(self, other: "Value | float") -> "Value":
        return self.like(other) / self

    def __neg__(self) -> "Value":
        return _emit("fneg {1} {2}", self.dtype, self) if self.is_float else 0 - self

    def __invert__(self) -> "Value":
        return self ^ -1

    def __abs__(self) -> "Value":
        return self.call("fabs") if self.is_float else where(self < 0, -self, self)

    def __lt__(self, other: "Value | float") -> "Value":
        return self.compare("lt", other)

    def __le__(self, other: "Value | float") -> "Value":
        return self.compare("le", other)

    def __gt__(self, other: "Value | float") -> "Value":
        return self.compare("gt", other)

    def __ge__(self, other: "Value | float") -> "Value":
        return self.compare("ge", other)

    def equals(self, other: "Value | float") -> "Value":
        return self.compare("eq", other)

    def is_nan(self) -> "Value":
        return self.binary("fcmp uno", self, BOOL)


def _emit(template: str, dtype: np.dtype, *operands: Value) -> Value:
    """In the template, {0} is the result's type; {1} and {2} are the first operand's type and name, and so on."""
    code, varying = operands[0].code, any(operand.varying for operand in operands)
    result, kinds = llvm_type(code, dtype, varying), [llvm_type(code, operand.dtype, varying) for operand in operands]
    parts = zip(*(operand.spread() if varying else operand.names for operand in operands), strict=True)
    lines = (template.format(result, *itertools.chain(*zip(kinds, names, strict=True))) for names in parts)
    return Value(code, list(map(code.pure, lines)), dtype, varying)


def constant(code: Code, number: float, dtype: np.dtype | type | str) -> Value:
    """Integers wrap around."""
    dtype = np.dtype(dtype)
    if dtype.kind == "f":
        number = float(dtype.type(number))
        return Value(code, [f"0x{struct.pack('>d', number).hex()}"], dtype, False, number)
    if dtype == BOOL:
        return Value(code, ["true" if number else "false"], dtype, False, bool(number))
    modulus = 1 << 8 * dtype.itemsize
    signed = (int(number) + modulus // 2) % modulus - modulus // 2
    return Value(code, [str(signed)], dtype, False, signed if dtype.kind == "i" else signed % modulus)


def where(condition: Value, if_true: Value | float, if_false: Value | float) -> Value:
    """One of the two choices may be a Python number."""
    model = if_true if isinstance(if_true, Value) else cast(Value, if_false)
    if_true, if_false = model.like(if_true), model.like(if_false)
    if condition.known is not None or if_true is if_false:
        return if_true if condition.known else if_false
    return _emit("select {1} {2}, {3} {4}, {5} {6}", model.dtype, condition, if_true, if_false)


def clip(x: Value, low: float, high: float) -> Value:
    """NaN passes through."""
    return where(x < low, low, where(x > high, high, x))


def convert(x: Value, dtype: np.dtype | type | str) -> Value:
    """As in XLA: a float that no integer of the type can hold saturates, and NaN becomes 0."""
    dtype = np.dtype(dtype)
    scalar_type(dtype)
    if dtype == x.dtype:
        return x
    if dtype == BOOL:
        return x.compare("ne", 0)
    if x.known is not None and not x.is_float:
        return constant(x.code, x.known, dtype)
    signed, narrower = x.dtype.kind == "i", dtype.itemsize < x.dtype.itemsize
    if dtype.kind == "f":
        return x.cast(("fptrunc" if narrower else "fpext") if x.is_float else "sitofp" if signed else "uitofp", dtype)
    if not x.is_float:
        return x.cast("trunc" if narrower else "sext" if signed else "zext", dtype)
    limits = np.iinfo(dtype.name)
    above = x >= float(limits.max + 1)
    inside = where(above | x.is_nan(), 0, where(x < limits.min, limits.min, x))
    return where(above, limits.max, inside.cast("fptosi" if dtype.kind == "i" else "fptoui", dtype))


def lane_bits(condition: Value) -> Value:
    """An integer whose bit k says whether the condition holds in lane k. Loops test these, which costs the least."""
    code, words = condition.code, []
    if not condition.varying:
        return where(condition, constant(code, -1, BITS), 0)
    if (sides := code.conjunctions.get(condition.names)) is not None:
        return lane_bits(sides[0]) & lane_bits(sides[1])  # cheaper than a vector "and" of flags
    for part, name in enumerate(condition.spread()):
        packed = code.pure(f"bitcast <{code.width} x i1> {name} to i{code.width}")
        words.append(Value(code, [code.pure(f"zext i{code.width} {packed} to i64")], BITS, False) << part * code.width)
    return functools.reduce(operator.or_, words)


def lane_mask(bits: Value) -> Value:
    """The inverse of `lane_bits`."""
    code, width = bits.code, bits.code.width
    packed = [code.pure(f"trunc i64 {(bits >> part * width).name} to i{width}") for part in range(code.parts)]
    return Value(code, [code.pure(f"bitcast i{width} {name} to <{width} x i1>") for name in packed], BOOL, True)


def in_any_lane(condition: Value) -> str:
    """An `i1` for a branch: whether the condition holds in a lane that counts."""
    if not condition.varying:
        return condition.name
    return (lane_bits(condition) & condition.code.active).compare("ne", 0).name
