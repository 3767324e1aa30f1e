"""A file's mistakes and warnings, as an editor underlines them."""

import re

from lsprotocol import types
from lsprotocol.types import DiagnosticSeverity

from cosimla_dsl.editor.buffer import Buffer
from cosimla_dsl.errors import CosimlaError, Span, advice, printable

_TOP = types.Range(types.Position(0, 0), types.Position(0, 0))  # for what concerns the whole file


def diagnostics(buffer: Buffer) -> list[types.Diagnostic]:
    errors = [_of_mistake(buffer, mistake) for mistake in buffer.review.mistakes]
    return errors + [_of_warning(buffer, warning) for warning in buffer.review.warnings]


def _of_mistake(buffer: Buffer, mistake: CosimlaError) -> types.Diagnostic:
    is_here = mistake.span and mistake.span.source.name == buffer.name
    return _diagnostic(buffer, mistake.span if is_here else None, advice(mistake), DiagnosticSeverity.Error)


def _of_warning(buffer: Buffer, warning: str) -> types.Diagnostic:
    """Place a warning. If its text starts with `FILE:LINE:COLUMN: `, the word there is underlined."""
    place = re.match(rf"{re.escape(buffer.name)}:(\d+):(\d+): ", warning)
    if not place:
        return _diagnostic(buffer, None, warning, DiagnosticSeverity.Warning)
    line, column = map(int, place.groups())
    *above, rest = buffer.source.text.split("\n", line - 1)
    start = sum(map(len, above)) + len(above) + column - 1
    word = re.compile(r"\w+|\S*").match(rest, column - 1)
    span = Span(buffer.source, start, start + len(word[0] if word else ""))
    return _diagnostic(buffer, span, warning[place.end() :], DiagnosticSeverity.Warning)


def _diagnostic(buffer: Buffer, span: Span | None, message: str, severity: DiagnosticSeverity) -> types.Diagnostic:
    where = buffer.positions.range(span) if span else _TOP
    return types.Diagnostic(where, printable(message), severity, source="cosimla")
