"""The declarations of a file, in the two forms that editors take."""

from lsprotocol import types
from lsprotocol.types import SymbolKind

from cosimla_dsl.editor.buffer import Buffer
from cosimla_dsl.editor.symbols import Kind

# Named values are left out: they are part of a variable's domain.
_ICONS = {
    Kind.MODEL: SymbolKind.Module,
    Kind.PARAM: SymbolKind.Constant,
    Kind.LET: SymbolKind.Field,
    Kind.FUNCTION: SymbolKind.Function,
    Kind.REWARD: SymbolKind.Field,
    Kind.VARIABLE: SymbolKind.Variable,
    Kind.RULE: SymbolKind.Event,
    Kind.QUERY: SymbolKind.Property,
}


def outline(buffer: Buffer) -> list[types.DocumentSymbol]:
    where = buffer.positions.range
    return [
        types.DocumentSymbol(each.name, _ICONS[each.kind], where(each.declaration), where(each.place), each.kind.value)
        for each in buffer.symbols
        if each.kind in _ICONS
    ]


def flat_outline(buffer: Buffer, uri: str) -> list[types.SymbolInformation]:
    return [
        types.SymbolInformation(name=each.name, kind=each.kind, location=types.Location(uri, each.range))
        for each in outline(buffer)
    ]
