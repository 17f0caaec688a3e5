"""Arithmetic on sixteen samples at once, for the hottest kernels.

The compiler can vectorise a loop by itself, but what it sets up for that costs more than a short run of
pixels does, and it takes seconds to compile. Here the vectors are explicit. LLVM turns them into whatever
instructions the processor has.

A value of these `Lanes` is sixteen float32. They take `+`, `-`, `*`, `/`, `<` and `>`, also with a plain
number, and a comparison gives ones and zeros. Everything here works only within a kernel.

Examples
--------
>>> @kernel
... def add_row(images, y, out):
...     row, total = line(images, y, 0), line(out, 0)
...     for start in range(0, len(out), LANES):
...         here = (start, len(out))
...         total[here] += 2 * row[here]

An index `(start, stop)` means the sixteen items from `start` on. Those from `stop` on are read as zero, and
are not written. As in any kernel, nothing checks the bounds of an array.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, lower_cast, models, register_model

LANES = 16

Lanes = Any  # to Python's type checkers
Line = Any
intrinsic: Callable[[Callable], Any] = extending.intrinsic

_INDEX = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_NUMBERS = ir.Constant(ir.VectorType(_INDEX, LANES), list(range(LANES)))
_FAST = ("fast",)


class _LanesType(types.Type):
    """Numba's name for the vector."""


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


_lanes = _LanesType("Lanes")
_here = types.UniTuple(types.int64, 2)


def _repeat(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    first = builder.insert_element(empty, value, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(_NUMBERS.type, None))


@lower_cast(types.Number, _LanesType)
def _from_number(context: Any, builder: Any, number_type: Any, _: Any, number: Any) -> Any:
    return _repeat(builder, context.cast(builder, number, number_type, types.float32))


def _call(builder: Any, name: str, result_type: Any, *arguments: Any, **options: Any) -> Any:
    function_type = ir.FunctionType(result_type, [each.type for each in arguments])
    function = cgutils.get_or_insert_function(builder.module, function_type, f"llvm.{name}")
    return builder.call(function, arguments, **options)


def _define(function: Callable, signature_of: Callable, lowered_types: tuple, build: Callable) -> None:
    """Teach numba an operator. `signature_of` returns None for types that are none of our business."""

    class Template(AbstractTemplate):
        def generic(self, argument_types: tuple, _: Any) -> Any:
            return signature_of(*argument_types)

    infer_global(function)(Template)
    lower_builtin(function, *lowered_types)(build)


# Memory


@intrinsic
def line(_: Any, array: Any, *index: Any) -> Any:
    """Return the items of a C-ordered array from one index on, which has a number for every axis."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        held = context.make_array(array)(context, builder, arguments[0])
        numbers = zip(cgutils.unpack_tuple(builder, arguments[1]), signature.args[1], strict=True)
        places = [context.cast(builder, number, kind, types.intp) for number, kind in numbers]
        return cgutils.get_item_pointer(context, builder, array, held, places)

    if array.layout != "C" or len(index) != array.ndim:
        return None
    return types.CPointer(array.dtype)(array, types.StarArgTuple.from_types(index)), build


class _Access:
    """The items of a line at `(start, stop)`. Only AVX-512 masks for free; elsewhere a branch avoids it."""

    def __init__(self, context: Any, builder: Any, pointer: Any, item_type: Any, here: Any) -> None:
        start, stop = cgutils.unpack_tuple(builder, here)
        count = builder.sub(stop, start)
        self.vector_type = ir.VectorType(pointer.type.pointee, LANES)
        self.address = builder.bitcast(builder.gep(pointer, [start]), self.vector_type.as_pointer())
        masks_freely = "+avx512bw" in context.codegen().magic_tuple()[2]
        self.is_whole = (
            cgutils.false_bit if masks_freely else builder.icmp_signed(">=", count, count.type(LANES))
        )
        self.mask = builder.icmp_signed("<", _NUMBERS, _repeat(builder, builder.trunc(count, _INDEX)))
        self.suffix = f"v{LANES}{'f' if isinstance(item_type, types.Float) else 'i'}{item_type.bitwidth}.p0"


def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    item_type = signature.args[0].dtype
    access = _Access(context, builder, arguments[0], item_type, arguments[1])
    zeros = ir.Constant(access.vector_type, None)
    loaded = cgutils.alloca_once(builder, access.vector_type)
    with builder.if_else(access.is_whole) as (whole, partly):
        with whole:
            builder.store(builder.load(access.address, align=1), loaded)
        with partly:
            masked = (access.address, _INDEX(1), access.mask, zeros)
            builder.store(_call(builder, f"masked.load.{access.suffix}", zeros.type, *masked), loaded)
    if item_type == types.float32:
        return builder.load(loaded)
    convert = builder.sitofp if item_type.signed else builder.uitofp
    return convert(builder.load(loaded), _FLOATS)


def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    item_type, values = signature.args[0].dtype, arguments[2]
    access = _Access(context, builder, arguments[0], item_type, arguments[1])
    if item_type != types.float32:
        values = builder.trunc(builder.fptosi(values, _NUMBERS.type), access.vector_type)
    with builder.if_else(access.is_whole) as (whole, partly):
        with whole:
            builder.store(values, access.address, align=1)
        with partly:
            masked = (values, access.address, _INDEX(1), access.mask)
            _call(builder, f"masked.store.{access.suffix}", ir.VoidType(), *masked)
    return context.get_dummy_value()


def _is_access(pointer: Any, index: Any) -> bool:
    is_line = isinstance(pointer, types.CPointer) and isinstance(index, types.BaseTuple)
    return is_line and pointer.dtype in (types.float32, types.int16, types.uint16, types.int8)


_define(
    operator.getitem,
    lambda pointer, index: _lanes(pointer, _here) if _is_access(pointer, index) else None,
    (types.CPointer, types.UniTuple),
    _load,
)
_define(
    operator.setitem,
    lambda pointer, index, _: types.none(pointer, _here, _lanes) if _is_access(pointer, index) else None,
    (types.CPointer, types.UniTuple, _LanesType),
    _store,
)


# Arithmetic


def _define_operator(function: Callable, compute: Callable) -> None:
    _define(
        function,
        lambda *kinds: _lanes(_lanes, _lanes) if _lanes in kinds else None,
        (_LanesType, _LanesType),
        lambda context, builder, signature, arguments: compute(builder, *arguments),
    )


def _instruction(name: str) -> Callable:
    # A kernel with `fastmath` may reorder these, as it does plain arithmetic. Any other may meet NaN.
    return lambda builder, a, b: getattr(builder, name)(a, b)


def _comparison(sign: str) -> Callable:
    return lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(sign, a, b), _FLOATS)


for _name, _instruction_name in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction(_instruction_name))
    _define_operator(getattr(operator, f"i{_name}"), _instruction(_instruction_name))
_define_operator(operator.lt, _comparison("<"))
_define_operator(operator.gt, _comparison(">"))


def _lanewise(name: str, n_arguments: int) -> tuple[Any, Callable]:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, f"{name}.v{LANES}f32", _FLOATS, *arguments, fastmath=_FAST)

    return _lanes(*[_lanes] * n_arguments), build


@intrinsic
def maximum(_: Any, a: Lanes, b: Lanes) -> Lanes:
    """Return the larger in each lane."""
    return _lanewise("maxnum", 2)


@intrinsic
def minimum(_: Any, a: Lanes, b: Lanes) -> Lanes:
    """Return the smaller in each lane."""
    return _lanewise("minnum", 2)


@intrinsic
def sqrt(_: Any, values: Lanes) -> Lanes:
    """Return each lane's square root."""
    return _lanewise("sqrt", 1)


@intrinsic
def rint(_: Any, values: Lanes) -> Lanes:
    """Return each lane's nearest whole number."""
    return _lanewise("rint", 1)


@intrinsic
def where(_: Any, condition: Lanes, a: Lanes, b: Lanes) -> Lanes:
    """Return `a` in the lanes whose condition is not zero, and `b` in the others."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        is_true = builder.fcmp_ordered("!=", arguments[0], ir.Constant(_FLOATS, None))
        return builder.select(is_true, *arguments[1:])

    return _lanes(_lanes, _lanes, _lanes), build


@intrinsic
def repeat(_: Any, number: float) -> Lanes:
    """Return a number in every lane."""
    return _lanes(_lanes), lambda context, builder, signature, arguments: arguments[0]


@intrinsic
def counting(_: Any, start: int) -> Lanes:
    """Return `start`, `start + 1` and so on."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(arguments[0], builder.sitofp(_NUMBERS, _FLOATS))

    return _lanes(_lanes), build


@intrinsic
def lane_sum(_: Any, values: Lanes) -> Any:
    """Return the sum of the lanes, as a plain float32."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero = _FLOATS.element(0)
        return _call(builder, f"vector.reduce.fadd.v{LANES}f32", zero.type, zero, *arguments, fastmath=_FAST)

    return types.float32(_lanes), build
