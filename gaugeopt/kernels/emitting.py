"""Writing LLVM instructions with Python's own operators and loops.

A kernel's Python function runs once, at compile time. Its numbers are `Value` objects, whose
arithmetic emits instructions, and its loops are generators that emit a loop around their body.
So a plain ``if`` or ``for`` is decided then, and `when` and `span` at run time.

Integers have 64 bits. A result has the wider precision of its operands, and is a vector if either
is. A Python number takes the type of the other operand.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from llvmlite import ir

INTEGER, SINGLE, DOUBLE = ir.IntType(64), ir.FloatType(), ir.DoubleType()
_SHORT = ir.IntType(32)
_FAST = ("reassoc", "contract", "arcp", "nsz")
"""Everything but the assumption of finite numbers, since bounds may be infinite."""
_VECTOR_BYTES = 64
"""One AVX-512 register. LLVM splits it for other processors."""

builder: ContextVar[Any] = ContextVar("builder")
report: ContextVar[Any] = ContextVar("report")
"""A pointer to two words, for a one and the index that is refused. If None, none is checked."""
Number: TypeAlias = "Value | float"


def _element(kind: Any) -> Any:
    return kind.element if isinstance(kind, ir.VectorType) else kind


def _suffix(kind: Any) -> str:
    is_vector = isinstance(kind, ir.VectorType)
    return (
        f"v{kind.count}" * is_vector + _element(kind).intrinsic_name
        if is_vector
        else kind.intrinsic_name
    )


def _call(name: str, result: Any, args: list[Any], flags: Sequence[str] = ()) -> Any:
    code = builder.get()
    function = code.module.globals.get(name) or ir.Function(
        code.module, ir.FunctionType(result, [arg.type for arg in args]), name
    )
    return code.call(function, args, fastmath=flags)


def _converted(number: Number, element: Any, lanes: int = 0) -> Any:
    """Return an instruction's operand of this element type, as a vector if there are lanes."""
    code = builder.get()
    own = number.ir if isinstance(number, Value) else element(number)
    count, source = getattr(own.type, "count", 0), _element(own.type)
    if source != element:
        if isinstance(element, ir.IntType):
            change = code.trunc
        else:
            change = {INTEGER: code.sitofp, SINGLE: code.fpext, DOUBLE: code.fptrunc}[source]
        own = change(own, ir.VectorType(element, count) if count else element)
    if count or not lanes:
        return own
    empty = ir.VectorType(element, lanes)(None)
    first = code.insert_element(empty, own, _SHORT(0))
    return code.shuffle_vector(first, empty, ir.VectorType(_SHORT, lanes)(None))


def _alike(*numbers: Number) -> list[Any]:
    kinds = [number.ir.type for number in numbers if isinstance(number, Value)]
    elements = list(map(_element, kinds))
    widest = next((kind for kind in (DOUBLE, SINGLE) if kind in elements), elements[0])
    lanes = max(getattr(kind, "count", 0) for kind in kinds)
    return [_converted(number, widest, lanes) for number in numbers]


def _arithmetic(on_integers: str, on_floats: str, is_swapped: bool = False) -> Any:
    def operator(self: Value, other: Number) -> Value:
        a, b = _alike(other, self) if is_swapped else _alike(self, other)
        if isinstance(_element(a.type), ir.IntType):
            return Value(getattr(builder.get(), on_integers)(a, b))
        return Value(getattr(builder.get(), on_floats)(a, b, flags=_FAST))

    return operator


def _comparison(sign: str) -> Callable[[Value, Number], Value]:
    def operator(self: Value, other: Number) -> Value:
        code, (a, b) = builder.get(), _alike(self, other)
        return Value(
            (code.icmp_signed if _element(a.type) == INTEGER else code.fcmp_ordered)(sign, a, b)
        )

    return operator


class Value:
    """A number, a truth value or a vector of either, that is known at run time."""

    def __init__(self, instruction: Any) -> None:
        self._instruction = instruction

    @property
    def ir(self) -> Any:
        return self._instruction

    __add__ = __radd__ = _arithmetic("add", "fadd")
    __mul__ = __rmul__ = _arithmetic("mul", "fmul")
    __sub__, __rsub__ = _arithmetic("sub", "fsub"), _arithmetic("sub", "fsub", True)
    __truediv__, __rtruediv__ = _arithmetic("", "fdiv"), _arithmetic("", "fdiv", True)
    __and__, __rshift__ = _arithmetic("and_", ""), _arithmetic("lshr", "")
    __lt__, __gt__, __le__, __ge__ = map(_comparison, ("<", ">", "<=", ">="))

    def __bool__(self) -> bool:
        raise TypeError("A value is not known at compile time. Use when() or where().")

    def __neg__(self) -> Value:
        return 0 - self

    def __invert__(self) -> Value:
        return Value(builder.get().not_(self.ir))

    def __abs__(self) -> Value:
        return self._intrinsic("fabs")

    def __getitem__(self, lane: int) -> Value:
        return Value(builder.get().extract_element(self.ir, _SHORT(lane)))

    def _intrinsic(self, name: str) -> Value:
        own = self.ir
        return Value(_call(f"llvm.{name}.{_suffix(own.type)}", own.type, [own]))

    def sqrt(self) -> Value:
        return self._intrinsic("sqrt")

    def to(self, element: Any) -> Value:
        return Value(_converted(self, element))

    def sum(self) -> Value:
        """Add up a vector's lanes."""
        own = self.ir
        name, element = f"llvm.vector.reduce.fadd.{_suffix(own.type)}", own.type.element
        return Value(_call(name, element, [element(-0.0), own], _FAST))


class Variable(Value):
    """A value that a loop or a branch may change, by `set` or ``+=``."""

    def __init__(self, start: Number = 0, element: Any = DOUBLE, lanes: int = 0) -> None:
        self._kind, code = (element, lanes), builder.get()
        with code.goto_entry_block():
            self._slot = code.alloca(ir.VectorType(element, lanes) if lanes else element)
        self.set(start)

    @property
    def ir(self) -> Any:
        return builder.get().load(self._slot)

    def set(self, number: Number) -> None:
        builder.get().store(_converted(number, *self._kind), self._slot)

    def __iadd__(self, number: Number) -> Variable:  # type: ignore[misc]
        self.set(self + number)
        return self


def where(condition: Value, chosen: Number, other: Number) -> Value:
    test, (a, b) = condition.ir, _alike(chosen, other)
    lanes = getattr(test.type, "count", 0)
    a, b = (_converted(Value(own), _element(own.type), lanes) for own in (a, b))
    return Value(builder.get().select(test, a, b))


def least(a: Value, b: Number) -> Value:
    """Return the smaller. A first argument that is NaN stays so, here and in `most`."""
    return where(a > b, b, a)


def most(a: Value, b: Number) -> Value:
    return where(a < b, b, a)


def sums(vectors: Sequence[Value]) -> Value:
    """Return a vector of each one's sum, for far less than a `sum` each. The count is 2^k."""
    code, parts = builder.get(), [vector.ir for vector in vectors]

    def folded(a: Any, b: Any, count: int, run: int) -> Any:
        lanes = [k for k in range(count) if k % run < run // 2]
        masks = (ir.VectorType(_SHORT, len(lanes))([k + up for k in lanes]) for up in (0, run // 2))
        return code.fadd(*(code.shuffle_vector(a, b, mask) for mask in masks), flags=_FAST)

    run = parts[0].type.count
    while run > 1:
        count = parts[0].type.count * min(len(parts), 2)
        parts = [
            folded(a, b, count, run) for a, b in zip(parts[::2], parts[1::2] or parts, strict=True)
        ]
        run //= 2
    return Value(parts[0])


def when(condition: Value) -> Any:
    """Return a context whose body runs only if the condition holds."""
    return builder.get().if_then(condition.ir)


def while_(condition: Callable[[], Value]) -> Iterator[None]:
    """Emit a loop around the caller's body."""
    code = builder.get()
    test, body, done = (code.append_basic_block() for _ in range(3))
    code.branch(test)
    code.position_at_end(test)
    code.cbranch(condition().ir, body, done)
    code.position_at_end(body)
    yield
    code.branch(test)
    code.position_at_end(done)


def span(first: Number, last: Number, step: int = 1) -> Iterator[Value]:
    """Emit a loop over ``range(first, last, step)`` around the caller's body."""
    index, end = Variable(first, INTEGER), Value(_converted(last, INTEGER))
    for _ in while_(lambda: index < end):
        yield Value(index.ir)
        index.set(index + step)


@dataclass(frozen=True, eq=False)
class Lanes:
    """So many successive positions from ``start``, or those of them that a ``mask`` marks."""

    start: Value
    count: int
    mask: Value | None = None

    @staticmethod
    def before(start: Value, stop: Number, count: int) -> Lanes:
        steps = Value(ir.VectorType(_SHORT, count)(list(range(count))))
        room = _converted(least(stop - start, count), _SHORT, count)
        return Lanes(start, count, Value(builder.get().icmp_signed("<", steps.ir, room)))

    def only(self, vector: Value) -> Value:
        """Return a vector with zeros in the lanes that are masked off."""
        return vector if self.mask is None else where(self.mask, vector, 0)


def chunks(first: Number, last: Value, count: int) -> Iterator[Lanes]:
    """Emit the caller's body for whole vectors in a loop, and again for the last, masked one."""
    tail = (most(last - first - 1, 0) & -count) + first
    for start in span(first, tail, count):
        yield Lanes(start, count)
    yield Lanes.before(tail, last, count)


@dataclass(frozen=True, eq=False)
class _Bounds:
    """The indices from ``low`` to before ``high``, which are all that an array may be asked for."""

    low: Value
    high: Value

    def after(self, count: Number) -> _Bounds:
        return _Bounds(self.low - count, self.high - count)

    def within(self, length: Value) -> _Bounds:
        return _Bounds(most(self.low, 0), least(self.high, length))

    def check(self, index: Lanes | Number) -> None:
        """Emit a report and a return from the kernel, for when a position in use is outside."""
        code = builder.get()
        lanes = index if isinstance(index, Lanes) else Lanes(Value(_converted(index, INTEGER)), 1)
        start = Value(_converted(lanes.start, INTEGER))
        if lanes.mask is None:
            has_room = (start < self.high) & (self.high - start >= lanes.count)
            is_outside = ~((start >= self.low) & has_room)
        else:
            each = start + Value(ir.VectorType(INTEGER, lanes.count)(list(range(lanes.count))))
            outside, bits = ~((each >= self.low) & (each < self.high)), ir.IntType(lanes.count)
            in_use = code.bitcast((outside & lanes.mask).ir, bits)
            is_outside = Value(code.icmp_unsigned("!=", in_use, bits(0)))
        with when(is_outside):
            words = Memory(report.get(), INTEGER, (), None)
            words[0], words[1] = 1, start
            code.ret(DOUBLE(0))


@dataclass(frozen=True, eq=False)
class Memory:
    """A contiguous array. An index gives a number or a vector, and is checked by any ``bounds``."""

    pointer: Any
    element: Any
    shape: tuple[Value, ...]
    bounds: _Bounds | None

    @staticmethod
    def at(address: Value, element: Any, *lengths: Number) -> Memory:
        pointer = builder.get().inttoptr(address.ir, element.as_pointer())
        zero, one, *shape = (Value(_converted(own, INTEGER)) for own in (0, 1, *lengths))
        bounds = None if report.get() is None else _Bounds(zero, math.prod(shape, start=one))
        return Memory(pointer, element, tuple(shape), bounds)

    @property
    def _bytes(self) -> int:
        return 4 if self.element in (SINGLE, _SHORT) else 8

    @property
    def lanes(self) -> int:
        """How many of its numbers fill a vector."""
        return _VECTOR_BYTES // self._bytes

    def zeros(self, lanes: int = 0) -> Variable:
        """Return a vector to add its products to."""
        return Variable(0, self.element, lanes or self.lanes)

    def _address(self, index: Number) -> Any:
        steps = [_converted(index, INTEGER)]
        return builder.get().gep(self.pointer, steps, inbounds=self.bounds is None)

    def _accessed(self, index: Lanes | Number) -> Any:
        """Return the address for a load or a store, which must all get theirs here."""
        if self.bounds:
            self.bounds.check(index)
        return self._address(index.start if isinstance(index, Lanes) else index)

    def _vector_at(self, lanes: Lanes) -> tuple[Any, Any]:
        kind = ir.VectorType(self.element, lanes.count)
        return builder.get().bitcast(self._accessed(lanes), kind.as_pointer()), kind

    def after(self, count: Number) -> Memory:
        """Return the array from so many numbers on."""
        bounds = self.bounds and self.bounds.after(count)
        return Memory(self._address(count), self.element, self.shape[-1:], bounds)

    def row(self, index: Number) -> Memory:
        rest = self.after(self.shape[1] * index)
        return replace(rest, bounds=rest.bounds and rest.bounds.within(self.shape[1]))

    def __getitem__(self, index: Lanes | Number) -> Value:
        code = builder.get()
        if not isinstance(index, Lanes):
            found = code.load(self._accessed(index))
            return Value(code.zext(found, INTEGER) if self.element == _SHORT else found)
        address, kind = self._vector_at(index)
        if index.mask is None:
            return Value(code.load(address, align=self._bytes))
        operands = [address, _SHORT(self._bytes), index.mask.ir, kind(None)]
        return Value(_call(f"llvm.masked.load.{_suffix(kind)}.p0", kind, operands))

    def __setitem__(self, index: Lanes | Number, number: Number) -> None:
        code = builder.get()
        if not isinstance(index, Lanes):
            code.store(_converted(number, self.element), self._accessed(index))
            return
        (address, kind), vector = (
            self._vector_at(index),
            _converted(number, self.element, index.count),
        )
        if index.mask is None:
            code.store(vector, address, align=self._bytes)
            return
        operands = [vector, address, _SHORT(self._bytes), index.mask.ir]
        _call(f"llvm.masked.store.{_suffix(kind)}.p0", ir.VoidType(), operands)

    def clear(self, first: Number, last: Value) -> None:
        """Write zeros to a range of rows."""
        for k in chunks(self.shape[1] * first, self.shape[1] * last, self.lanes):
            self[k] = 0

    def prefetch(self, index: Lanes | Number = 0) -> None:
        """Start to bring a number's cache line close. Any index will do, since nothing is read."""
        start = index.start if isinstance(index, Lanes) else index
        address = builder.get().bitcast(self._address(start), ir.IntType(8).as_pointer())
        to_read, keep_close, data = _SHORT(0), _SHORT(3), _SHORT(1)
        _call("llvm.prefetch.p0", ir.VoidType(), [address, to_read, keep_close, data])


def at(parameter: Memory | Value, index: Lanes | Number) -> Value:
    """Read a parameter that has one number for each position, or one for all."""
    return parameter[index] if isinstance(parameter, Memory) else parameter
