"""Vectors of 16 lanes, in single or double precision, for numba kernels.

LLVM turns them into whatever the processor has: in single precision, one AVX-512 register, two of
AVX2 or four of NEON. Arithmetic and comparisons work as on numbers, and a number on either side is
spread over all lanes. Arrays must be contiguous and are addressed as if flat, with no bounds check.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from gaiacal.arrays import Array
from gaiacal.jit import step

LANES = 16

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_CONTRACT = ("contract",)  # lets a multiply and an add fuse


class LaneType(types.Type):
    def __init__(self, number: Any) -> None:
        super().__init__(name=f"{number}x{LANES}")
        self.number = number

    @property
    def in_llvm(self) -> Any:
        lane = {types.float32: ir.FloatType(), types.float64: ir.DoubleType()}
        return ir.VectorType(lane.get(self.number, ir.IntType(1)), LANES)


Vector, Wide, Mask = map(LaneType, (types.float32, types.float64, types.boolean))


@register_model(LaneType)
class _LaneModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LaneType) -> None:
        super().__init__(manager, kind, kind.in_llvm)


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    indices = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(first, second, indices)


def _spread(builder: Any, number: Any, kind: Any) -> Any:
    first = builder.insert_element(ir.Constant(kind, None), number, ir.IntType(32)(0))
    return _shuffle(builder, first, first, [0] * kind.count)


def _lanewise(result: Any, emit: Callable[..., Any]) -> Callable[..., Any]:
    """The typing of an intrinsic whose `emit(builder, *operands)` sees only vectors and masks.

    A `result` of `Vector` becomes `Wide` if any operand is `Wide`.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = Wide if Wide in (*signature.args, result) else Vector
        operands = [
            value
            if isinstance(kind, LaneType)
            else _spread(builder, context.cast(builder, value, kind, lanes.number), lanes.in_llvm)
            for value, kind in zip(values, signature.args, strict=True)
        ]
        return emit(builder, *operands)

    return lambda *kinds: (
        (Wide if result == Vector and Wide in kinds else result)(*kinds),
        generate,
    )


def _unary(result: Any, emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a: _lanewise(result, emit)(a))


def _binary(result: Any, emit: Callable[..., Any], *operators: Any) -> Any:
    operation = intrinsic(lambda _, a, b: _lanewise(result, emit)(a, b))

    def select(a: Any, b: Any) -> Any:
        def implementation(a: Any, b: Any) -> Any:
            return operation(a, b)

        return implementation if isinstance(a, LaneType) or isinstance(b, LaneType) else None

    for symbol in operators:
        overload(symbol)(select)
    return operation


def _builtin(name: str) -> Callable[..., Any]:
    def emit(builder: Any, vector: Any) -> Any:
        kind = ir.FunctionType(vector.type, [vector.type])
        bits = 32 if vector.type == _FLOATS else 64
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v16f{bits}")
        return builder.call(function, [vector])

    return emit


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


_binary(Vector, lambda emit, a, b: emit.fadd(a, b, flags=_CONTRACT), operator.add, operator.iadd)
_binary(Vector, lambda emit, a, b: emit.fsub(a, b, flags=_CONTRACT), operator.sub, operator.isub)
_binary(Vector, lambda emit, a, b: emit.fmul(a, b, flags=_CONTRACT), operator.mul, operator.imul)
_binary(Vector, lambda emit, a, b: emit.fdiv(a, b), operator.truediv)
_binary(Mask, lambda emit, a, b: emit.and_(a, b), operator.and_, operator.iand)
_binary(Mask, lambda emit, a, b: emit.or_(a, b), operator.or_, operator.ior)
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _binary(Mask, _comparison(_symbol), getattr(operator, _name))

# Where the first operand is NaN, `maximum` and `minimum` give the second.
maximum = _binary(Vector, lambda emit, a, b: emit.select(emit.fcmp_ordered(">", a, b), a, b))
minimum = _binary(Vector, lambda emit, a, b: emit.select(emit.fcmp_ordered("<", a, b), a, b))
spread, spread_wide = (_unary(kind, lambda _, a: a) for kind in (Vector, Wide))
absolute, square_root, nearest = (_unary(Vector, _builtin(n)) for n in ("fabs", "sqrt", "rint"))
negated = _unary(Mask, lambda emit, mask: emit.not_(mask))
is_number = _unary(Mask, lambda emit, a: emit.fcmp_ordered("==", a, a))
lane_bits = _unary(  # a mask as an integer, lane 0 lowest
    types.int64,
    lambda builder, mask: builder.zext(builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(64)),
)


def _sum_of_lanes(builder: Any, vector: Any) -> Any:
    while (half := vector.type.count // 2) > 0:
        halves = (list(range(first, first + half)) for first in (0, half))
        vector = builder.fadd(*(_shuffle(builder, vector, vector, each) for each in halves))
    return builder.extract_element(vector, ir.IntType(32)(0))


total = _unary(types.float32, _sum_of_lanes)


@intrinsic
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    return _lanewise(Vector, lambda builder, *operands: builder.select(*operands))(mask, yes, no)


def _address(context: Any, builder: Any, signature: Any, values: Any, place: int, kind: Any) -> Any:
    """A vector pointer from the array in argument `place` and the offset that follows it."""
    array = context.make_array(signature.args[place])(context, builder, values[place])
    return builder.bitcast(builder.gep(array.data, [values[place + 1]]), kind.as_pointer())


def _holds(array: Any, kind: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == kind and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    kind = Wide if _holds(array, types.float64) else Vector

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, 0, kind.in_llvm), align=4)

    return (kind(array, types.intp), generate) if _holds(array, kind.number) else None


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = _address(context, builder, signature, values, 0, vector.in_llvm)
        builder.store(values[2], place, align=4)

    usable = vector in (Vector, Wide) and _holds(array, vector.number)
    return (types.void(array, types.intp, vector), generate) if usable else None


@intrinsic
def transpose(_: Any, source: Any, start: Any, target: Any, offset: Any) -> Any:
    """Copy 16 vectors, exchanging vector and lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        read, write = (_address(context, builder, signature, values, n, _FLOATS) for n in (0, 2))
        places = [[ir.IntType(32)(row)] for row in range(LANES)]
        rows = [builder.load(builder.gep(read, place), align=4) for place in places]
        half = LANES // 2
        zips = [[k + lane for k in range(at, at + half) for lane in (0, LANES)] for at in (0, half)]
        for _ in range(4):  # four perfect shuffles transpose 2⁴ × 2⁴
            rows = [
                _shuffle(builder, rows[i], rows[i + half], z) for i in range(half) for z in zips
            ]
        for row, place in zip(rows, places, strict=True):
            builder.store(row, builder.gep(write, place), align=4)

    typed = types.void(source, types.intp, target, types.intp)
    usable = _holds(source, types.float32) and _holds(target, types.float32)
    return (typed, generate) if usable else None


@step
def fill_chebyshev(coordinate: Any, work: Array, at: int, orders: int) -> None:
    """Store a vector of Chebyshev polynomials for each order from 0, in `work` from `at` on.

    They follow from Tₙ₊₁ = 2 u Tₙ − Tₙ₋₁.
    """
    previous, current = coordinate, 0.0 * coordinate + 1.0
    for order in range(orders):
        store(work, at + order * LANES, current)
        previous, current = current, 2 * coordinate * current - previous
