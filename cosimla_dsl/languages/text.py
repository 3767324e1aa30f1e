"""Files as people save them: any common encoding and line ending, and symbols pasted from a paper."""

import base64
import codecs
import os
import unicodedata
from pathlib import Path

from cosimla_dsl.errors import CosimlaError, Source, Span
from cosimla_dsl.ir import limits

# The names of the sources that hold the text of these options.
SET_OPTION, QUERY_OPTION = "--set", "--query"
XML_ENDINGS = ".xml", ".sbml"
MATRIX_ENDINGS = ".mtx", ".npz", ".csv"
# A pattern for one character of a name, as in the grammar's NAME.
LETTER = r"[^\x00-/:-@\[-^`{-\x7f≤≥≠]"
# How many characters either side of a place a pattern may look at, so that it stays quick on a line of any length.
CONTEXT_CHARACTERS = 300

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DOCUMENTS = {
    b"PK\x03\x04": "a zip or Office file",
    b"\xd0\xcf\x11\xe0": "an Office file",
    b"%PDF": "a PDF file",
    b"{\\rtf": "a rich-text file",
}
_SPACES = "\v\f\x1a\x85\xa0\u1680\u202f\u205f\u2060\u3000\ufeff\u200e\u200f" + "".join(map(chr, range(0x2000, 0x200C)))
# One character for one, so that offsets into the plain text are offsets into the source.
_PLAIN = str.maketrans(
    {
        **dict.fromkeys(_SPACES, " "),
        **dict.fromkeys("−–‐‑", "-"),
        **dict.fromkeys("×·⋅∗", "*"),
        **dict.fromkeys("“”", '"'),
        **dict.fromkeys("’′", "'"),
        **{"÷": "/", "∕": "/", "∼": "~", "⩽": "≤", "⩾": "≥", "≦": "≤", "≧": "≥"},
    }
)


def read(path: str | os.PathLike[str], remedy: str = "save the model as plain text") -> Source:
    """Read a file as normalised text, in any common encoding. `remedy` is the hint for a file that is no text."""
    name = os.fspath(path)
    return _as_text(name, _content(name, _most_bytes(name)), remedy)


def read_model(name: str) -> Source:
    """Read a model's file. The text of a binary matrix is its bytes in Base64, so that a record can hold it."""
    content = _content(name, _most_bytes(name, is_model=True))
    if name.lower().endswith(".npz"):
        return Source(name, base64.b64encode(content).decode())
    return _as_text(name, content, "save the model as plain text")


def _content(name: str, most: int) -> bytes:
    if os.path.isdir(name):
        raise CosimlaError(f"{name} is a folder, not a file")
    try:
        with open(name, "rb") as file:
            content = file.read(most + 1)
    except FileNotFoundError:
        twin = Path(f"{name}.chain")
        hint = f"did you mean {twin}?" if os.path.exists(twin) else None
        raise CosimlaError(f"cannot read {name}: no such file", hint=hint) from None
    except (OSError, ValueError) as error:
        raise CosimlaError(f"cannot read {name}: {getattr(error, 'strerror', error)}") from None
    if len(content) > most:
        raise limits.exceeded(f"{name} has too many bytes", most, None)
    return content


def _as_text(name: str, content: bytes, remedy: str) -> Source:
    for signature, kind in _DOCUMENTS.items():
        if content.startswith(signature):
            raise CosimlaError(f"{name} is {kind}, not plain text", hint=remedy)
    text = _decode(content)
    if "\0" in text:
        raise CosimlaError(f"{name} is a binary file, not text", hint=remedy)
    return normalised(Source(name, text))


def _most_bytes(name: str, is_model: bool = False) -> int:
    if is_model and name.lower().endswith(MATRIX_ENDINGS):
        return limits.MATRIX_BYTES
    return limits.XML_BYTES if name.lower().endswith(XML_ENDINGS) else limits.FILE_BYTES


def _decode(content: bytes) -> str:
    """Decode UTF-32 or UTF-16 if the bytes show it, and otherwise each line as UTF-8 or Windows-1252."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding, errors="replace")
    if content.isascii() and b"\0" not in content:  # the quick way, for a file of millions of lines
        return content.decode()
    # UTF-16 without a mark: a model is mostly ASCII, so every other byte is 0.
    even, odd = content[0::2].count(0), content[1::2].count(0)
    if max(even, odd) > len(content) / 4 and min(even, odd) <= len(content) / 20:
        return content.decode("utf-16-be" if even > odd else "utf-16-le", errors="replace")
    return "".join(map(_decode_line, content.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)))


def _decode_line(line: bytes) -> str:
    """Decode one line alone, so that a comment pasted from an old file does not spoil a name elsewhere."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def normalised(source: Source) -> Source:
    """The source with no byte-order mark and one kind of line ending."""
    if len(source.text) > (most := _most_bytes(source.name, is_model=True)):
        raise limits.exceeded(f"{source.name} has too many characters", most, None)
    text = source.text.lstrip("\ufeff").replace("\r\n", "\n")
    for ending in "\r\u2028\u2029":
        text = text.replace(ending, "\n")
    return Source(source.name, text)


def plain(text: str) -> str:
    """The text with typographic spaces and operators replaced by those that the grammars know."""
    return text.translate(_PLAIN)


def option(name: str, text: str) -> Span:
    """The whole text of an option, as a source of its own."""
    return whole(normalised(Source(name, text)))


def is_letter(char: str) -> bool:
    """Whether the character may stand in a name.

    Any script may, with subscript digits and the joiners that some need.
    """
    return f"a{char}".isidentifier() or char in "₀₁₂₃₄₅₆₇₈₉\u200c\u200d"


def canonical(name: str) -> str:
    """One spelling for names that look the same: an accent as one character or two, micro or mu."""
    return unicodedata.normalize("NFC", name).replace("\xb5", "\u03bc")


def whole(source: Source) -> Span:
    """Return the span of all of a source's text."""
    return Span(source, 0, len(source.text))


def split_at_commas(text: str) -> list[str]:
    """Split the text at each comma that is outside all brackets and parentheses."""
    parts, start, depth = [], 0, 0
    for place, char in enumerate(text):
        depth += (char in "([") - (char in ")]")
        if char == "," and depth <= 0:
            parts.append(text[start:place])
            start = place + 1
    return [*parts, text[start:]]
