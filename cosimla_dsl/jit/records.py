"""How compiled code sees a NamedTuple that Python has passed: as a pointer to its packed fields.

As a value it would be copied whole at every call, and `Rules` alone has fifty words. A field is loaded where it is
used. No kernel can write one, and LLVM is told so, which lets it move those loads out of loops.
"""

from typing import Any

from llvmlite import ir
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_getattr_generic, models, register_model

from cosimla_dsl.jit.pointers import types

_INDEX = ir.IntType(32)


class Record(types.Type):  # type: ignore[misc]
    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.fields = fields
        super().__init__(name)

    @property
    def key(self) -> Any:
        return self.name, *self.fields.items()


def packed_type(models_by_type: Any, kinds: Any) -> Any:
    """A C struct of these, in which a record lies whole."""
    members = ((kind, models_by_type[kind].get_value_type()) for kind in kinds)
    return ir.LiteralStructType([value.pointee if isinstance(kind, Record) else value for kind, value in members])


def field_at(builder: Any, struct: Any, place: int, kind: Any) -> Any:
    """The value of a packed struct's member."""
    address = builder.gep(struct, [_INDEX(0), _INDEX(place)], inbounds=True)
    if isinstance(kind, Record):
        return address
    value = builder.load(address, align=8)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@register_model(Record)
class _RecordModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Record) -> None:
        super().__init__(manager, kind, packed_type(manager, kind.fields.values()).as_pointer())


@infer_getattr
class _FieldTypes(AttributeTemplate):  # type: ignore[misc]
    key = Record

    def generic_resolve(self, record: Record, name: str) -> Any:
        return record.fields.get(name)


@lower_getattr_generic(Record)  # type: ignore[untyped-decorator]
def _read_field(_context: Any, builder: Any, record: Record, pointer: Any, name: str) -> Any:
    return field_at(builder, pointer, list(record.fields).index(name), record.fields[name])
