"""Every mistake of syntax in a PRISM model: the statement with the first is blanked, and the rest parsed again."""

import re

from cosimla_dsl.errors import CosimlaError, Source, Span
from cosimla_dsl.languages.checking.mistakes import Mistakes
from cosimla_dsl.languages.grammars import whole
from cosimla_dsl.languages.prism.reader import PRISM, code_of

# What stands between statements.
_BOUNDARY = re.compile(r';|\b(?:[dc]tmc|endmodule|endrewards|endinit)\b|\bmodule\s+\w+|\brewards\b(?:\s*"\w*")?')


def note_syntax_errors(source: Source, mistakes: Mistakes) -> None:
    code = code_of(whole(source))
    boundaries = [match.span() for match in _BOUNDARY.finditer(code)]
    words = re.findall(r"\w+", code)
    # If a block is not opened or not closed, all that follows is out of place.
    blocks_match = all(words.count(word) == words.count(f"end{word}") for word in ("module", "rewards"))
    text = source.text
    while error := _first_error(source, text):
        mistakes.note(error)
        place = error.span.start if error.span else 0
        start = max((end for _, end in boundaries if end <= place), default=0)
        end = next((first for first, last in boundaries if last > place), len(code))
        if code.startswith((";", "endinit"), end):
            end = next(last for first, last in boundaries if first == end)
        blanked = text[:start] + re.sub(r"\S", " ", text[start:end]) + text[max(start, end) :]
        if not blocks_match or place > end or blanked == text:
            return
        text = blanked


def _first_error(source: Source, text: str) -> CosimlaError | None:
    """The first error in a copy of the source, placed in the source itself."""
    try:
        PRISM.parse(whole(Source(source.name, text)), "model")
    except CosimlaError as error:
        return CosimlaError(error.message, error.span and Span(source, error.span.start, error.span.end), error.hint)
    return None
