"""How compiled code sees an array: as a bare pointer or, under COSIMLA_CHECKED, as one that knows its bounds.

An access out of bounds is not made. It is reported to `native`, and the kernel returns Numba's error code.
"""

import operator
from typing import Any

from llvmlite import ir
from numba.core import callconv, cgutils
from numba.core import types as numba_types
from numba.extending import lower_builtin, models, register_model

from cosimla_dsl.jit import native

types: Any = numba_types  # its stubs lack most of its names
_INT = ir.IntType(64)
_ARRAY, _POSITION, _LENGTH = range(3)


class CheckedPointer(types.CPointer):  # type: ignore[misc]
    """The start of a whole array, a position in it, and its length."""


@register_model(CheckedPointer)
class _CheckedModel(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        members = [("array", types.CPointer(kind.dtype)), ("position", types.int64), ("length", types.int64)]
        super().__init__(manager, kind, members)


Pointer = CheckedPointer if native.CHECKED else types.CPointer


def offset(builder: Any, pointer: Any, count: Any) -> Any:
    """It may point outside the array: only an access is checked."""
    if not native.CHECKED:
        return builder.gep(pointer, [count])
    return builder.insert_value(pointer, builder.add(builder.extract_value(pointer, _POSITION), count), _POSITION)


def address(builder: Any, pointer: Any, index: Any, access: str | None, count: int = 1) -> Any:
    """Of `pointer[index]`, for a "read" or a "write" of `count` entries. With no `access` nothing is checked."""
    if not native.CHECKED:
        return builder.gep(pointer, [index])
    array, first, length = cgutils.unpack_tuple(builder, offset(builder, pointer, index))
    for extra in sorted({0, count - 1}) if access else ():
        entry = builder.add(first, _INT(extra))
        with cgutils.if_unlikely(builder, builder.icmp_unsigned(">=", entry, length)):  # a negative one is huge
            report(builder, f"{access} of entry {{}} in an array of length {{}}", entry, length)
            builder.ret(callconv.RETCODE_EXC)
    return builder.gep(array, [first])


def report(builder: Any, template: str, first: Any = None, second: Any = None) -> None:
    """Add a phrase, with up to two integers filled in, to the message of the error that Python will raise."""
    text = cgutils.make_bytearray(template.encode() + b"\0")
    constant = cgutils.global_constant(builder.module, builder.module.get_unique_name("phrase"), text)
    args = [builder.bitcast(constant, cgutils.voidptr_t), first or _INT(0), second or _INT(0)]
    kind = ir.FunctionType(ir.VoidType(), [arg.type for arg in args])
    builder.call(cgutils.get_or_insert_function(builder.module, kind, native.REPORTER), args)


@lower_builtin(operator.getitem, CheckedPointer, types.Integer)  # type: ignore[untyped-decorator]
def _read(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
    pointer, index = args
    return builder.load(address(builder, pointer, index, "read"))


@lower_builtin(operator.setitem, CheckedPointer, types.Integer, types.Any)  # type: ignore[untyped-decorator]
def _write(_context: Any, builder: Any, _signature: Any, args: Any) -> None:
    pointer, index, value = args
    builder.store(value, address(builder, pointer, index, "write"))
