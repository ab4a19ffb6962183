"""Several doubles side by side, which kernels work on with one vector instruction.

Each lane is rounded just as a single double would be, and never depends on another. A number beside
lanes stands for itself in every lane. These names exist in compiled code only.
"""

import operator
from collections.abc import Callable
from typing import Annotated, Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from kaa_ray.numerics.jit import Floats

LANES = 8
Lanes: TypeAlias = Any
Sheet = Annotated[Floats, "row lane"]

_VECTOR, _INDEX = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)
_Build = Callable[..., Any]


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_TYPE = _LanesType("lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _TYPE:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_VECTOR(ir.Undefined), number, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))


def _lowering(build: _Build) -> _Build:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return build(builder, *(_vector(context, builder, *pair) for pair in pairs))

    return lower


def _magnitude(builder: Any, a: Any) -> Any:
    name, kind = f"llvm.fabs.v{LANES}f64", ir.FunctionType(_VECTOR, [_VECTOR])
    function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    return builder.call(function, [a])


def _if_below(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


def _define_binary(operation: _Build, build: _Build) -> None:
    def result_type(a: Any, b: Any) -> Any:
        return _TYPE if _TYPE in (a, b) else None

    type_callable(operation)(lambda _: result_type)
    for kinds in ((_TYPE, _TYPE), (_TYPE, types.Float), (types.Float, _TYPE)):
        lower_builtin(operation, *kinds)(_lowering(build))


def _define_unary(operation: _Build, build: _Build) -> None:
    type_callable(operation)(lambda _: lambda a: _TYPE if a == _TYPE else None)
    lower_builtin(operation, _TYPE)(_lowering(build))


for _operation in (operator.add, operator.iadd):
    _define_binary(_operation, ir.IRBuilder.fadd)
for _operation in (operator.sub, operator.isub):
    _define_binary(_operation, ir.IRBuilder.fsub)
for _operation in (operator.mul, operator.imul):
    _define_binary(_operation, ir.IRBuilder.fmul)
_define_binary(operator.truediv, ir.IRBuilder.fdiv)
_define_unary(operator.neg, ir.IRBuilder.fneg)
_define_unary(abs, _magnitude)


@intrinsic  # type: ignore[untyped-decorator]
def every(_: Any, value: Any) -> Any:
    """A number in every lane."""
    return _TYPE(value), _lowering(lambda builder, a: a)


@intrinsic  # type: ignore[untyped-decorator]
def if_below(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``then`` in the lanes where a < b. Where either is NaN, it is ``otherwise``."""
    return _TYPE(a, b, then, otherwise), _lowering(_if_below)


@intrinsic  # type: ignore[untyped-decorator]
def if_equal(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def build(builder: Any, x: Any, y: Any, *choices: Any) -> Any:
        return builder.select(builder.fcmp_ordered("==", x, y), *choices)

    return _TYPE(a, b, then, otherwise), _lowering(build)


@intrinsic  # type: ignore[untyped-decorator]
def lesser(_: Any, a: Any, b: Any) -> Any:
    return _TYPE(a, b), _lowering(lambda builder, x, y: _if_below(builder, y, x, y, x))


@intrinsic  # type: ignore[untyped-decorator]
def greater(_: Any, a: Any, b: Any) -> Any:
    return _TYPE(a, b), _lowering(lambda builder, x, y: _if_below(builder, x, y, y, x))


@intrinsic  # type: ignore[untyped-decorator]
def any_lane(_: Any, a: Any) -> Any:
    """Whether a lane is not zero."""

    def build(builder: Any, x: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_unordered("!=", x, _VECTOR(None)), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(a), _lowering(build)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [values[1]])


@intrinsic  # type: ignore[untyped-decorator]
def load(_: Any, sheet: Any, row: Any) -> Any:
    """A row of a Sheet."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _TYPE(types.float64[:, ::1], types.intp), lower


@intrinsic  # type: ignore[untyped-decorator]
def store(_: Any, sheet: Any, row: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _vector(context, builder, signature.args[2], values[2])
        builder.store(lanes, _address(context, builder, signature, values), align=8)

    return types.void(types.float64[:, ::1], types.intp, value), lower
