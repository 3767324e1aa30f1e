"""The front end: .chain, PRISM or SBML text to a checked IR. It needs neither NumPy nor Numba."""

import os
from importlib import import_module
from typing import NamedTuple

from cosimla_dsl.errors import Source
from cosimla_dsl.languages.chain.settings import split_settings
from cosimla_dsl.languages.document import Document
from cosimla_dsl.languages.text import XML_ENDINGS, normalised, read

__all__ = ["FORMATS", "Document", "format_of", "parse", "read", "split_settings"]


class Format(NamedTuple):
    """A language that models can be written in: the endings of its files, and the class that parses them."""

    endings: tuple[str, ...]
    document: str  # the name of its `Document`, in the file document.py of the folder that has the format's name


FORMATS = {
    "chain": Format((".chain",), "ChainDocument"),
    "prism": Format((".prism", ".pm", ".sm", ".nm"), "PrismDocument"),
    "sbml": Format(XML_ENDINGS, "SbmlDocument"),
}


def format_of(path: str) -> str:
    """The format that a file's ending names. Any other file is read as .chain."""
    ending = os.path.splitext(path)[1].lower()
    return next((name for name, format in FORMATS.items() if ending in format.endings), "chain")


def parse(source: Source, format: str = "chain", props: Source | None = None) -> Document:
    """Parse a model and its file of properties, if any. Only this format's parser is imported."""
    document: type[Document] = getattr(import_module(f"{__name__}.{format}.document"), FORMATS[format].document)
    return document.parse(normalised(source), normalised(props) if props else None)
