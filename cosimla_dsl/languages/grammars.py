"""Lark behind one function: a source and a grammar in, syntax nodes or a clear error out."""

import io
import math
import re
import sys
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import lark

from cosimla_dsl import collector, store
from cosimla_dsl.errors import CosimlaError, Span
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import INT_MAX, limits
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.parse_tree import ParseNode, track_offsets
from cosimla_dsl.languages.text import CONTEXT_CHARACTERS, plain

SPELLED_OUT = {"≤": "<=", "≥": ">=", "≠": "!=", "**": "^"}


@immutable
class ParseFailure:
    """Where parsing stopped, with what a hint needs to know."""

    span: Span
    found: str  # empty at the end of the text
    before: str  # the rest of the line, either side of what was found
    after: str
    previous: str  # the last line of code before this one
    expected: frozenset[str]


@immutable
class Grammar:
    """The parser for a file in grammar/. `actions[rule](span, *children)` makes each rule's node."""

    name: str
    starts: tuple[str, ...]
    actions: Mapping[str, Callable[..., Any]]
    hint: Callable[[ParseFailure], str | None]
    comment: str
    lexer: str = "basic"

    @cached_property
    def _parser(self) -> lark.Lark:
        parser = self._load()
        track_offsets(parser, self.starts[0])
        return parser

    def _load(self) -> lark.Lark:
        """Build the LALR parser, or load its tables from the cache."""
        package = Path(__file__).parent.parent
        # A wheel has the folder inside the package; a checkout has it alongside.
        folder = package / "grammar" if (package / "grammar").is_dir() else package.parent / "grammar"
        text = (folder / f"{self.name}.lark").read_text(encoding="utf-8")
        key = store.key("grammar", ParseNode.__module__, text, self.lexer, *self.starts, lark.__version__, sys.version)
        if tables := store.read(key):
            return lark.Lark.load(io.BytesIO(tables))
        parser = lark.Lark(text, parser="lalr", lexer=self.lexer, start=list(self.starts), tree_class=ParseNode)
        parser.save(buffer := io.BytesIO())
        store.write(key, buffer.getvalue())
        return parser

    @cached_property
    def words(self) -> list[str]:
        """The keywords, reserved or not."""
        spelled = self._spelled({terminal.name for terminal in self._parser.terminals})
        return sorted(word for word in spelled if word.isalpha() and word.islower())

    def code(self, text: str) -> str:
        """The text as the parser sees it, with blanks for its comments. Offsets are unchanged."""
        return re.sub(rf"{self.comment}.*", lambda comment: " " * len(comment[0]), plain(text))

    def parse(self, span: Span, start: str) -> Any:
        """Parse the span's text from the grammar's rule `start`, and return what that rule's action makes."""
        limits.reserve_stack()
        text = plain(span.text)
        self._refuse_deep_brackets(span, text)
        try:
            with collector.paused():
                return self._build(self._parser.parse(text, start=start), span, 0)
        except lark.UnexpectedInput as error:
            raise self._syntax_error(span, text, error) from None

    def _refuse_deep_brackets(self, span: Span, text: str) -> None:
        depth = 0
        for match in re.finditer(rf"{self.comment}.*|[][()]", text):
            depth += (match[0] in "([") - (match[0] in ")]")
            if depth > limits.NESTING:
                raise limits.too_deep(span.part(*match.span()))

    def _build(self, tree: Any, whole: Span, depth: int) -> Any:
        """Apply the actions to a parse tree, from the leaves up."""
        span = whole.part(*tree.offsets) if tree.offsets else whole
        if depth > limits.NESTING:
            raise limits.too_deep(span)
        depth += tree.rule != "several"
        children = [
            self._build(child, whole, depth) if isinstance(child, ParseNode) else child for child in tree.children
        ]
        return self.actions[tree.rule](span, *children)

    def _syntax_error(self, span: Span, text: str, error: lark.UnexpectedInput) -> CosimlaError:
        code = self.code(text)
        if not isinstance(error, lark.UnexpectedToken):
            start = error.pos_in_stream or 0
            found, expected = text[start], frozenset[str]()
            message = f"unexpected character {described(found)}"
        else:
            at_end = error.token.type == "$END"
            start = len(code.rstrip()) if at_end else error.token.start_pos or 0
            found, expected = "" if at_end else str(error.token), self._spelled(error.accepts or error.expected)
            message = f"expected {_summary(expected)}, but " + ("the text ends" if at_end else f"found `{found}`")
        above, _, before = text[:start].rpartition("\n")
        after = code[start + len(found) :].partition("\n")[0]
        previous = code[: len(above)].rstrip().rpartition("\n")[2]
        place, most = span.part(start, start + len(found)), CONTEXT_CHARACTERS
        failure = ParseFailure(place, found, before[-most:], after[:most], previous[-most:], expected)
        return CosimlaError(message, place, self.hint(failure))

    def _spelled(self, terminals: set[str]) -> frozenset[str]:
        """Return keywords and punctuation as they are typed, and other terminals by their names in capitals."""
        patterns = {terminal.name: terminal.pattern for terminal in self._parser.terminals}
        return frozenset(
            patterns[name].value if name in patterns and patterns[name].type == "str" else name for name in terminals
        )


def described(char: str) -> str:
    """Quote a character for a message, with its code point unless it is printable ASCII."""
    return f"`{char}`" if char.isascii() and char.isprintable() else f"`{char}` (U+{ord(char):04X})"


def _summary(expected: frozenset[str]) -> str:
    """Say in a few words what the parser expected."""
    if "NUMBER" in expected:
        return "an expression"
    if "NAME" in expected:
        return "a name"
    # After an operand any operator could follow, which says little: name what would end the expression.
    operators = {*"+-[(&|?=^{≠", "and", "or", "=>", "<=>", "!="} if "+" in expected else set()
    if "param" in expected:
        return "an operator or a new statement" if operators else "a statement, such as `param`, `state` or `rule`"
    words = [f"`{word}`" for word in sorted(expected - operators) if not (word.isupper() and len(word) > 1)]
    words += ["an operator"] if operators else []
    words += ["a name in quotes"] if "STRING" in expected else []
    return " or ".join(filter(None, [", ".join(words[:-1]), *words[-1:]])) or "the end of the text"


def number(span: Span, token: str) -> syntax.Literal:
    """Read a number: an integer if it is written as one and fits 64 bits, else a real."""
    try:
        value = float(token)
    except ValueError:
        raise CosimlaError(f"`{token}` is not a number", span, "a `_` may only stand between two digits") from None
    if math.isinf(value):
        raise CosimlaError("this number is too large: reals end at about 1.8e308", span)
    if value == 0 and re.match(r"[0._]*[1-9]", token):
        raise CosimlaError("this number is too small: reals end at about 5e-324", span)
    digits = token.replace("_", "")
    if digits.isdigit() and (integer := int(digits.lstrip("0") or 0)) <= INT_MAX:
        return syntax.Literal(span, integer)
    return syntax.Literal(span, value)


def infix(span: Span, *parts: Any) -> syntax.Infix:
    """Build a node from operands and operators that alternate."""
    return syntax.Infix(span, parts[0::2], tuple(SPELLED_OUT.get(op, str(op)) for op in parts[1::2]))


def _phrased(span: Span, name: syntax.Name, *parts: Any) -> syntax.Apply:
    """Build a call with words. Each part after the first is an argument after a comma, or a word and its argument."""
    pairs = [part if isinstance(part, tuple) else (",", part) for part in parts]
    return syntax.Apply(span, name.text, tuple(arg for _, arg in pairs), " ".join(word for word, _ in pairs[1:]))


# The actions that both grammars have.
COMMON: dict[str, Callable[..., Any]] = {
    "several": lambda span, *items: items,
    "number": number,
    "truth": lambda span, word: syntax.Literal(span, word == "true"),
    "prefix": lambda span, op, operand: syntax.Prefix(span, str(op), operand),
    "conditional": syntax.If,
    "apply": lambda span, name, args: syntax.Apply(span, name.text, args),
    "phrase": lambda span, word, value: (str(word), value),
    "apply_phrases": _phrased,
    **dict.fromkeys(("disjunction", "conjunction", "comparison", "sum", "product", "power"), infix),
}
