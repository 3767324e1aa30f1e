"""The statements of a .chain file that has mistakes of syntax: those that parse, and the places of those that do not.

A statement begins at a keyword. After a mistake, a keyword may as well be a misused name, and a statement may lack
its keyword, so there the layout of the text decides.
"""

import re
from dataclasses import dataclass, field

from cosimla_dsl.errors import CosimlaError, Source, Span
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.chain.document import NO_HEADER, SECOND_HEADER, ChainDocument
from cosimla_dsl.languages.chain.hints import PRISM_HINT
from cosimla_dsl.languages.chain.reader import CHAIN
from cosimla_dsl.languages.checking.mistakes import Mistakes
from cosimla_dsl.languages.text import CONTEXT_CHARACTERS, LETTER, canonical

WORD = re.compile(rf"(?![0-9]){LETTER}+")
# The keywords that begin a statement. `gsmp` is not among them: it is not reserved, and can only come first.
_KEYWORDS = "dtmc|ctmc|param|let|state|rule|reward|truncation|regeneration|tilt|query"
_KEYWORD = re.compile(rf"(?<!{LETTER})(?:{_KEYWORDS})(?!{LETTER})")
# What follows a keyword that is used as a name, and what follows one that declares a name.
_AS_NAME = re.compile(r"[ \t]*(?:[=<>!*/^\[\],):]|[-+]=)")
_DECLARES = re.compile(rf"\s+({WORD.pattern})(?:\s*[=(\[,]|\s+(?:in|from|for|each|when|rate|prob|weight|after|at)\b)")
# A line that ends as a statement can, and the indentation and first word of the next.
_LINE_BREAK = re.compile(rf"((?<!{LETTER}){LETTER}+|[])}};]|\.\.|->)[ \t]*\n(?:[ \t]*\n)*([ \t]*)(?=({WORD.pattern}))")
_CLOSING_WORDS = {"true", "false", "stay", "bool"}


@dataclass
class RecoveredText:
    """The statements of a file that parse, and the stretches of it that do not."""

    statements: list[syntax.Node] = field(default_factory=list)
    unread: list[Span] = field(default_factory=list)


def recover(source: Source, mistakes: Mistakes, into: RecoveredText) -> ChainDocument | None:
    """Note each syntax error, fill in `into`, and return a model of the statements that parse, if there are any."""
    _Reader(source, mistakes, into).read()
    for code in (canonical(CHAIN.code(span.text)) for span in into.unread):
        mistakes.unread.update(WORD.findall(code))
        mistakes.unread_lets.update(re.findall(rf"\blet\s+({WORD.pattern})", code))
    if not into.statements:
        return None
    headers = [each for each in into.statements if isinstance(each, syntax.Header)]
    others = tuple(each for each in into.statements if not isinstance(each, syntax.Header))
    first = into.statements[0]
    if first not in headers and not any(span.start < first.span.start for span in into.unread):
        mistakes.note(CosimlaError(NO_HEADER, first.span))
    for header in headers[1:]:
        mistakes.note(CosimlaError(SECOND_HEADER, header.span))
    return ChainDocument(headers[0] if len(headers) == 1 else _header_for(others, first.span), others)


def _header_for(statements: tuple[syntax.Node, ...], span: Span) -> syntax.Header:
    """Make up a header that suits the rules, for a file that has none or several."""
    words = {each.keyword.text for each in statements if isinstance(each, syntax.Rule)}
    kind = "gsmp" if "after" in words else "dtmc" if words and not words & {"rate", "at"} else "ctmc"
    return syntax.Header(span, kind, syntax.Name(span, "model"))


class _Reader:
    """Cuts a file into statements, and parses each alone."""

    def __init__(self, source: Source, mistakes: Mistakes, into: RecoveredText) -> None:
        self._source, self._mistakes, self._into = source, mistakes, into
        self._code = CHAIN.code(source.text)
        self._joining = set(CHAIN.words) - _CLOSING_WORDS
        self._misused: set[str] = set()  # reserved words that were taken for names

    def read(self) -> None:
        start = 0
        while start < len(self._code):
            keywords = _KEYWORD.finditer(self._code, start + 1)
            end = next((each.start() for each in keywords if self._begins_statement(each)), len(self._code))
            start = end if self._keep(start, end) else self._skip(start, end)

    def _keep(self, start: int, end: int) -> bool:
        """Keep the statements between these offsets if they parse, and return whether they did."""
        try:
            statements = CHAIN.parse(Span(self._source, start, end), "model")
        except CosimlaError:
            return False
        self._into.statements += statements
        return True

    def _skip(self, start: int, end: int) -> int:
        """Note the first mistake in this stretch, and return where to go on."""
        error, place = self._error(start, end)
        if error.hint == PRISM_HINT:
            raise error
        strays = self._stray_lines(start, end)
        # The statement above a line with no keyword may be sound.
        head_end = max((stray for stray in strays if stray <= place.start), default=start)
        if head_end > start and self._keep(start, head_end):
            start = head_end
        end = next((stray for stray in strays if stray > place.start), end)
        self._into.unread.append(Span(self._source, start, end))
        if place.text not in self._misused or place.start >= end:
            self._mistakes.note(error)
        if place.text in syntax.RESERVED and "reserved" in (error.hint or ""):
            self._misused.add(place.text)
        return end

    def _error(self, start: int, end: int) -> tuple[CosimlaError, Span]:
        """Return the syntax error in this stretch, and its place.

        If the statement is merely unfinished, the message names the keyword that cut it short, as it does in a run.
        """
        next_line_end = self._code.find("\n", end)
        for stop in (end, len(self._code) if next_line_end < 0 else next_line_end):
            try:
                CHAIN.parse(Span(self._source, start, stop), "model")
            except CosimlaError as raised:
                error = raised
                if error.span and error.span.text:
                    break
        return error, error.span or Span(self._source, start, start)

    def _line_before(self, place: int) -> str:
        return self._code[max(place - CONTEXT_CHARACTERS, 0) : place].rpartition("\n")[2]

    def _begins_statement(self, keyword: re.Match[str]) -> bool:
        before = self._line_before(keyword.start()).rstrip()
        if "//" in before:  # it was meant as a comment
            return False
        if not before or before.endswith(";"):
            return not _AS_NAME.match(self._code, keyword.end())
        declared = _DECLARES.match(self._code, keyword.end())
        return declared is not None and declared[1] not in self._joining

    def _stray_lines(self, start: int, end: int) -> list[int]:
        """Return the offset of each line that seems to begin a statement, though its first word is no keyword."""
        indentation = len(re.split(r"\S", self._line_before(start))[0])
        strays, depth, counted = [], 0, start
        for gap in _LINE_BREAK.finditer(self._code, start, end):
            last, indent, first = gap.groups()
            passed = self._code[counted : gap.end()]
            depth += sum(map(passed.count, "([{")) - sum(map(passed.count, ")]}"))
            counted = gap.end()
            if depth <= 0 and len(indent) <= indentation and last not in self._joining and first not in CHAIN.words:
                strays.append(gap.end())
        return strays
