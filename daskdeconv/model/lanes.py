"""Four numbers at a time, for kernels whose loops are too short or too irregular for the compiler to vectorise.

`Lanes` exist only inside compiled code. They take `+`, `-` and `*` with each other and with floats.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Lanes: TypeAlias = Any
LANES = 4

_INDEX = ir.IntType(32)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_SINGLES = ir.VectorType(ir.FloatType(), LANES)
_INDICES = ir.VectorType(_INDEX, LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


_LANES = _LanesType()
_FOUR_LANES = types.UniTuple(_LANES, LANES)
_compiled_in: Callable[[Callable[..., Any]], Any] = intrinsic


def _shuffle(builder: Any, pair: Sequence[Any], order: Sequence[int]) -> Any:
    return builder.shuffle_vector(*pair, ir.Constant(_INDICES, list(order)))


def _as_lanes(builder: Any, value: Any) -> Any:
    if value.type == _DOUBLES:
        return value
    first = builder.insert_element(ir.Constant(_DOUBLES, ir.Undefined), value, _INDEX(0))
    return _shuffle(builder, (first, first), [0] * LANES)


def _transposed(builder: Any, rows: Sequence[Any]) -> list[Any]:
    evens = [_shuffle(builder, pair, [0, 4, 2, 6]) for pair in (rows[:2], rows[2:])]
    odds = [_shuffle(builder, pair, [1, 5, 3, 7]) for pair in (rows[:2], rows[2:])]
    return [_shuffle(builder, pair, half) for half in ([0, 1, 4, 5], [2, 3, 6, 7]) for pair in (evens, odds)]


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    operands = [(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)]

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second = (_as_lanes(builder, argument) for argument in arguments)
        return getattr(builder, instruction)(first, second)

    type_callable(function)(lambda context: lambda a, b: _LANES if (a, b) in operands else None)
    for pair in operands:
        lower_builtin(function, *pair)(lower)


for _name in ("add", "sub", "mul"):
    _define_operator(getattr(operator, _name), f"f{_name}")
    _define_operator(getattr(operator, f"i{_name}"), f"f{_name}")


def _address(context: Any, builder: Any, array_type: Any, array: Any, indices: Sequence[Any]) -> Any:
    assert array_type.layout == "C" and array_type.dtype == types.float64
    structure = context.make_array(array_type)(context, builder, array)
    return cgutils.get_item_pointer(context, builder, array_type, structure, indices)


def _length(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    return context.make_array(array_type)(context, builder, array).nitems


@_compiled_in
def repeated(_: Any, value: Any) -> Any:
    return _LANES(types.float64), lambda context, builder, signature, arguments: _as_lanes(builder, arguments[0])


@_compiled_in
def load(_: Any, matrix: Any, row: Any, first: Any) -> Any:
    """`matrix[row, first : first + LANES]`, which must lie inside it."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, matrix, arguments[0], arguments[1:])
        return builder.load(builder.bitcast(address, _DOUBLES.as_pointer()), align=8)

    return _LANES(matrix, types.intp, types.intp), lower


@_compiled_in
def store(_: Any, matrix: Any, row: Any, first: Any, values: Any) -> Any:
    """The reverse of `load`."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, matrix, arguments[0], arguments[1:3])
        builder.store(arguments[3], builder.bitcast(address, _DOUBLES.as_pointer()), align=8)

    return types.none(matrix, types.intp, types.intp, _LANES), lower


@_compiled_in
def clipped(_: Any, values: Any, low: Any, high: Any) -> Any:
    """NaN becomes `low`, so the result is safe as an index."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = arguments[0]
        for comparison, argument in ((">", arguments[1]), ("<", arguments[2])):
            bound = _as_lanes(builder, argument)
            result = builder.select(builder.fcmp_ordered(comparison, result, bound), result, bound)
        return result

    return _LANES(_LANES, types.float64, types.float64), lower


@_compiled_in
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`, in one instruction where the processor has one. Any of them may be a float."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * 3)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.v4f64")
        return builder.call(function, [_as_lanes(builder, argument) for argument in arguments])

    return _LANES(a, b, c), lower


@_compiled_in
def truncated(_: Any, values: Any) -> Any:
    """Without their fractions. They must fit 32 bits."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.sitofp(builder.fptosi(arguments[0], _INDICES), _DOUBLES)

    return _LANES(_LANES), lower


@_compiled_in
def inverse_root(_: Any, values: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        root = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_DOUBLES, [_DOUBLES]), "llvm.sqrt.v4f64")
        return builder.fdiv(ir.Constant(_DOUBLES, [1.0] * LANES), builder.call(root, arguments))

    return _LANES(_LANES), lower


@_compiled_in
def columns_at(_: Any, table: Any, rows: Any) -> Any:
    """The columns of some `rows` of a float32 table that is `LANES` wide. Its leading dimensions count as one."""
    assert table.layout == "C" and table.dtype == types.float32

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.bitcast(context.make_array(table)(context, builder, arguments[0]).data, _SINGLES.as_pointer())
        numbers = builder.fptosi(arguments[1], _INDICES)
        addresses = [builder.gep(first, [builder.extract_element(numbers, _INDEX(lane))]) for lane in range(LANES)]
        columns = _transposed(builder, [builder.load(address, align=4) for address in addresses])
        return context.make_tuple(builder, _FOUR_LANES, [builder.fpext(column, _DOUBLES) for column in columns])

    return _FOUR_LANES(table, _LANES), lower


@_compiled_in
def totals(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The sum over each argument's lanes, in a lane of its own."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def folded(pair: Sequence[Any], some: Sequence[int], others: Sequence[int]) -> Any:
            return builder.fadd(_shuffle(builder, pair, some), _shuffle(builder, pair, others))

        pairs = [folded(pair, [0, 4, 2, 6], [1, 5, 3, 7]) for pair in (arguments[:2], arguments[2:])]
        return folded(pairs, [0, 1, 4, 5], [2, 3, 6, 7])

    return _LANES(_LANES, _LANES, _LANES, _LANES), lower


@_compiled_in
def numbers(_: Any, values: Any) -> Any:
    """As a tuple."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        each = [builder.extract_element(arguments[0], _INDEX(lane)) for lane in range(LANES)]
        return context.make_tuple(builder, signature.return_type, each)

    return types.UniTuple(types.float64, LANES)(_LANES), lower


@_compiled_in
def read(_: Any, array: Any, first: Any) -> Any:
    """`array[first : first + LANES]`, with zeros beyond its end. `first` must lie inside it."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, start = arguments
        count = builder.sub(_length(context, builder, array, values), start)
        address = _address(context, builder, array, values, [start])
        result = cgutils.alloca_once(builder, _DOUBLES)
        with builder.if_else(builder.icmp_signed(">=", count, count.type(LANES)), likely=True) as (whole, part):
            with whole:
                builder.store(builder.load(builder.bitcast(address, _DOUBLES.as_pointer()), align=8), result)
            with part:
                lanes = ir.Constant(_DOUBLES, None)
                for lane in range(LANES - 1):
                    is_inside = builder.icmp_signed(">", count, count.type(lane))
                    value = builder.load(builder.gep(address, [builder.select(is_inside, _INDEX(lane), _INDEX(0))]))
                    lanes = builder.insert_element(lanes, builder.select(is_inside, value, value.type(0)), _INDEX(lane))
                builder.store(lanes, result)
        return builder.load(result)

    return _LANES(array, types.intp), lower


@_compiled_in
def write(_: Any, array: Any, first: Any, values: Any) -> Any:
    """The reverse of `read`. What would lie beyond the end is dropped."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, start, lanes = arguments
        count = builder.sub(_length(context, builder, array, target), start)
        address = _address(context, builder, array, target, [start])
        with builder.if_else(builder.icmp_signed(">=", count, count.type(LANES)), likely=True) as (whole, part):
            with whole:
                builder.store(lanes, builder.bitcast(address, _DOUBLES.as_pointer()), align=8)
            with part:
                for lane in reversed(range(LANES - 1)):  # those beyond land on the first, which comes last
                    is_inside = builder.icmp_signed(">", count, count.type(lane))
                    place = builder.gep(address, [builder.select(is_inside, _INDEX(lane), _INDEX(0))])
                    builder.store(builder.extract_element(lanes, _INDEX(lane)), place)

    return types.none(array, types.intp, _LANES), lower


@_compiled_in
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring `array[index]` into the cache. It need not exist."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(_address(context, builder, array, arguments[0], arguments[1:]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        to_read_data_soon = [_INDEX(0), _INDEX(3), _INDEX(1)]
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), [address, *to_read_data_soon]
        )

    return types.none(array, types.intp), lower
