"""With many live streams, each one's state has left the cache before its next message comes.

`prefetch(array, part, parts)` starts loading one of `parts` equal shares of a contiguous array, and
does not wait for it. Asking for a whole array at once would stall.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dereverb.dsp.vector.lanes import CACHE_LINE

_WORD = ir.IntType(32)
_READ_DATA_INTO_L2 = _WORD(0), _WORD(2), _WORD(1)


def _lower(context: Any, code: Any, signature: Any, values: Any) -> None:
    array = context.make_array(signature.args[0])(context, code, values[0])
    part, parts = values[1:]
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _WORD, _WORD, _WORD])
    fetch = cgutils.get_or_insert_function(code.module, kind, "llvm.prefetch.p0")
    share = code.udiv(code.mul(array.nitems, array.itemsize), parts)
    start = code.gep(code.bitcast(array.data, cgutils.voidptr_t), [code.mul(share, part)])
    with cgutils.for_range_slice(code, part.type(0), share, part.type(CACHE_LINE)) as (offset, _):
        code.call(fetch, [code.gep(start, [offset]), *_READ_DATA_INTO_L2])


prefetch: Callable[[Any, int, int], None] = intrinsic(
    lambda context, array, part, parts: (types.none(array, types.intp, types.intp), _lower)
)
