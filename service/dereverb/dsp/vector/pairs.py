"""Lanes of integers, in which a processor multiplies twice as many numbers at once as in floats.

Each lane is 32 bits: either a pair of 16-bit integers, or a sum of the products of such pairs.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from dereverb.dsp.vector.lanes import REAL_LANES, WIDTH, Real
from dereverb.dsp.vector.tiles import on_stack

LARGEST = 2**15 - 1  # In a pair.

Pairs: TypeAlias = Any
Sums: TypeAlias = Any

_FLOATS, _WORDS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)
_BYTES, _SHORTS, _PRODUCTS = (ir.VectorType(ir.IntType(bits), 2 * WIDTH) for bits in (8, 16, 32))
_ROUNDER = 1.5 * 2**23  # Added to a float, it leaves the nearest integer in the lowest bits.


class _IntegerLanes(types.Type):  # type: ignore[misc]
    pass


_PAIRS, _SUMS = _IntegerLanes("pairs"), _IntegerLanes("sums")
register_model(_IntegerLanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _WORDS))


def scratch_pairs(size: int) -> Callable[[], Any]:
    return on_stack(_PAIRS, _WORDS.count * 4, (size,))


def _lower_pair(context: Any, code: Any, signature: Any, values: Any) -> Any:
    first, second = (code.bitcast(code.fadd(x, _FLOATS(_ROUNDER)), _WORDS) for x in values)
    return code.or_(code.and_(first, _WORDS(0xFFFF)), code.shl(second, _WORDS(16)))


def _data(context: Any, code: Any, signature: Any, values: Any, item: Any) -> Any:
    data = context.make_array(signature.args[0])(context, code, values[0]).data
    return code.load(code.gep(code.bitcast(data, item.as_pointer()), [values[1]]), align=1)


def _lower_repeat(context: Any, code: Any, signature: Any, values: Any) -> Any:
    word = _data(context, code, signature, values, _WORDS.element)
    first = code.insert_element(_WORDS(None), word, _WORDS.element(0))
    return code.shuffle_vector(first, first, _WORDS(0))


def _lower_widen(context: Any, code: Any, signature: Any, values: Any) -> Any:
    return code.bitcast(code.sext(_data(context, code, signature, values, _BYTES), _SHORTS), _WORDS)


def _lower_add_products(context: Any, code: Any, signature: Any, values: Any) -> Any:
    """In this form, LLVM knows it for `pmaddwd` and its kin."""
    both = code.mul(*(code.sext(code.bitcast(each, _SHORTS), _PRODUCTS) for each in values[1:]))
    firsts, seconds = (
        code.shuffle_vector(both, both, _WORDS(list(range(part, 2 * WIDTH, 2)))) for part in (0, 1)
    )
    return code.add(values[0], code.add(firsts, seconds))


# `pair(first, second)`: each rounded to an integer, which may not be beyond ±LARGEST.
pair: Callable[[Real, Real], Pairs] = intrinsic(
    lambda context, first, second: (_PAIRS(REAL_LANES, REAL_LANES), _lower_pair)
)

# `repeat(shorts, n)`: the nth pair in a contiguous array, in every lane.
repeat: Callable[[Any, int], Pairs] = intrinsic(
    lambda context, array, index: (_PAIRS(array, types.intp), _lower_repeat)
)

# `widen(bytes, n)`: the nth run of 16 pairs of signed bytes in a contiguous array.
widen: Callable[[Any, int], Pairs] = intrinsic(
    lambda context, array, index: (_PAIRS(array, types.intp), _lower_widen)
)

no_sums: Callable[[], Sums] = intrinsic(lambda context: (_SUMS(), lambda *_: _WORDS(0)))

# `add_products(sums, a, b)`: plus the product of the firsts, and that of the seconds.
add_products: Callable[[Sums, Pairs, Pairs], Sums] = intrinsic(
    lambda context, sums, a, b: (_SUMS(_SUMS, _PAIRS, _PAIRS), _lower_add_products)
)

to_real: Callable[[Sums], Real] = intrinsic(
    lambda context, sums: (REAL_LANES(_SUMS), lambda _, code, __, x: code.sitofp(x[0], _FLOATS))
)
