"""Completion: the words that can stand at a place. The editor filters them by what has been typed."""

import re
from collections.abc import Iterator, Mapping

from lsprotocol import types
from lsprotocol.types import CompletionItemKind

from cosimla_dsl.editor import glossary
from cosimla_dsl.editor.buffer import Buffer
from cosimla_dsl.editor.symbols import NameKind
from cosimla_dsl.languages.chain.reader import CHAIN

_COMPLETION_ICONS = {
    NameKind.PARAM: CompletionItemKind.Constant,
    NameKind.FUNCTION: CompletionItemKind.Function,
    NameKind.LABEL: CompletionItemKind.EnumMember,
    NameKind.RULE: CompletionItemKind.Event,
    NameKind.QUERY: CompletionItemKind.Property,
}


def completions(buffer: Buffer, offset: int) -> list[types.CompletionItem]:
    line_start = buffer.source.text.rfind("\n", 0, offset) + 1
    if CHAIN.comment in buffer.source.text[line_start:offset]:
        return []
    word = buffer.word_at(offset)
    items: dict[str, types.CompletionItem] = {}
    for item in _candidates(buffer, word.start if word else offset):
        items.setdefault(item.label, item)
    return list(items.values())


def _candidates(buffer: Buffer, start: int) -> Iterator[types.CompletionItem]:
    before = buffer.before(start)
    if re.search(r"~\s*$", before):
        yield from _built_in(glossary.laws_of_draws())
        return
    for symbol in buffer.visible(start):
        if symbol.place.start != start:  # not the name that is being typed
            icon = _COMPLETION_ICONS.get(symbol.kind, CompletionItemKind.Variable)
            yield types.CompletionItem(symbol.name, kind=icon, detail=symbol.kind.value)
    if buffer.wants_rule(start):
        if re.search(r"\btilt\s+$", before):
            yield _keyword("until")
        return
    if re.search(r"\bafter\s+$", before):
        yield from _built_in(glossary.laws_of_times())
    yield from _built_in(glossary.names(), CompletionItemKind.Constant)
    yield from _built_in(glossary.functions())
    yield from map(_keyword, CHAIN.words)


def _built_in(
    entries: Mapping[str, glossary.Entry], icon: CompletionItemKind = CompletionItemKind.Function
) -> Iterator[types.CompletionItem]:
    for name, entry in entries.items():
        meaning = types.MarkupContent(types.MarkupKind.Markdown, entry.meaning)
        yield types.CompletionItem(name, kind=icon, detail=entry.usages[0], documentation=meaning)


def _keyword(word: str) -> types.CompletionItem:
    return types.CompletionItem(word, kind=CompletionItemKind.Keyword)
