"""Vector instructions for the rows of thin factors.

A factor's row is a few to a few hundred numbers. The compiler's own vectoriser guards such short
loops with alias checks and scalar tails, which cost more than the arithmetic. These intrinsics
emit whole vectors and one masked vector for the tail. Their matrices are C-contiguous, of one
width, and at least one column wide.

Numba's cache does not notice a change to this file: touch loops.py after making one.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_LANES = 8
_MAX_VECTORS = 12
MAX_FUSED_WIDTH = _LANES * _MAX_VECTORS
"""The widest row that `fused_row` takes. Wider ones would not stay in registers."""
_LOOKAHEAD = 12
"""How many entries ahead a row is prefetched: about the latency of the last-level cache."""
_DOUBLE, _INDEX, _INT = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_DOUBLES = ir.VectorType(_DOUBLE, _LANES)
_FLAGS = ("reassoc", "contract", "nsz")


class _Emitter:
    """Emits code for one call of an intrinsic, whose first argument is a matrix."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        def unpacked(kind: Any, arg: Any) -> Any:
            if isinstance(kind, types.Array):
                return context.make_array(kind)(context, builder, arg)
            if isinstance(kind, types.BaseTuple):
                return list(map(unpacked, kind, cgutils.unpack_tuple(builder, arg)))
            return context.cast(
                builder, arg, kind, types.int64 if kind in types.integer_domain else kind
            )

        self.builder, self.args = builder, list(map(unpacked, signature.args, args))
        self.width = builder.extract_value(self.args[0].shape, 1)
        self.tail = builder.and_(builder.sub(self.width, _INDEX(1)), _INDEX(-_LANES))
        lanes = ir.VectorType(_INDEX, _LANES)(list(range(_LANES)))
        self._mask = builder.icmp_signed("<", lanes, self.splat(builder.sub(self.width, self.tail)))

    def chunks(self, body: Callable[[Any], None]) -> None:
        """Emit ``body(column)`` in a loop over a row's whole vectors, and again for its tail."""
        with cgutils.for_range_slice(self.builder, _INDEX(0), self.tail, _INDEX(_LANES)) as (
            column,
            _,
        ):
            body(column)
        body(self.tail)

    def _address(self, matrix: Any, row: Any, column: Any) -> Any:
        start = self.builder.gep(matrix.data, [self.builder.mul(row, self.width)])
        return self.builder.bitcast(self.builder.gep(start, [column]), _DOUBLES.as_pointer())

    def load(self, matrix: Any, row: Any, column: Any) -> Any:
        address = self._address(matrix, row, column)
        if column is not self.tail:
            return self.builder.load(address, align=8)
        operands = [address, _INT(8), self._mask, _DOUBLES(None)]
        return self._call(f"llvm.masked.load.v{_LANES}f64.p0", _DOUBLES, operands)

    def store(self, matrix: Any, row: Any, column: Any, value: Any) -> None:
        address = self._address(matrix, row, column)
        if column is not self.tail:
            self.builder.store(value, address, align=8)
        else:
            operands = [value, address, _INT(8), self._mask]
            self._call(f"llvm.masked.store.v{_LANES}f64.p0", ir.VoidType(), operands)

    def prefetch(self, matrix: Any, row: Any, column: Any) -> None:
        to_read, keep_close, data = _INT(0), _INT(3), _INT(1)
        operands = [self._address(matrix, row, column), to_read, keep_close, data]
        self._call("llvm.prefetch.p0", ir.VoidType(), operands)

    def item(self, vector: Any, index: Any) -> Any:
        value = self.builder.load(self.builder.gep(vector.data, [index]))
        return self.builder.zext(value, _INDEX) if value.type == _INT else value

    def parameter(self, vector: Any, index: Any) -> Any:
        """Read a per-entry parameter, of which one value may stand for all."""
        is_shared = self.builder.icmp_signed("==", vector.nitems, _INDEX(1))
        return self.item(vector, self.builder.select(is_shared, _INDEX(0), index))

    def splat(self, value: Any) -> Any:
        empty = ir.VectorType(value.type, _LANES)(None)
        first = self.builder.insert_element(empty, value, _INT(0))
        return self.builder.shuffle_vector(first, empty, ir.VectorType(_INT, _LANES)(None))

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        return self.builder.fadd(self.builder.fmul(a, b, flags=_FLAGS), c, flags=_FLAGS)

    def accumulate(self, total: Any, a: Any, b: Any) -> None:
        self.builder.store(self.multiply_add(a, b, self.builder.load(total)), total)

    def sum_of_lanes(self, vector: Any) -> Any:
        return self._call(
            f"llvm.vector.reduce.fadd.v{_LANES}f64", _DOUBLE, [_DOUBLE(-0.0), vector], _FLAGS
        )

    def _call(self, name: str, result: Any, args: list[Any], flags: Any = ()) -> Any:
        kind = ir.FunctionType(result, [arg.type for arg in args])
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, args, fastmath=flags)


@intrinsic
def row_dot(typing_context: Any, A: Any, i: Any, B: Any, j: Any) -> Any:
    """Return ``A[i] @ B[j]``."""

    def emit(*call: Any) -> Any:
        code = _Emitter(*call)
        A, i, B, j = code.args
        total = cgutils.alloca_once_value(code.builder, _DOUBLES(None))
        code.chunks(lambda k: code.accumulate(total, code.load(A, i, k), code.load(B, j, k)))
        return code.sum_of_lanes(code.builder.load(total))

    return types.float64(A, i, B, j), emit


@intrinsic
def row_add(typing_context: Any, A: Any, i: Any, scale: Any, B: Any, j: Any) -> Any:
    """Do ``A[i] += scale * B[j]``."""

    def emit(*call: Any) -> None:
        code = _Emitter(*call)
        A, i, scale, B, j = code.args
        factor = code.splat(scale)
        code.chunks(
            lambda k: code.store(
                A, i, k, code.multiply_add(factor, code.load(B, j, k), code.load(A, i, k))
            )
        )

    return types.void(A, i, types.float64, B, j), emit


@intrinsic
def row_combine(typing_context: Any, A: Any, i: Any, scales: Any, B: Any, rows: Any) -> Any:
    """Do ``A[i] += scales @ B[rows]``, keeping the sum in registers."""

    def emit(*call: Any) -> None:
        code = _Emitter(*call)
        (A, i, scales, B, rows), builder = code.args, code.builder
        total = cgutils.alloca_once(builder, _DOUBLES)

        def step(column: Any) -> None:
            builder.store(code.load(A, i, column), total)
            with cgutils.for_range(builder, rows.nitems) as loop:
                row = code.load(B, code.item(rows, loop.index), column)
                code.accumulate(total, code.splat(code.item(scales, loop.index)), row)
            code.store(A, i, column, builder.load(total))

        code.chunks(step)

    return types.void(A, i, scales, B, rows), emit


@intrinsic
def fused_row(
    typing_context: Any, U: Any, i: Any, V: Any, gradients: Any, cols: Any, span: Any, loss: Any
) -> Any:
    """Return a piecewise loss of row i's entries in ``span``, and add its two ``gradients``.

    ``loss`` holds the weights, offset, curvature, lower and upper bounds. There is a copy of the
    loop for each number of vectors in a row, so that the rows stay in registers.
    """

    def emit(*call: Any) -> Any:
        code = _Emitter(*call)
        builder = code.builder
        total, done = cgutils.alloca_once_value(builder, _DOUBLE(0.0)), builder.append_basic_block()
        switch = builder.switch(code.tail, done)
        for whole in range(0, MAX_FUSED_WIDTH, _LANES):
            switch.add_case(_INDEX(whole), case := builder.append_basic_block())
            builder.position_at_end(case)
            _emit_fused_loop(code, [*map(_INDEX, range(0, whole, _LANES)), code.tail], total)
            builder.branch(done)
        builder.position_at_end(done)
        return builder.load(total)

    return types.float64(U, i, V, gradients, cols, span, loss), emit


def _emit_fused_loop(code: _Emitter, columns: list[Any], total: Any) -> None:
    (U, i, V, (gradient_U, gradient_V), cols, (start, stop), loss), builder = (
        code.args,
        code.builder,
    )
    u = [code.load(U, i, k) for k in columns]
    sums = [cgutils.alloca_once_value(builder, code.load(gradient_U, i, k)) for k in columns]
    last = builder.sub(cols.nitems, _INDEX(1))
    with cgutils.for_range_slice(builder, start, stop, _INDEX(1)) as (e, _):
        j, ahead = code.item(cols, e), builder.add(e, _INDEX(_LOOKAHEAD))
        coming = code.item(cols, builder.select(builder.icmp_signed("<", ahead, last), ahead, last))
        for k in columns:
            code.prefetch(V, coming, k)
            code.prefetch(gradient_V, coming, k)
        v, products = [code.load(V, j, k) for k in columns], _DOUBLES(None)
        for a, b in zip(u, v, strict=True):
            products = code.multiply_add(a, b, products)
        weight, offset, curvature, lower, upper = (code.parameter(vector, e) for vector in loss)
        r = code.multiply_add(weight, code.sum_of_lanes(products), offset)
        y = builder.fmul(curvature, r)
        y = builder.select(builder.fcmp_ordered("<", y, lower), lower, y)
        y = builder.select(builder.fcmp_ordered(">", y, upper), upper, y)
        code.accumulate(total, y, code.multiply_add(y, builder.fdiv(_DOUBLE(-0.5), curvature), r))
        slope = code.splat(builder.fmul(weight, y))
        for k, a, b, own in zip(columns, u, v, sums, strict=True):
            code.accumulate(own, slope, b)
            code.store(gradient_V, j, k, code.multiply_add(slope, a, code.load(gradient_V, j, k)))
    for k, own in zip(columns, sums, strict=True):
        code.store(gradient_U, i, k, builder.load(own))
