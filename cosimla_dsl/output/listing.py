"""The text of a model as HTML."""

import html

import pygments
from pygments.formatters.html import HtmlFormatter

from cosimla_dsl.languages.chain.lexer import ChainLexer

# Colouring this many characters takes about 0.2 s. A longer model is left plain, so that its report stays quick.
MOST_COLOURED = 50_000
_ARCHIVE = "UEsDB"  # how an .npz file starts in Base64


def listing(text: str, format: str) -> str:
    """Return the text escaped for HTML. In the .chain language, its tokens have Pygments' CSS classes."""
    if format == "matrix" and (len(text) > MOST_COLOURED or text.startswith(_ARCHIVE)):
        return "The matrix is binary, or too long to show. A record of the run holds it."
    text = text.strip("\n")
    if format != "chain" or len(text) > MOST_COLOURED:
        return html.escape(text)
    return pygments.highlight(text, ChainLexer(), HtmlFormatter(nowrap=True)).removesuffix("\n")
