"""Eight complex numbers in vector registers, with the usual operators, for compiled code only.

An array of the dtype `OCTET` holds them in memory. Its elements, octets and plain numbers can be
mixed in sums and products, and an octet can be assigned to an element. An element refers to its
array, so `octet` must copy it if the array will change. LLVM lowers all this to whatever the
processor has, and leaves out the products with the imaginary part of a real number.
"""

import math
import operator
from collections.abc import Callable
from itertools import product
from typing import Any, TypeAlias, cast

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, typeconv
from numpy.typing import NDArray

from gpg.runtime.jit import compiled, compiled_inline

WIDTH = 8
OCTET = np.dtype([("re", "f8", WIDTH), ("im", "f8", WIDTH)])
Octet: TypeAlias = Any
Octets: TypeAlias = NDArray[Any]

_ELEMENT = cast(Any, numba).from_dtype(OCTET)
_INDEX, _VECTOR = ir.IntType(32), ir.VectorType(ir.DoubleType(), WIDTH)
_PAIR, _ZERO = ir.LiteralStructType([_VECTOR] * 2), _VECTOR(None)
_FAST = ("contract", "nsz", "nnan")
_SAFE = cast(Any, typeconv).Conversion.safe
_CACHE_LINE, _BYTES = 64, OCTET.itemsize


class _OctetType(types.Type):
    def can_convert_to(self, context: Any, other: Any) -> Any:
        return _SAFE if other == _ELEMENT else None

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return _SAFE if other == _ELEMENT or isinstance(other, types.Number) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if self.can_convert_from(context, other) else None


_OCTET, _extending = _OctetType("Octet"), cast(Any, extending)
_extending.register_model(_OctetType)(
    lambda manager, kind: _extending.models.PrimitiveModel(manager, kind, _PAIR)
)
_intrinsic = cast(Callable[[Callable[..., Any]], Callable[..., Any]], extending.intrinsic)


def _pair(builder: Any, first: Any, second: Any, kind: Any = _PAIR) -> Any:
    return builder.insert_value(builder.insert_value(kind(None), first, 0), second, 1)


def _parts(builder: Any, pair: Any) -> list[Any]:
    return [builder.extract_value(pair, part) for part in range(2)]


def _shuffled(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, WIDTH)(order))


def _pointers(builder: Any, element: Any, kind: Any, offsets: tuple[Any, Any]) -> list[Any]:
    first = builder.bitcast(element, kind.as_pointer())
    return [builder.gep(first, [offset]) for offset in offsets]


def _loaded(context: Any, builder: Any, source: Any, target: Any, element: Any) -> Any:
    places = _pointers(builder, element, _VECTOR, (_INDEX(0), _INDEX(1)))
    return _pair(builder, *(builder.load(place, align=8) for place in places))


def _stored(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    place = cast(Any, cgutils).alloca_once_value(builder, value)
    return builder.bitcast(place, context.get_value_type(target))


def _repeated(context: Any, builder: Any, source: Any, target: Any, number: Any) -> Any:
    parts = _parts(builder, context.cast(builder, number, source, types.complex128))
    firsts = (builder.insert_element(_ZERO, part, _INDEX(0)) for part in parts)
    return _pair(builder, *(_shuffled(builder, first, first, [0] * WIDTH) for first in firsts))


_extending.lower_cast(_ELEMENT, _OCTET)(_loaded)
_extending.lower_cast(_OCTET, _ELEMENT)(_stored)
_extending.lower_cast(types.Number, _OCTET)(_repeated)


def _sum(builder: Any, a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    return builder.fadd(a, c, flags=_FAST), builder.fadd(b, d, flags=_FAST)


def _difference(builder: Any, a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    return builder.fsub(a, c, flags=_FAST), builder.fsub(b, d, flags=_FAST)


def _product(builder: Any, a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    ac, bd, ad, bc = (builder.fmul(*pair, flags=_FAST) for pair in ((a, c), (b, d), (a, d), (b, c)))
    return builder.fsub(ac, bd, flags=_FAST), builder.fadd(ad, bc, flags=_FAST)


def _define_operator(name: str, formula: Callable[..., tuple[Any, Any]]) -> None:
    def result_type(left: Any, right: Any) -> Any:
        return _OCTET if {left, right} & {_OCTET, _ELEMENT} else None

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (
            _parts(builder, context.cast(builder, value, kind, _OCTET))
            for value, kind in zip(arguments, signature.args, strict=True)
        )
        return _pair(builder, *formula(builder, *left, *right))

    for function in (getattr(operator, name), getattr(operator, f"i{name}")):
        _extending.type_callable(function)(lambda _: result_type)
        for kinds in product((_OCTET, _ELEMENT, types.Number), repeat=2):
            if result_type(*kinds):
                _extending.lower_builtin(function, *kinds)(build)


_define_operator("add", _sum)
_define_operator("sub", _difference)
_define_operator("mul", _product)


def _by_lane(formula: Callable[[Any, Any, Any], tuple[Any, Any]]) -> Callable[[Octet], Octet]:
    """Makes a function of an octet from a formula on its real and imaginary parts."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _pair(builder, *formula(builder, *_parts(builder, arguments[0])))

    return _intrinsic(lambda typing, value: (_OCTET(_OCTET), build))


def _larger(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", x, y, flags=_FAST[1:]), x, y)


def _squares(builder: Any, x: Any, y: Any) -> tuple[Any, Any]:
    return _product(builder, x, y, x, builder.fneg(y))[0], _ZERO


def _sizes(builder: Any, x: Any, y: Any) -> tuple[Any, Any]:
    return builder.fadd(*(_larger(builder, part, builder.fneg(part)) for part in (x, y))), _ZERO


octet = _by_lane(lambda _, x, y: (x, y))
conjugate = _by_lane(lambda builder, x, y: (x, builder.fneg(y)))
real = _by_lane(lambda _, x, y: (x, _ZERO))
imaginary = _by_lane(lambda _, x, y: (y, _ZERO))
# |z|², and |Re z| + |Im z|.
squared, size = _by_lane(_squares), _by_lane(_sizes)


def _reduction(join: Callable[[Any, Any, Any], Any]) -> Callable[[Octet], float]:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = _parts(builder, arguments[0])[0]
        for distance in (4, 2, 1):
            order = [index ^ distance for index in range(WIDTH)]
            values = join(builder, values, _shuffled(builder, values, values, order))
        return builder.extract_element(values, _INDEX(0))

    return _intrinsic(lambda typing, value: (types.float64(_OCTET), build))


# Both are of the real parts.
total, largest = _reduction(lambda builder, x, y: builder.fadd(x, y)), _reduction(_larger)


@_intrinsic
def shifted(typing: Any, low: Any, high: Any, count: Any) -> Any:
    """Returns lanes `count` to `count` + 7 of `low` followed by `high`. The count is a constant."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    order = [count.literal_value + index for index in range(WIDTH)]

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = zip(_parts(builder, arguments[0]), _parts(builder, arguments[1]), strict=True)
        return _pair(builder, *(_shuffled(builder, x, y, order) for x, y in parts))

    return _OCTET(_OCTET, _OCTET, count), build


def _lane_pointers(builder: Any, element: Any, index: Any) -> list[Any]:
    offsets = index, builder.add(index, index.type(WIDTH))
    return _pointers(builder, element, _VECTOR.element, offsets)


@_intrinsic
def lane(typing: Any, element: Any, index: Any) -> Any:
    """One number of an array's element."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, y = map(builder.load, _lane_pointers(builder, *arguments))
        return _pair(builder, x, y, context.get_value_type(types.complex128))

    return types.complex128(_ELEMENT, types.intp), build


@_intrinsic
def set_lane(typing: Any, element: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        places = _lane_pointers(builder, *arguments[:2])
        for part, place in zip(_parts(builder, arguments[2]), places, strict=True):
            builder.store(part, place)

    return types.void(_ELEMENT, types.intp, types.complex128), build


@_intrinsic
def reals(typing: Any, values: Any, start: Any) -> Any:
    """Eight neighbours in a contiguous array of doubles, from this flat index."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        place = builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())
        return _pair(builder, builder.load(place, align=8), _ZERO)

    return _OCTET(values, types.intp), build


@compiled
def empty_octets(count: int) -> Octets:
    """An array that begins on a cache line, which doubles the rate at which it can be read."""
    raw = np.empty(count * _BYTES + _CACHE_LINE, np.uint8)
    first = -np.int64(raw.ctypes.data) % _CACHE_LINE
    return raw[first : first + count * _BYTES].view(OCTET)


@compiled_inline
def exponential(exponent: Octet) -> Octet:
    """Computes exp by Taylor's series for a fraction of the exponent, and repeated squaring."""
    most = largest(size(exponent))
    halvings = math.frexp(most)[1] + 2 if most > 0.25 else 0
    small, result = exponent * (1 / (1 << min(halvings, 62))), octet(1.0)
    for order in range(7 if most < 0.03 else 12, 0, -1):
        result = 1 + result * (small * (1 / order))
    for _ in range(halvings):
        result = result * result
    return result
