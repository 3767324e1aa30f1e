"""What a model's author says about it: its title, its introduction, and the captions of its queries and parameters."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import field
from itertools import groupby, takewhile
from typing import NamedTuple

from cosimla_dsl.errors import Span
from cosimla_dsl.immutable import immutable
from cosimla_dsl.languages import syntax

_LONGEST_TITLE = 140  # characters: two lines of a heading. A longer sentence stays in the introduction
_SENTENCE_END = re.compile(r"(?<!\b\w\.\w)(?<!\bal)(?<!\bvs)(?<!\b[A-Z])(?<!\bFig)[.?!](?=\s+[^\sa-z]|\s*$)")
_DECORATION = re.compile(r"^[-=*#/~_]{2,}|[-=*#/~_]{3,}$")
# A statement of the .chain or the PRISM language that is commented out, or a line for a tool, such as `#!` or `#:`.
_NOT_PROSE = re.compile(
    r"""[:!] | \s* (
        -\*- | (ctmc|dtmc|gsmp|mdp|module)(\s+\S+)?$ | end(module|rewards)$
        | (param|let|reward|tilt|formula|label) \s+ [^\s=(]+ (\([^)]*\))? \s* =
        | query \s+ \S+ (\s+(for|from)\s[^=]*)? \s* =
        | rule \s+ \S+ \s ([^:]*\s)? (rate|prob|weight|after|at|now) \b [^:]* :
        | state \s [^.]* \sin\s ([^.]*\.\.|bool|\{)
        | (truncation|regeneration) \s [^<=>]* [<=>]
        | (const\s | \[\w*\]) .* ; | \w+ \s* : \s* \[ .* ;
        | ("[^"]*" \s* : \s*)? [PSR] (\{[^}]*\})? \s* (=\?|[<>]=?\s*[\d.]+) \s* \[
    )""",
    re.VERBOSE,
)


class Paragraph(NamedTuple):
    text: str
    is_verbatim: bool = False  # it was indented, as a command or a formula is, so its lines are kept


@immutable
class Description:
    """A model in its author's words. All of it is plain text, and any of it may be empty."""

    title: str = ""
    introduction: tuple[Paragraph, ...] = ()
    queries: dict[str, str] = field(default_factory=dict)  # the caption of each query or family
    params: dict[str, str] = field(default_factory=dict)


def from_comments(program: syntax.ParsedProgram, marker: str) -> Description:
    """Read the description from the comments of a program. `marker` begins a comment in its language."""
    header = program.header.span
    top = takewhile(lambda line: not line or line.startswith(marker), map(str.strip, header.source.text.split("\n")))
    title, introduction = title_and_introduction(_prose(line, marker) for line in top)
    definitions = program.all(syntax.Definition)
    # A query that stands for a reward has no statement of its own, and takes the comment of the reward.
    rewards = {each.name.span: each.span for each in definitions if each.keyword == "reward"}
    queries = {each.name.text: rewards.get(each.span, each.span) for each in program.all(syntax.Query)}
    params = {each.name.text: each.span for each in definitions if each.keyword == "param"}
    return Description(
        title or _comment_after(header, marker),
        introduction,
        {name: caption for name, span in queries.items() if (caption := _caption(span, marker))},
        {name: caption for name, span in params.items() if (caption := _caption(span, marker))},
    )


def title_and_introduction(lines: Iterable[str]) -> tuple[str, tuple[Paragraph, ...]]:
    """Split a text into its first sentence or line, and the paragraphs that follow."""
    first, *rest = "\n".join(lines).strip().split("\n")
    while rest and rest[0][:1].islower() and not _SENTENCE_END.search(first):  # the sentence runs on
        first += " " + rest.pop(0)
    end = _SENTENCE_END.search(first)
    length = end.end() if end else len(first)
    if length > _LONGEST_TITLE:
        return "", tuple(_paragraphs([first, *rest]))
    return first[:length].rstrip(".:"), tuple(_paragraphs([first[length:].strip(), *rest]))


def _paragraphs(lines: list[str]) -> Iterator[Paragraph]:
    for (is_text, is_indented), group in groupby(lines, lambda line: (bool(line), line[:1].isspace())):
        if is_text:
            yield Paragraph(("\n" if is_indented else " ").join(line.strip() for line in group), is_indented)


def _prose(comment: str, marker: str) -> str:
    """Return a comment's words with their indentation, or nothing if it is code or decoration."""
    text = comment.removeprefix(marker).lstrip(marker)
    if _NOT_PROSE.match(text):
        return ""
    if _DECORATION.search(text.strip()):
        text = _DECORATION.sub("", text.strip()).strip()
    return text.removeprefix(" ").rstrip() if any(map(str.isalnum, text)) else ""


def _caption(statement: Span, marker: str) -> str:
    """Return the comment at the end of a statement's last or first line, or else the one just above it."""
    first_line, is_broken, _ = statement.text.partition("\n")
    inside = first_line.partition(marker)[2] if is_broken else ""
    return _comment_after(statement, marker) or _prose(inside, marker).strip() or _comment_above(statement, marker)


def _comment_after(statement: Span, marker: str) -> str:
    following = re.compile(rf"[ \t;]*({re.escape(marker)}.*)").match(statement.source.text, statement.end)
    return _prose(following[1], marker).strip() if following else ""


def _comment_above(statement: Span, marker: str) -> str:
    """Return the lines of prose that touch a statement from above, joined."""
    text, lines = statement.source.text, list[str]()
    start = text.rfind("\n", 0, statement.start) + 1
    if text[start : statement.start].strip():  # the comment belongs to an earlier statement on this line
        return ""
    while start:
        end, start = start, text.rfind("\n", 0, start - 1) + 1
        line = text[start:end].strip()
        if not (line.startswith(marker) and (words := _prose(line, marker))):
            break
        lines.append(words.strip())
    return " ".join(reversed(lines))
