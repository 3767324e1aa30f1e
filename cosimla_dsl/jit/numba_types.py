"""Numba's types for a kernel's arguments: arrays, which `pointers` describes, and records.

A record is a NamedTuple that Python has passed, and compiled code sees it as a pointer to its packed fields.
As a value it would be copied whole at every call, and some have fifty words. A field is loaded where it is
used. No kernel can write one, and LLVM is told so, which lets it move those loads out of loops.
"""

import operator
from typing import Any

from llvmlite import ir
from numba.core import types as numba_types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_builtin, lower_getattr_generic, models, register_model

from cosimla_dsl.jit import pointers
from cosimla_dsl.jit.convention import CHECKED
from cosimla_dsl.jit.scalar_code import INT32

types: Any = numba_types  # its stubs lack most of its names


class CheckedPointer(types.CPointer):  # type: ignore[misc]
    """The start of a whole array, a position in it, and its length."""


Pointer = CheckedPointer if CHECKED else types.CPointer


@register_model(CheckedPointer)
class _CheckedModel(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        members = [("array", types.CPointer(kind.dtype)), ("position", types.int64), ("length", types.int64)]
        super().__init__(manager, kind, members)


@lower_builtin(operator.getitem, CheckedPointer, types.Integer)  # type: ignore[untyped-decorator]
def _read(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
    pointer, index = args
    return builder.load(pointers.address(builder, pointer, index, "read"))


@lower_builtin(operator.setitem, CheckedPointer, types.Integer, types.Any)  # type: ignore[untyped-decorator]
def _write(_context: Any, builder: Any, _signature: Any, args: Any) -> None:
    pointer, index, value = args
    builder.store(value, pointers.address(builder, pointer, index, "write"))


class RecordPointer(types.Type):  # type: ignore[misc]
    """A pointer to a record whose fields have these names and Numba types."""

    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.fields = fields
        super().__init__(name)

    @property
    def key(self) -> Any:
        return self.name, *self.fields.items()


def packed_type(models_by_type: Any, kinds: Any) -> Any:
    """The C struct with members of these Numba types. A record lies in it whole, and not as a pointer."""
    members = ((kind, models_by_type[kind].get_value_type()) for kind in kinds)
    return ir.LiteralStructType([each.pointee if isinstance(kind, RecordPointer) else each for kind, each in members])


def field_at(builder: Any, struct: Any, place: int, kind: Any) -> Any:
    """The value of a packed struct's member."""
    address = builder.gep(struct, [INT32(0), INT32(place)], inbounds=True)
    if isinstance(kind, RecordPointer):
        return address
    value = builder.load(address, align=8)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@register_model(RecordPointer)
class _RecordModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: RecordPointer) -> None:
        super().__init__(manager, kind, packed_type(manager, kind.fields.values()).as_pointer())


@infer_getattr
class _FieldTypes(AttributeTemplate):  # type: ignore[misc]
    key = RecordPointer

    def generic_resolve(self, record: RecordPointer, name: str) -> Any:
        return record.fields.get(name)


@lower_getattr_generic(RecordPointer)  # type: ignore[untyped-decorator]
def _read_field(_context: Any, builder: Any, record: RecordPointer, pointer: Any, name: str) -> Any:
    return field_at(builder, pointer, list(record.fields).index(name), record.fields[name])
