"""SciPy's BLAS and LAPACK inside a kernel: in place, on parts of arrays, and without the GIL."""

from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

_ROUTINES = {"blas": "dgemm dsymv dtrsm dtrsv", "lapack": "dpotrf dpotri dsterf"}

# Cached code finds a routine by this name, wherever the library is loaded.
for _library, _names in _ROUTINES.items():
    for _name in _names.split():
        _address = get_cython_function_address(f"scipy.linalg.cython_{_library}", _name)
        llvmlite.binding.add_symbol(f"gaugeopt_{_name}", _address)


def _fortran(typing: Any, name: Any, letters: Any, arguments: Any) -> Any:
    """Call a routine with its options and then its other arguments. Return its last integer."""
    if not all(isinstance(own, types.StringLiteral) for own in (name, letters)):
        return None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def stored(value: Any) -> Any:
            return cgutils.alloca_once_value(builder, value)

        slots = [stored(ir.IntType(8)(ord(letter))) for letter in letters.literal_value]
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[2]), strict=True):
            if isinstance(kind, types.Array):
                slots.append(context.make_array(kind)(context, builder, value).data)
            elif isinstance(kind, types.Integer):
                slots.append(last := stored(context.cast(builder, value, kind, types.int32)))
            else:
                slots.append(stored(value))
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(slots))
        symbol = f"gaugeopt_{name.literal_value}"
        routine = cgutils.get_or_insert_function(builder.module, shape, symbol)
        builder.call(routine, [builder.bitcast(slot, cgutils.voidptr_t) for slot in slots])
        return builder.load(last)

    return types.int32(name, letters, arguments), emit


fortran: Any = intrinsic(prefer_literal=True)(_fortran)
