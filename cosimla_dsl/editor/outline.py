"""The declarations of a file, in the two forms that editors take."""

from lsprotocol import types
from lsprotocol.types import SymbolKind

from cosimla_dsl.editor.buffer import Buffer
from cosimla_dsl.editor.symbols import NameKind

# Named values are left out: they are part of a variable's domain.
_OUTLINE_ICONS = {
    NameKind.MODEL: SymbolKind.Module,
    NameKind.PARAM: SymbolKind.Constant,
    NameKind.LET: SymbolKind.Field,
    NameKind.FUNCTION: SymbolKind.Function,
    NameKind.REWARD: SymbolKind.Field,
    NameKind.VARIABLE: SymbolKind.Variable,
    NameKind.RULE: SymbolKind.Event,
    NameKind.QUERY: SymbolKind.Property,
}


def outline(buffer: Buffer) -> list[types.DocumentSymbol]:
    """List the declarations for an editor that takes hierarchical symbols."""
    where = buffer.positions.range
    return [
        types.DocumentSymbol(
            each.name, _OUTLINE_ICONS[each.kind], where(each.declaration), where(each.place), each.kind.value
        )
        for each in buffer.symbols
        if each.kind in _OUTLINE_ICONS
    ]


def flat_outline(buffer: Buffer, uri: str) -> list[types.SymbolInformation]:
    """List the declarations for an editor that takes only flat symbols."""
    return [
        types.SymbolInformation(name=each.name, kind=each.kind, location=types.Location(uri, each.range))
        for each in outline(buffer)
    ]
