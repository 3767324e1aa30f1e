"""All that is wrong with a file, for `--check` and for editors. A run stops at the first mistake instead."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from cosimla_dsl import collector, languages
from cosimla_dsl.errors import CosimlaError, Source, UsageError
from cosimla_dsl.ir import limits
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.chain.document import ChainDocument
from cosimla_dsl.languages.chain.recovery import RecoveredText, recover
from cosimla_dsl.languages.checking import checker
from cosimla_dsl.languages.checking.expressions import ExpressionChecker
from cosimla_dsl.languages.checking.mistakes import MOST_MISTAKES, Mistakes
from cosimla_dsl.languages.document import Document
from cosimla_dsl.languages.text import normalised


@dataclass
class Review:
    """What a check of a whole file has found."""

    mistakes: list[CosimlaError] = field(default_factory=list)  # in the order of the file
    warnings: list[str] = field(default_factory=list)
    first: CosimlaError | None = None  # the one that was found first, which is where a run would stop
    stopped: bool = False  # the check ended early, so there may be more
    text: RecoveredText = field(default_factory=RecoveredText)  # the statements, if it is a .chain file
    known: ExpressionChecker | None = None  # the values of its names


def review(
    source: Source,
    format: str = "chain",
    props: Source | None = None,
    params: Mapping[str, object] | None = None,
    queries: Sequence[str] = (),
) -> Review:
    """Check a model with its options, and go on after each mistake as far as that is possible."""
    result, mistakes = Review(), Mistakes(MOST_MISTAKES)
    document = None
    try:
        with limits.guarding_stack(), collector.paused():
            document = _read(source, format, props, mistakes, result.text)
            if document and (program := _program(document, params or {}, queries, mistakes)):
                examined = checker.examine(program, mistakes)
                result.known, result.warnings = examined.known, list(examined.warnings)
    except CosimlaError as error:
        mistakes.found.append(error)
    result.stopped = result.known is None
    found = [document.explained(error) if document else error for error in mistakes.found]
    result.first = next(iter(found), None)
    result.mistakes = sorted(found, key=lambda error: _rank(error, source))
    # On a line with a mistake, a warning most likely has the same cause.
    lines = tuple(f"{error.span.source.name}:{error.span.line}:" for error in found if error.span)
    result.warnings = [warning for warning in result.warnings if not warning.startswith(lines)]
    return result


def _read(
    source: Source, format: str, props: Source | None, mistakes: Mistakes, text: RecoveredText
) -> Document | None:
    """Return the document, or as much of it as parses."""
    try:
        document = languages.parse(source, format, props)
    except UsageError:
        raise
    except CosimlaError:
        if format == "chain" and (rest := recover(normalised(source), mistakes, text)):
            return rest
        if format == "prism":
            from cosimla_dsl.languages.prism.recovery import note_syntax_errors

            note_syntax_errors(normalised(source), mistakes)
        if mistakes.found:
            return None
        raise
    if isinstance(document, ChainDocument):
        text.statements += [document.header, *document.statements]
    return document


def _program(
    document: Document, params: Mapping[str, object], queries: Sequence[str], mistakes: Mistakes
) -> syntax.ParsedProgram | None:
    """Apply the options to the document. If that fails, note the mistakes and return None."""
    try:
        return document.program(params, queries)
    except CosimlaError as first:
        if mistakes.unread and isinstance(first, UsageError):  # the option may name what was not read
            return document.program({}, ())
        distinct: dict[str, CosimlaError] = {}
        for error in (first, *document.mistakes_in_translation()):
            mistakes.note(distinct.setdefault(error.message, error))
        return None


def _rank(error: CosimlaError, model: Source) -> tuple[bool, str, int]:
    """Return a sort key: the model's mistakes come first, then those of its properties and options, each by place."""
    name, start = (error.span.source.name, error.span.start) if error.span else ("", 0)
    return name != model.name, name, start
