"""The front end: .chain, PRISM, SBML or a matrix to a checked IR. Only a matrix needs NumPy."""

import os
from importlib import import_module
from typing import NamedTuple

from cosimla_dsl.errors import Source
from cosimla_dsl.languages.chain.settings import split_settings
from cosimla_dsl.languages.document import Document
from cosimla_dsl.languages.text import MATRIX_ENDINGS, XML_ENDINGS, normalised, read, read_model

__all__ = ["FORMATS", "Document", "format_of", "parse", "read", "read_model", "split_settings"]


class Format(NamedTuple):
    """A language that models can be written in: the endings of its files, and the class that parses them."""

    endings: tuple[str, ...]
    document: str  # the name of its `Document`, in the file document.py of the folder that has the format's name


FORMATS = {
    "chain": Format((".chain",), "ChainDocument"),
    "prism": Format((".prism", ".pm", ".sm", ".nm"), "PrismDocument"),
    "sbml": Format(XML_ENDINGS, "SbmlDocument"),
    "matrix": Format(MATRIX_ENDINGS, "MatrixDocument"),
}


def format_of(path: str) -> str:
    """The format that a file's ending names. Any other file is read as .chain."""
    ending = os.path.splitext(path)[1].lower()
    return next((name for name, format in FORMATS.items() if ending in format.endings), "chain")


def parse(source: Source, format: str = "chain", props: Source | None = None) -> Document:
    """Parse a model and its file of properties, if any. Only this format's parser is imported."""
    document: type[Document] = getattr(import_module(f"{__name__}.{format}.document"), FORMATS[format].document)
    return document.parse(normalised(source), normalised(props) if props else None)
