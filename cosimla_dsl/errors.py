"""The errors that a user can cause, and the one place that renders them."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from cosimla_dsl.advice import Advice, MoreStates, MoreSteps, MoreWork, alternatives

# A long line is quoted only this many characters either side of the caret.
_QUOTED_CHARACTERS = 80
_LONGEST_MESSAGE = 2000


@dataclass(frozen=True)
class Source:
    """The text of a model, a property file or an option, and the name that messages give it."""

    name: str
    text: str = field(repr=False)


@dataclass(frozen=True)
class Span:
    """A stretch of a source, as offsets into its text."""

    source: Source
    start: int
    end: int

    @property
    def text(self) -> str:
        return self.source.text[self.start : self.end]

    @property
    def line(self) -> int:
        return self.source.text.count("\n", 0, self.start) + 1

    @property
    def place(self) -> str:
        """`FILE:LINE:COLUMN`, with the column counted in characters from 1."""
        column = self.start - self.source.text.rfind("\n", 0, self.start)
        return f"{self.source.name}:{self.line}:{column}"

    def part(self, start: int, end: int) -> "Span":
        """Return the span between these offsets into this span's own text."""
        return Span(self.source, self.start + start, self.start + end)


class CosimlaError(Exception):
    """The model is wrong or cannot be answered. `str(error)` is the whole message."""

    def __init__(self, message: str, span: Span | None = None, hint: str | Sequence[Advice] | None = None) -> None:
        """A `hint` that depends on the run is a list of pieces of advice. The run then keeps those that it allows."""
        super().__init__(message, span, hint)
        self.message = message
        self.span = span
        self.advice = () if hint is None or isinstance(hint, str) else tuple(hint)
        self.hint = hint if hint is None or isinstance(hint, str) else alternatives(hint)
        self.lacks_work = any(isinstance(each, MoreWork | MoreSteps | MoreStates) for each in self.advice)

    def set_hint(self, hint: str) -> None:
        """Replace the pieces of advice by their final words."""
        self.hint, self.advice = hint or None, ()

    def __str__(self) -> str:
        lines = [f"error: {_abridged(self.message)}"]
        if self.span:
            lines = [f"{self.span.place}: {lines[0]}", *_quote(self.span)]
        return printable("\n".join([*lines, *_hinted(self.hint)]))


class UsageError(CosimlaError):
    """An option is wrong, whatever the model says."""


class BudgetError(CosimlaError):
    """The work or the time that a run may take has ended before some query had an answer."""


class NoSteadyState(CosimlaError):
    """A long-run measure was asked of a chain that drifts away."""


def advice(error: CosimlaError) -> str:
    """Return an error's message and hint without its place, for an editor that marks the place itself."""
    return "\n".join([_abridged(error.message), *_hinted(error.hint)])


def printable(text: str, kept: str = "\n") -> str:
    """Replace what a terminal would obey rather than show, such as escapes and direction overrides, unless `kept`."""
    kinds = ("Cc", "Cf", "Cs", "Zl", "Zp")
    hidden = {ord(char): "\ufffd" for char in set(text).difference(kept) if unicodedata.category(char) in kinds}
    return text.translate(hidden)


def suggestion(word: str, known: Iterable[str]) -> str | None:
    """Return a hint that names the known word most like this one, or None if none is near."""
    from difflib import get_close_matches

    folded = {name.casefold(): name for name in known if len(name) < 100 and name != word}
    near = get_close_matches(word.casefold()[:100], folded, n=1, cutoff=0.65)
    return f"did you mean `{folded[near[0]]}`?" if near else None


def _hinted(hint: str | None) -> list[str]:
    return [f"hint: {_abridged(hint)}"] if hint else []


def _abridged(text: str) -> str:
    half = _LONGEST_MESSAGE // 2
    return text if len(text) <= _LONGEST_MESSAGE else f"{text[:half]} … {text[-half:]}"


def _quote(span: Span) -> list[str]:
    """Return the span's first line, and a line with a caret under its start."""
    text = span.source.text
    before = text[text.rfind("\n", 0, span.start) + 1 : span.start]
    after = text[span.start :].partition("\n")[0]
    if len(before) > _QUOTED_CHARACTERS:
        before = "…" + before[-_QUOTED_CHARACTERS:]
    if len(after) > _QUOTED_CHARACTERS:
        after = after[:_QUOTED_CHARACTERS] + "…"
    before, after = (printable(part.replace("\t", "    ")) for part in (before, after))
    return [f"  {before}{after}".rstrip(), "  " + " " * sum(map(_width, before)) + "^"]


def _width(char: str) -> int:
    """Return the number of columns that a character takes in a terminal."""
    if unicodedata.category(char) in ("Mn", "Me"):
        return 0
    return 2 if unicodedata.east_asian_width(char) in "WF" else 1
