"""Four complex numbers held in vector registers, for compiled code only.

The blocks are too small for BLAS, whose call costs more than their product, and their rows too
short for a compiler to vectorise. LLVM lowers these operations to whatever the processor has.
Arrays are flat and real, with each imaginary part `gap` places after its real part. No index is
checked.

Double lanes are a vector of real parts and one of imaginary parts. In single precision one vector
holds both, and lanes are two such, u + iv. A product then needs no shuffle until it is stored.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, cast

from llvmlite import ir
from numba import extending, types

WIDTH = 4
_INDEX = ir.IntType(32)
_FUSED = ("contract", "nsz")


class _LanesType(types.Type):
    def __init__(self, real: Any, whole: Any, number: Any, count: int) -> None:
        super().__init__(f"Lanes({real})")
        self.real, self.complex, self.vector = real, whole, ir.VectorType(number, count)
        self.pair = ir.LiteralStructType([self.vector] * 2)


_DOUBLE = _LanesType(types.float64, types.complex128, ir.DoubleType(), WIDTH)
_SINGLE = _LanesType(types.float32, types.complex64, ir.FloatType(), 2 * WIDTH)
cast(Any, extending.register_model)(_LanesType)(
    lambda manager, kind: cast(Any, extending.models).PrimitiveModel(manager, kind, kind.pair)
)
_intrinsic = cast(Callable[[Callable[..., Any]], Callable[..., Any]], extending.intrinsic)
_REAL, _IMAGINARY = [*range(WIDTH)], [*range(WIDTH, 2 * WIDTH)]


def _lanes_of(values: Any) -> _LanesType:
    return _SINGLE if values.dtype == types.float32 else _DOUBLE


def _pair(builder: Any, first: Any, second: Any, kind: Any = _DOUBLE.pair) -> Any:
    return builder.insert_value(builder.insert_value(kind(None), first, 0), second, 1)


def _parts(builder: Any, pair: Any) -> list[Any]:
    return [builder.extract_value(pair, part) for part in range(2)]


def _shuffled(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(order))(order))


def _repeated(builder: Any, number: Any, vector: Any) -> Any:
    first = builder.insert_element(vector(None), number, _INDEX(0))
    return _shuffled(builder, first, first, [0] * vector.count)


def _merged(builder: Any, singles: Any) -> Any:
    u, v = _parts(builder, singles)
    turned = _shuffled(builder, v, builder.fneg(v), [2 * WIDTH + i for i in _IMAGINARY] + _REAL)
    return builder.fadd(u, turned, flags=_FUSED)


def _places(context: Any, builder: Any, signature: Any, arguments: Any, count: int) -> list[Any]:
    """Pointers to the real and imaginary parts, for the arguments (values, start, gap, ...)."""
    (values, start, gap), number = arguments[:3], _lanes_of(signature.args[0]).vector.element
    real = builder.gep(
        context.make_array(signature.args[0])(context, builder, values).data, [start]
    )
    kind = ir.VectorType(number, count) if count > 1 else number
    return [builder.bitcast(place, kind.as_pointer()) for place in (real, builder.gep(real, [gap]))]


@_intrinsic
def zeros(typing: Any, values: Any) -> Any:
    """Returns lanes of zeros in the precision of this array."""
    lanes = _lanes_of(values)
    return lanes(values), lambda *_: lanes.pair(None)


@_intrinsic
def element(typing: Any, values: Any, start: Any, gap: Any) -> Any:
    """One complex number."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, imaginary = map(builder.load, _places(context, builder, signature, arguments, 1))
        return _pair(builder, real, imaginary, context.get_value_type(signature.return_type))

    return _lanes_of(values).complex(values, types.intp, types.intp), build


@_intrinsic
def load(typing: Any, values: Any, start: Any, gap: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = _places(context, builder, signature, arguments, WIDTH)
        real, imaginary = (builder.load(place, align=4) for place in places)
        if signature.return_type == _DOUBLE:
            return _pair(builder, real, imaginary)
        both = _shuffled(builder, real, imaginary, _REAL + _IMAGINARY)
        return _pair(builder, both, _SINGLE.vector(None), _SINGLE.pair)

    return _lanes_of(values)(values, types.intp, types.intp), build


@_intrinsic
def store(typing: Any, values: Any, start: Any, gap: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        parts = _parts(builder, arguments[3])
        if lanes == _SINGLE:
            both = _merged(builder, arguments[3])
            parts = [_shuffled(builder, both, both, half) for half in (_REAL, _IMAGINARY)]
        places = _places(context, builder, signature, arguments, WIDTH)
        for part, place in zip(parts, places, strict=True):
            builder.store(part, place, align=4)

    return types.void(values, types.intp, types.intp, _lanes_of(values)), build


@_intrinsic
def add_product(typing: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """total + factor·lanes, for one real or complex factor, or one for each lane."""
    by_lane = isinstance(factor, _LanesType)
    is_complex = by_lane or isinstance(factor, types.Complex)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def fused(total: Any, left: Any, right: Any) -> Any:
            return builder.fadd(total, builder.fmul(left, right, flags=_FUSED), flags=_FUSED)

        (first, second), multiplier = _parts(builder, arguments[0]), arguments[1]
        numbers = _parts(builder, multiplier) if is_complex else [multiplier]
        if not by_lane:
            numbers = [_repeated(builder, number, lanes.vector) for number in numbers]
        elif lanes == _SINGLE:
            both = _merged(builder, multiplier)
            numbers = [_shuffled(builder, both, both, 2 * half) for half in (_REAL, _IMAGINARY)]
        if lanes == _SINGLE:
            x = _merged(builder, arguments[2])
            first = fused(first, numbers[0], x)
            second = fused(second, numbers[1], x) if is_complex else second
        else:
            x, y = _parts(builder, arguments[2])
            first, second = fused(first, numbers[0], x), fused(second, numbers[0], y)
            if is_complex:
                first = fused(first, builder.fneg(numbers[1]), y)
                second = fused(second, numbers[1], x)
        return _pair(builder, first, second, lanes.pair)

    number = lanes.complex if is_complex else lanes.real
    return lanes(lanes, lanes if by_lane else number, lanes), build


@_intrinsic
def conjugate(typing: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, imaginary = _parts(builder, arguments[0])
        return _pair(builder, real, builder.fneg(imaginary))

    return _DOUBLE(_DOUBLE), build


@_intrinsic
def lane_sum(typing: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = [
            reduce(builder.fadd, (builder.extract_element(part, _INDEX(i)) for i in range(WIDTH)))
            for part in _parts(builder, arguments[0])
        ]
        return _pair(builder, sums[0], sums[1], context.get_value_type(types.complex128))

    return types.complex128(_DOUBLE), build
