"""SciPy's BLAS and LAPACK, as functions that a loop compiled by Numba can call.

Each takes Fortran's arguments. A number or a letter is passed as it is, and an array stands for
the address of its first entry. The first array's type picks single or double precision.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

LOWER, LEFT, RIGHT, PLAIN, TRANSPOSED = map(ord, "LLRNT")


def _routine(library: str, name: str) -> Any:
    # Compiled code finds a routine by name and not by address, so that Numba can cache it.
    for precision in "sd":
        address = get_cython_function_address(f"scipy.linalg.cython_{library}", precision + name)
        binding.add_symbol(f"lgcpzoo_{precision}{name}", address)

    def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        kinds, pointers = signature.args[0], []
        for kind, value in zip(kinds, cgutils.unpack_tuple(builder, packed[0]), strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            else:  # little-endian, an integer of 64 bits also serves as a shorter one or a letter
                pointer = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        floats = next(kind.dtype for kind in kinds if isinstance(kind, types.Array))
        symbol = f"lgcpzoo_{'s' if floats == types.float32 else 'd'}{name}"
        form = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, form, symbol), pointers)
        return context.get_dummy_value()

    @intrinsic
    def call(_: Any, *arguments: Any) -> Any:
        return types.void(types.StarArgTuple.from_types(arguments)), generate

    return call


gemm, gemv, symm = (_routine("blas", name) for name in ("gemm", "gemv", "symm"))
syrk, trmm = (_routine("blas", name) for name in ("syrk", "trmm"))
potrf, trtri = (_routine("lapack", name) for name in ("potrf", "trtri"))
