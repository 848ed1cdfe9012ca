"""Four complex numbers held in vector registers, for compiled code only.

The blocks are too small for BLAS, whose call costs more than their product, and their rows too
short for a compiler to vectorise. LLVM lowers these operations to whatever the processor has.
Arrays are flat and real, with each imaginary part `gap` places after its real part. No index is
checked.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, cast

from llvmlite import ir
from numba import extending, types

WIDTH = 4
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_INDEX = ir.IntType(32)
_FUSED = ("contract",)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()
cast(Any, extending.register_model)(_LanesType)(
    lambda manager, kind: cast(Any, extending.models).PrimitiveModel(manager, kind, _PAIR)
)
_intrinsic = cast(Callable[[Callable[..., Any]], Callable[..., Any]], extending.intrinsic)


def _pair(builder: Any, real: Any, imaginary: Any, kind: Any = _PAIR) -> Any:
    return builder.insert_value(builder.insert_value(kind(None), real, 0), imaginary, 1)


def _parts(builder: Any, pair: Any) -> list[Any]:
    return [builder.extract_value(pair, part) for part in range(2)]


def _repeated(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), number, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))


def _places(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any) -> list[Any]:
    """Pointers to the real and imaginary parts, for the arguments (values, start, gap, ...)."""
    values, start, gap = arguments[:3]
    real = builder.gep(
        context.make_array(signature.args[0])(context, builder, values).data, [start]
    )
    return [builder.bitcast(place, kind.as_pointer()) for place in (real, builder.gep(real, [gap]))]


@_intrinsic
def zeros(typing: Any) -> Any:
    return _LANES(), lambda *_: _PAIR(None)


@_intrinsic
def element(typing: Any, values: Any, start: Any, gap: Any) -> Any:
    """One complex number."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = _places(context, builder, signature, arguments, ir.DoubleType())
        real, imaginary = (builder.load(place) for place in places)
        return _pair(builder, real, imaginary, context.get_value_type(types.complex128))

    return types.complex128(values, types.intp, types.intp), build


@_intrinsic
def load(typing: Any, values: Any, start: Any, gap: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = _places(context, builder, signature, arguments, _VECTOR)
        return _pair(builder, *(builder.load(place, align=8) for place in places))

    return _LANES(values, types.intp, types.intp), build


@_intrinsic
def store(typing: Any, values: Any, start: Any, gap: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        places = _places(context, builder, signature, arguments, _VECTOR)
        for part, place in zip(_parts(builder, arguments[3]), places, strict=True):
            builder.store(part, place, align=8)

    return types.void(values, types.intp, types.intp, _LANES), build


@_intrinsic
def add_product(typing: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """total + factor·lanes, for one real or complex factor, or one for each lane."""
    by_lane = isinstance(factor, _LanesType)
    is_complex = by_lane or isinstance(factor, types.Complex)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (real, imaginary), (x, y) = _parts(builder, arguments[0]), _parts(builder, arguments[2])
        numbers = _parts(builder, arguments[1]) if is_complex else [arguments[1]]
        a, b = (one if by_lane else _repeated(builder, one) for one in (numbers[0], numbers[-1]))
        real = builder.fadd(real, builder.fmul(a, x, flags=_FUSED), flags=_FUSED)
        imaginary = builder.fadd(imaginary, builder.fmul(a, y, flags=_FUSED), flags=_FUSED)
        if is_complex:
            real = builder.fsub(real, builder.fmul(b, y, flags=_FUSED), flags=_FUSED)
            imaginary = builder.fadd(imaginary, builder.fmul(b, x, flags=_FUSED), flags=_FUSED)
        return _pair(builder, real, imaginary)

    number = types.complex128 if is_complex else types.float64
    return _LANES(_LANES, _LANES if by_lane else number, _LANES), build


@_intrinsic
def conjugate(typing: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, imaginary = _parts(builder, arguments[0])
        return _pair(builder, real, builder.fneg(imaginary))

    return _LANES(_LANES), build


@_intrinsic
def lane_sum(typing: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = [
            reduce(builder.fadd, (builder.extract_element(part, _INDEX(i)) for i in range(WIDTH)))
            for part in _parts(builder, arguments[0])
        ]
        return _pair(builder, sums[0], sums[1], context.get_value_type(types.complex128))

    return types.complex128(_LANES), build
