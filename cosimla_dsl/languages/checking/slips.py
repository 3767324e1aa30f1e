"""Warnings for text that is valid, but was probably meant otherwise: `n =+ 1`, and `1 // word`."""

import math
import re
from collections.abc import Iterator, Mapping

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError, Span
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking.values import Value
from cosimla_dsl.languages.syntax import COMMENT_HINT
from cosimla_dsl.languages.text import plain

# The rest of a line that could be a comment: it starts with a word, and has no part of a statement around it.
_REMARK = re.compile(r"//[ \t]*[^\W\d](?:[^][()#:,;\n]|\([^()\n]*\)|\[[^][\n]*\])*$", re.MULTILINE)


def swapped_signs(program: syntax.ParsedProgram) -> Iterator[str]:
    """Warn of `n =+ 1`, which sets n to 1.

    With no spaces at all, `x=-1` is ordinary, and so is `x=+1` if x can be negative.
    """
    signed = {
        slot.name.text
        for state in program.all(syntax.State)
        for slot in state.slots
        if isinstance(getattr(state.domain, "low", None), syntax.Prefix)
    }
    for update in (update for rule in program.all(syntax.Rule) for update in syntax.only(syntax.Update, rule.updates)):
        written = re.match(r"[^=']*?[\w\]](\s*)=([-+])(\s*)", plain(update.span.text))
        if not written:
            continue
        name, sign, spaced = update.target.text, written[2], written[1] or written[3]
        if spaced or (sign == "+" and name not in signed):
            change = "add to" if sign == "+" else "subtract from"
            yield (
                f"{update.span.place}: `={sign}` sets `{name}`, and does not {change} it: "
                f"write `{sign}=`; or to set it, `= {sign}`"
            )


def divided_by_comments(program: syntax.ParsedProgram, known: Mapping[str, Value]) -> Iterator[str]:
    """Warn of `param mu = 1 // servers`, which divides. `known` has the values of the model's names."""
    for node in syntax.walk(*(each for each in program.statements if "//" in each.span.text)):
        if not isinstance(node, syntax.Infix) or "//" not in node.ops:
            continue
        place = node.ops.index("//")
        text = node.span.source.text
        left, right = node.operands[place : place + 2]
        gap = re.search(r"(\s*)(//)(\s*)$", text[left.span.end : right.span.start])
        if not gap or not _REMARK.match(text, start := left.span.end + gap.start(2)):
            continue
        set_apart = gap[1] not in ("", " ") or (gap[1] and not gap[3])
        if set_apart or _is_pointless(node, place, known):
            yield (
                f"{Span(node.span.source, start, start).place}: `//` divides by `{right.span.text}` and rounds down: "
                "a comment starts with `#`; if the division was meant, put it in parentheses"
            )


def _is_pointless(node: syntax.Infix, place: int, known: Mapping[str, Value]) -> bool:
    """Whether the `//` at this place is unlikely to be meant as a division, as it is in `100 // size`.

    That is so if the dividend is a written number, and it or the divisor is not whole, or the quotient is trivial.
    """
    numerator = [part for part in syntax.walk(*node.operands[: place + 1]) if not isinstance(part, syntax.Prefix)]
    factors = [part.value for part in numerator if isinstance(part, syntax.Literal)]
    if len(factors) < len(numerator):
        return False
    if "/" in node.ops[:place] or any(isinstance(factor, float) and not factor.is_integer() for factor in factors):
        return True
    top, divisor = math.prod(factors), known.get(node.operands[place + 1].span.text)
    if isinstance(divisor, ir.Param | ir.Const):
        return not (float(divisor.value).is_integer() and 1 <= divisor.value <= top > 1)
    return top <= 1


def blaming_comment(error: CosimlaError) -> CosimlaError:
    """Add the hint on comments to an error about the word after a `//`, or about that division."""
    if error.span:
        text, end = error.span.source.text, error.span.end
        mark = text.rfind("//", text.rfind("\n", 0, end) + 1, end)
        if mark >= 0 and text[mark + 2 : end].partition("(")[0].strip().isidentifier() and _REMARK.match(text, mark):
            hint = f"{COMMENT_HINT}. Otherwise: {error.hint}" if error.hint else COMMENT_HINT
            return type(error)(error.message, error.span, hint)
    return error
