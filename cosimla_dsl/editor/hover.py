"""What a word means, as Markdown. The user's own text stands only in fenced blocks, so it is never markup."""

import contextlib
import re

from cosimla_dsl import ir
from cosimla_dsl.editor import glossary
from cosimla_dsl.editor.buffer import Buffer
from cosimla_dsl.editor.symbols import NameKind, Symbol
from cosimla_dsl.errors import Span, printable
from cosimla_dsl.ir.arithmetic import Fault, show
from cosimla_dsl.languages.checking import values
from cosimla_dsl.languages.checking.expressions import ExpressionChecker
from cosimla_dsl.languages.checking.values import Array, Named, Value

_LONGEST_DEFINITION = 1000  # characters
_MOST_ITEMS = 12  # that are shown of one list


def explain(buffer: Buffer, word: Span) -> str | None:
    """Return the hover text for a word, or None if it is neither a declared name nor a built-in in its place."""
    if symbol := buffer.symbol_at(word):
        return _of_symbol(symbol, buffer)
    if not buffer.is_called(word):
        entry = glossary.names().get(word.text)
        return _of_entry(entry) if entry and buffer.is_operand(word) else None
    tables = [glossary.functions(), glossary.laws_of_times(), glossary.laws_of_draws()]
    if buffer.before(word.start).rstrip().endswith("~"):
        tables.reverse()
    return next((_of_entry(table[word.text]) for table in tables if word.text in table), None)


def _of_entry(entry: glossary.Entry) -> str:
    return "\n\n".join([_fenced("\n".join(entry.usages), "chain"), entry.meaning])


def _of_symbol(symbol: Symbol, buffer: Buffer) -> str:
    span = symbol.declaration
    remark = re.compile(r"[ \t;]*#.*").match(span.source.text, span.end)
    definition = span.text + (remark[0] if remark else "")
    if len(definition) > _LONGEST_DEFINITION:
        definition = definition[:_LONGEST_DEFINITION] + " …"
    blocks = [_fenced(definition, "chain")]
    if (known := buffer.review.known) and (summary := _summary(symbol, known)):
        blocks.append(_fenced(summary, "text"))
    return "\n\n".join(blocks)


def _summary(symbol: Symbol, known: ExpressionChecker) -> str | None:
    """Describe a constant's value, or a variable's shape and domain. Return None if a mistake leaves it unknown."""
    value = known.globals.get(symbol.name)
    if value is None or symbol.name in known.names.lost:
        return None
    leaves = [values.raw(leaf) for leaf in values.leaves(value)]
    if symbol.kind is NameKind.VARIABLE and leaves:
        return _of_variable(symbol, value, known)
    if symbol.kind in (NameKind.PARAM, NameKind.LET, NameKind.REWARD):
        if not all(map(known.graph.is_constant, leaves)):
            return f"{values.kind(value)}, which is not constant"
        with contextlib.suppress(Fault):
            return f"{symbol.name} = {_written(value, known)}"
    return None


def _of_variable(symbol: Symbol, value: Value, known: ExpressionChecker) -> str:
    first = values.raw(next(values.leaves(value)))
    assert isinstance(first, ir.Var)
    variable = known.variables[first.index]
    domain = "..".join("" if end is None else str(end) for end in (variable.low, variable.high))
    if variable.labels:
        domain = f"{{{', '.join(variable.labels.values())}}}"
    shape = str(list(value.shape)) if isinstance(value, Array) else ""
    return f"{symbol.name}{shape} in {domain}"


def _written(value: Value, known: ExpressionChecker) -> str:
    """Format a constant's value, with long lists cut short."""
    if isinstance(value, Array):
        items = [_written(item, known) for item in value.items[:_MOST_ITEMS]]
        return f"[{', '.join(items)}{', …' if len(value.items) > _MOST_ITEMS else ''}]"
    number = known.graph.constants.value(values.raw(value))
    if isinstance(value, Named):
        return next(name for name, code in known.names.codes.items() if code == number)
    return show(number)


def _fenced(text: str, language: str) -> str:
    """Put the text in a Markdown code block, whose fence is longer than any run of backticks in the text."""
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    return "\n".join([fence + language, printable(text.replace("\t", "    ")), fence])
