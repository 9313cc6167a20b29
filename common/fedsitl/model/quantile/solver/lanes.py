"""Eight numbers at a time, as a type that compiled code can use.

The solver's loops are short. Left to itself, the compiler spends longer on each one's checks for
overlap and on its leftover elements than on the work. Arrays are padded to whole `Lanes` instead,
and LLVM maps the operations below onto whatever vector registers the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8

Lanes = Any

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES = LanesType("Lanes")
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _instruction(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make a function of an IR builder and up to three values callable from compiled code.

    An array arrives as a pointer to its data, and a float as `Lanes` that all hold it.
    """

    def define(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def operand(kind: Any, value: Any) -> Any:
                if isinstance(kind, types.Array):
                    return context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.Float):
                    first = builder.insert_element(_VECTOR(None), value, _INDEX(0))
                    return _shuffle(builder, first, [0] * WIDTH)
                return value

            return emit(builder, *map(operand, signature.args, values))

        typings: list[Callable[..., Any]] = [
            lambda _, a: (result(a), generate),
            lambda _, a, b: (result(a, b), generate),
            lambda _, a, b, c: (result(a, b, c), generate),
        ]
        return intrinsic(typings[emit.__code__.co_argcount - 2])

    return define


def _shuffle(builder: Any, lanes: Lanes, order: list[int]) -> Lanes:
    return builder.shuffle_vector(lanes, lanes, ir.VectorType(_INDEX, len(order))(order))


def _address(builder: Any, data: Any, start: Any) -> Any:
    return builder.bitcast(builder.gep(data, [start]), _VECTOR.as_pointer())


@_instruction(_LANES)
def load(builder: Any, data: Any, start: Any) -> Lanes:
    """The numbers from flat index `start` on, of a contiguous array."""
    return builder.load(_address(builder, data, start), align=8, typ=_VECTOR)


@_instruction(types.void)
def store(builder: Any, data: Any, start: Any, lanes: Lanes) -> None:
    builder.store(lanes, _address(builder, data, start), align=8)


@_instruction(types.void)
def prefetch(builder: Any, data: Any, start: Any) -> None:
    """Ask for numbers that will be loaded soon. An index past the end does no harm."""
    address = builder.bitcast(builder.gep(data, [start]), ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
    hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(hint, [address, _INDEX(0), _INDEX(3), _INDEX(1)])


@_instruction(_LANES)
def broadcast(_builder: Any, number: Lanes) -> Lanes:
    return number


@_instruction(types.float64)
def total(builder: Any, lanes: Lanes) -> Any:
    half = WIDTH
    while half := half // 2:
        low, high = list(range(half)), list(range(half, 2 * half))
        lanes = builder.fadd(_shuffle(builder, lanes, low), _shuffle(builder, lanes, high))
    return builder.extract_element(lanes, _INDEX(0))


@_instruction(_LANES)
def magnitude(builder: Any, lanes: Lanes) -> Lanes:
    integers = ir.VectorType(ir.IntType(64), WIDTH)
    unsigned = builder.and_(builder.bitcast(lanes, integers), integers([2**63 - 1] * WIDTH))
    return builder.bitcast(unsigned, _VECTOR)


@_instruction(_LANES)
def if_greater(builder: Any, left: Lanes, right: Lanes, value: Lanes) -> Lanes:
    """`value` where left > right, and zero elsewhere."""
    return builder.select(builder.fcmp_ordered(">", left, right), value, _VECTOR(None))


@_instruction(types.int64)
def greater_bits(builder: Any, left: Lanes, right: Lanes) -> Any:
    """An integer with bit k set where lane k has left > right."""
    bits = builder.bitcast(builder.fcmp_ordered(">", left, right), ir.IntType(WIDTH))
    return builder.zext(bits, ir.IntType(64))


@_instruction(types.int64)
def lowest_bit(builder: Any, bits: Any) -> Any:
    return builder.cttz(bits, ir.IntType(1)(1))


def _arithmetic(name: str, *operators: Callable[..., Any]) -> None:
    apply = _instruction(_LANES)(
        lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])
    )
    for operation in operators:
        overload(operation, jit_options={"forceinline": True})(
            lambda a, b: (lambda a, b: apply(a, b)) if _LANES in (a, b) else None
        )


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul)
