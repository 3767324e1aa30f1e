"""One version of an open file: its mistakes, its names, and what a name means at each place."""

import re
from functools import cached_property

from pygls.workspace import PositionCodec

from cosimla_dsl.editor import symbols
from cosimla_dsl.editor.positions import Positions
from cosimla_dsl.editor.symbols import NameKind, Symbol
from cosimla_dsl.errors import Source, Span
from cosimla_dsl.ir import limits
from cosimla_dsl.ir.signatures import MEASURES
from cosimla_dsl.languages import format_of, syntax
from cosimla_dsl.languages.chain.reader import CHAIN
from cosimla_dsl.languages.chain.recovery import WORD
from cosimla_dsl.languages.review import Review, review
from cosimla_dsl.languages.text import CONTEXT_CHARACTERS, canonical, normalised

_WANTS_RULE = re.compile(r"(\bflow\s*\(|\b(tilt|rule)\s)\s*$")
_OWN_NAMESPACE = (NameKind.MODEL, NameKind.RULE, NameKind.QUERY)


class Buffer:
    """One version of an open file. It is analysed on demand, so a version that is typed over costs nothing."""

    def __init__(self, name: str, text: str, version: int, codec: PositionCodec) -> None:
        self.name, self.version = name, version
        self._text, self._codec = text, codec

    @cached_property
    def review(self) -> Review:
        return review(Source(self.name, self._text), format_of(self.name))

    @cached_property
    def positions(self) -> Positions:
        return Positions(self._text, self._codec)

    @cached_property
    def source(self) -> Source:
        return normalised(Source(self.name, self._text))

    @cached_property
    def code(self) -> str:
        """The text as the parser sees it, with blanks in place of comments."""
        return CHAIN.code(self.source.text)

    @cached_property
    def symbols(self) -> list[Symbol]:
        return symbols.declared(self.review.text)

    @property
    def has_names(self) -> bool:
        """Whether hover, completion and the outline serve this file. Any other file only has its mistakes shown."""
        return format_of(self.name) == "chain" and len(self._text) <= limits.FILE_BYTES

    def word_at(self, offset: int) -> Span | None:
        """The word that the cursor is in, or just after."""
        for word in WORD.finditer(self.code, self.code.rfind("\n", 0, offset) + 1):
            if word.end() >= offset:
                is_exponent = self.code[word.start() - 1 : word.start()].isdigit()
                return Span(self.source, *word.span()) if word.start() <= offset and not is_exponent else None
        return None

    def before(self, offset: int) -> str:
        """Return the code just before the offset."""
        return self.code[max(offset - CONTEXT_CHARACTERS, 0) : offset]

    def is_called(self, word: Span) -> bool:
        return self.code[word.end : word.end + CONTEXT_CHARACTERS].lstrip().startswith("(")

    def is_operand(self, word: Span) -> bool:
        """Whether the word stands for a value, unlike the `time` in a tilt's `for time`."""
        return not (self.wants_rule(word.start) or re.search(r"\bfor\s+$", self.before(word.start)))

    def wants_rule(self, offset: int) -> bool:
        """Whether the name of a rule is expected at the offset: after `rule`, `tilt` or `flow(`."""
        return bool(_WANTS_RULE.search(self.before(offset)))

    def symbol_at(self, word: Span) -> Symbol | None:
        """The declaration that the word refers to, or is. None for a keyword, a built-in, or an unknown name."""
        name = canonical(word.text)
        if own := next((symbol for symbol in self.symbols if symbol.place.start == word.start), None):
            return own
        around = self._around(word.start)
        if around and self._is_keyword(word, around[-1]):
            return None
        meant = (symbol for symbol in self.visible(word.start) if symbol.name == name)
        if around and isinstance(around[-1], syntax.Apply | syntax.Draw) and self.is_called(word):
            meant = (symbol for symbol in meant if symbol.kind is NameKind.FUNCTION)
        return next(meant, None)

    def visible(self, offset: int) -> list[Symbol]:
        """Return the names that are in scope at the offset.

        Of two that are spelled alike, the first hides the second.
        """
        if self.wants_rule(offset):
            return [symbol for symbol in self.symbols if symbol.kind is NameKind.RULE]
        around = self._around(offset)
        local = [symbol for node in reversed(around) for symbol in symbols.bound_by(self._index_owner(node))]
        unread = [span for span in self.review.text.unread if span.start <= offset <= span.end]
        local += [symbol for span in unread for symbol in symbols.bound_in_unread(span)]
        shared = [symbol for symbol in self.symbols if symbol.kind not in _OWN_NAMESPACE]
        queries = [symbol for symbol in self.symbols if symbol.kind is NameKind.QUERY]
        if any(span.text.startswith("query") for span in unread):
            return [*local, *shared, *queries]
        if self._sees_queries(around):
            return [*local, *(query for query in queries if query.declaration != around[0].span), *shared]
        return [*local, *shared]

    def _around(self, offset: int) -> list[syntax.Node]:
        """The nodes that hold the offset, from the statement inwards."""
        around, nodes = [], self.review.text.statements
        while inner := next((node for node in nodes if node.span.start <= offset <= node.span.end), None):
            around.append(inner)
            nodes = list(syntax.children(inner))
        return around

    def _index_owner(self, node: syntax.Node) -> syntax.Node:
        """Return the node whose local names hold inside this one: for a tilt its rule, else the node itself."""
        if not isinstance(node, syntax.Tilt):
            return node
        rules = (each for each in self.review.text.statements if isinstance(each, syntax.Rule))
        return next((rule for rule in rules if rule.name.text == node.rule.text), node)

    def _is_keyword(self, word: Span, innermost: syntax.Node) -> bool:
        """Whether the word is a keyword here.

        Words such as `rate` and `at` are not reserved, so a model may also use them as names.
        """
        if isinstance(innermost, syntax.Name):
            return word.text in ("rate", "prob", "weight", "after", "at") and self._is_timing(innermost)
        starts_node = isinstance(innermost, syntax.Apply | syntax.Loop) and innermost.span.start == word.start
        return word.text in CHAIN.words and not starts_node

    def _is_timing(self, name: syntax.Name) -> bool:
        return any(isinstance(each, syntax.Rule) and each.keyword is name for each in self.review.text.statements)

    @staticmethod
    def _sees_queries(around: list[syntax.Node]) -> bool:
        """Whether other queries are in scope inside these nodes. They are in a query's value, outside its measures."""
        if not around or not isinstance(query := around[0], syntax.Query) or around[1:2] not in ([], [query.value]):
            return False
        calls = (node.function for node in around if isinstance(node, syntax.Apply))
        return not any(name in MEASURES and name != "derivative" for name in calls)
