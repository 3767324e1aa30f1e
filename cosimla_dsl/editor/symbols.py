"""The names that a .chain file declares, also in statements that are half typed."""

import re
from collections.abc import Iterator
from enum import Enum

from cosimla_dsl.errors import Span
from cosimla_dsl.immutable import immutable
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.chain.reader import CHAIN
from cosimla_dsl.languages.chain.recovery import WORD, RecoveredText
from cosimla_dsl.languages.text import canonical


class NameKind(Enum):
    MODEL = "model"
    PARAM = "param"
    LET = "let"
    FUNCTION = "function"
    REWARD = "reward"
    VARIABLE = "state"
    LABEL = "named value"
    RULE = "rule"
    QUERY = "query"
    LOCAL = "local name"  # an index, an argument or a draw


@immutable
class Symbol:
    """A declared name, and where it is declared."""

    name: str
    kind: NameKind
    place: Span  # of the name
    declaration: Span


_NAME = WORD.pattern
_UNREAD_HEAD = re.compile(rf"\s*(param|let|reward|rule|query)\s+({_NAME})(\s*\()?")
_UNREAD_STATE = re.compile(r"\s*state\b((?:(?!\bin\b).)*)(?:in\s*\{([^}]*))?")
_UNREAD_LOCAL = re.compile(rf"(?:\bfor|\bdraw|,)\s*({_NAME})(?:\s+in\b|\s*~)")
_UNREAD_FORMALS = re.compile(rf"\s*let\s+{_NAME}\s*\(([^)]*)")


def declared(text: RecoveredText) -> list[Symbol]:
    """Return the global names, in the order of the file."""
    symbols = [symbol for statement in text.statements for symbol in _of_statement(statement)]
    symbols += [symbol for span in text.unread for symbol in _of_unread(span)]
    return sorted(symbols, key=lambda symbol: symbol.place.start)


def bound_by(node: syntax.Node) -> Iterator[Symbol]:
    """Yield the local names that the node binds: a function's arguments, loop indices and draws."""
    if isinstance(node, syntax.Definition):
        yield from (Symbol(name.text, NameKind.LOCAL, name.span, node.span) for name in node.formals or ())
    if isinstance(node, syntax.Rule | syntax.Query | syntax.Each | syntax.BasisHint):
        for loop in node.loops:
            index = next(_words(loop.span, 0, len(loop.span.text)))
            yield Symbol(loop.index, NameKind.LOCAL, index, loop.span)
    if isinstance(node, syntax.Rule):
        yield from (Symbol(draw.name.text, NameKind.LOCAL, draw.name.span, draw.span) for draw in node.draws)


def bound_in_unread(span: Span) -> Iterator[Symbol]:
    """Yield the local names that a statement which does not parse appears to bind."""
    code = CHAIN.code(span.text)
    for match in filter(None, (_UNREAD_FORMALS.match(code), *_UNREAD_LOCAL.finditer(code))):
        yield from (_symbol(word, NameKind.LOCAL, span) for word in _words(span, *match.span(1)))


def _of_statement(node: syntax.Node) -> Iterator[Symbol]:
    names: list[tuple[syntax.Name, NameKind]] = []
    match node:
        case syntax.Header():
            names = [(node.name, NameKind.MODEL)]
        case syntax.Definition():
            names = [(node.name, NameKind(node.keyword) if node.formals is None else NameKind.FUNCTION)]
        case syntax.State():
            names = [(slot.name, NameKind.VARIABLE) for slot in node.slots]
            if isinstance(node.domain, syntax.Choices):
                names += [(name, NameKind.LABEL) for name in node.domain.names]
        case syntax.Rule():
            names = [(node.name, NameKind.RULE)]
        case syntax.Query():
            names = [(node.name, NameKind.QUERY)]
    return (Symbol(name.text, kind, name.span, node.span) for name, kind in names)


def _of_unread(span: Span) -> Iterator[Symbol]:
    """Yield the global names that a statement which does not parse appears to declare."""
    code = CHAIN.code(span.text)
    if head := _UNREAD_HEAD.match(code):
        kind = NameKind.FUNCTION if head[1] == "let" and head[3] else NameKind(head[1])
        yield _symbol(next(_words(span, *head.span(2))), kind, span)
    elif state := _UNREAD_STATE.match(code):
        for word in _words(span, *state.span(1)):
            before = code[: word.start - span.start]
            if before.count("[") == before.count("]"):  # not in an array's size
                yield _symbol(word, NameKind.VARIABLE, span)
        if state[2]:
            yield from (_symbol(word, NameKind.LABEL, span) for word in _words(span, *state.span(2)))


def _words(span: Span, start: int, end: int) -> Iterator[Span]:
    return (span.part(*word.span()) for word in WORD.finditer(CHAIN.code(span.text), start, end))


def _symbol(word: Span, kind: NameKind, unread: Span) -> Symbol:
    return Symbol(canonical(word.text), kind, word, unread.part(0, len(CHAIN.code(unread.text).rstrip())))
