"""Find the mistakes of a PRISM model that come after its first."""

import contextlib
import re
from collections.abc import Iterator, Sequence

from cosimla_dsl.errors import CosimlaError, Source, Span
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking.mistakes import Mistakes
from cosimla_dsl.languages.document import Unsupported
from cosimla_dsl.languages.prism import tree
from cosimla_dsl.languages.prism.properties import Vocabulary
from cosimla_dsl.languages.prism.reader import PRISM, code_of
from cosimla_dsl.languages.syntax import only
from cosimla_dsl.languages.text import whole

# What stands between statements.
_BOUNDARY = re.compile(r';|\b(?:[dc]tmc|endmodule|endrewards|endinit)\b|\bmodule\s+\w+|\brewards\b(?:\s*"\w*")?')


def note_syntax_errors(source: Source, mistakes: Mistakes) -> None:
    """Note each syntax error. After each, its statement is blanked out and the text is parsed again."""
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
    """Return the first syntax error in a partly blanked copy of the source, placed in the source itself."""
    try:
        PRISM.parse(whole(Source(source.name, text)), "model")
    except CosimlaError as error:
        return CosimlaError(error.message, error.span and Span(source, error.span.start, error.span.end), error.hint)
    return None


def misused_names(statements: Sequence[syntax.Node]) -> Iterator[CosimlaError]:
    """Yield the first unknown name or wrong call in each expression."""
    nodes = list(syntax.walk(*statements))
    declared = [node.name for node in nodes if isinstance(node, tree.Constant | syntax.Definition | syntax.Slot)]
    declared += [new for renaming in only(tree.Renaming, nodes) for _, new in renaming.pairs]
    labels = ["init", "deadlock", *(label.name.text for label in only(tree.Label, nodes))]
    words = Vocabulary({name.text for name in declared}, {name: syntax.Name(nodes[0].span, name) for name in labels})
    for expression in filter(None, (each for node in nodes for each in _expressions(node))):
        try:
            with contextlib.suppress(Unsupported):  # that is no mistake unless it is needed
                words.expression(expression)
        except CosimlaError as error:
            yield error


def _expressions(node: syntax.Node) -> Sequence[syntax.Node | None]:
    match node:
        case tree.Constant() | tree.Label() | syntax.Definition():
            return [node.value]
        case syntax.State():
            return [node.domain, node.initial]
        case tree.Initial():
            return [node.condition]
        case tree.Command():
            return [node.guard]
        case tree.Branch():
            return [node.weight, *node.updates]
        case tree.RewardItem():
            return [node.guard, node.value]
    return []
