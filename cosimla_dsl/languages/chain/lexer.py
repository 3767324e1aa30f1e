"""The Pygments lexer. grammar/vscode/chain.tmLanguage.json has the same rules for VS Code."""

from collections.abc import Iterable, Iterator

from pygments.lexer import RegexLexer, default, include
from pygments.token import Comment, Keyword, Name, Number, Operator, Punctuation, Text, _TokenType

from cosimla_dsl.languages.text import LETTER, plain

_NAME = rf"(?![0-9]){LETTER}+"
_NUMBER = r"(?:[0-9][0-9_]*(?:\.(?!\.)[0-9_]*)?|\.[0-9][0-9_]*)(?:[eE][+-]?[0-9]+)?"


def _word(choices: str) -> str:
    """Return a pattern that matches any of these space-separated words, but not the start of a longer name."""
    return f"(?:{'|'.join(choices.split())})(?!{LETTER})"


_STATEMENT = _word("dtmc ctmc param let state rule reward truncation regeneration query")
_CLAUSE = _word("for in when init if then else stay")
# These are keywords only after an operand, where no name can stand: `rate rate` is the keyword, then a parameter.
_UNRESERVED = _word(
    "rate prob weight draw until before wrt factor basis level at within after from copies speed period given each now"
)
# These are keywords only before the source of a move.
_JOB = rf"{_word('first last any all')}(?=\s+{_NAME}\s*(?:\[[^:\n]*?\]\s*)?->)"


class ChainLexer(RegexLexer):
    """The syntax highlighter for cosimla's .chain language."""

    name = "Chain"
    aliases = ("chain", "cosimla")
    filenames = ("*.chain",)
    mimetypes = ("text/x-chain",)

    tokens = {  # noqa: RUF012 (Pygments declares it as an instance variable)
        "blank": [(r"[ \t\n]+", Text), (r"#.*", Comment.Single)],
        "root": [include("blank"), (_word("gsmp"), Keyword.Declaration, "model"), default("model")],
        "model": [
            include("blank"),
            (_STATEMENT, Keyword.Declaration),
            (_word("tilt"), Keyword.Declaration, "after tilt"),
            (rf"for[ \t]+{_word('time')}(?!\s*{_word('in')})", Keyword),
            (_CLAUSE, Keyword),
            (_JOB, Keyword),
            (_word("and or not"), Operator.Word),
            (_word("bool"), Keyword.Type),
            (_word("true false rest"), Keyword.Constant, "after operand"),
            (rf"{_NAME}(?=[ \t]*\()", Name.Function),
            (_NAME, Name, "after operand"),
            (_NUMBER, Number, "after operand"),
            (r"[)\]}]", Punctuation, "after operand"),
            (r"[(\[{,:;]", Punctuation),
            (r"->|\.\.|\*\*|//|[-+=!<>]=|[-+*/%^=<>≤≥≠~]", Operator),
        ],
        "after operand": [include("blank"), (_UNRESERVED, Keyword, "#pop"), default("#pop")],
        # In `tilt until = 2`, it is the name of a rule.
        "after tilt": [include("blank"), (rf"{_word('until')}(?!\s*=)", Keyword, "#pop"), default("#pop")],
    }

    def get_tokens_unprocessed(
        self, text: str, stack: Iterable[str] = ("root",)
    ) -> Iterator[tuple[int, _TokenType, str]]:
        """Read `−` and `×` as the parser does, and give them back as they were written."""
        for start, kind, token in super().get_tokens_unprocessed(plain(text), stack):
            yield start, kind, text[start : start + len(token)]
