"""The Matrix Market format, with the comments in which `--emit matrix` gives the names and the start."""

import io
import json
import re
from functools import partial

from scipy.io import mminfo, mmread, mmwrite

from cosimla_dsl.errors import CosimlaError, Source
from cosimla_dsl.languages.matrix.entries import Matrix, check_count, check_shape, compressed

_EMITTED = re.compile(r".*\n% transition (rates|probabilities)\n% row ")
_NAME = re.compile(r'^% name \d+ (".*")$', re.MULTILINE)
_START = re.compile(r"^% start (\d{1,9})$", re.MULTILINE)
_FIRST_NUMBERS = re.compile(r"^[ \t]*[^%\s]", re.MULTILINE)
_NUMERIC = b"0123456789+-.eE \t\n"
_STRAY = re.compile(r"(?<!\S)(?![-+]?(?:nan|inf|infinity|[-+.\deE]+)(?!\S))\S+", re.IGNORECASE | re.ASCII)
_FORM = "a Matrix Market file starts with a line such as `%%MatrixMarket matrix coordinate real general`"


def read(source: Source) -> Matrix:
    file, text = source.name, source.text
    if not text.startswith("%%MatrixMarket"):
        raise CosimlaError(f"{file}:1: this is not in the Matrix Market format", hint=_FORM)
    body = match.start() if (match := _FIRST_NUMBERS.search(text)) else len(text)
    comments, content = text[:body], text.encode(errors="replace")
    try:
        rows, columns, count, layout, field, _ = mminfo(io.BytesIO(content))
        check_shape(file, (rows, columns))
        check_count(file, count)
        if field == "pattern":
            raise CosimlaError(f"{file}:1: a `pattern` matrix has no values", hint="save the probabilities or rates")
        _refuse_strays(source, body)
        if field == "integer":  # SciPy would drop the decimals of an entry that has some
            content = content.replace(b"integer", b"real", 1)
        entries = compressed(file, mmread(io.BytesIO(content + b"\n")))
        names = [json.loads(name) for name in _NAME.findall(comments)]
    except (ValueError, OverflowError) as error:
        raise CosimlaError(f"{file}: cannot read this matrix: {error}") from None
    start = int(match[1]) if (match := _START.search(comments)) else 1
    if not 1 <= start <= rows:
        raise CosimlaError(f"{file}: the comment `start {start}` names no row of the matrix")
    line_of = partial(_line_of, text, body) if layout == "coordinate" else lambda row: None
    return Matrix(file, entries, names, line_of, start - 1, bool(_EMITTED.match(comments)))


def _refuse_strays(source: Source, body: int) -> None:
    """Refuse a word such as `0,5` or `1D-3`, of which SciPy would read only the first digits."""
    has_others = source.text[body:].encode(errors="replace").translate(None, _NUMERIC)
    if has_others and (stray := _STRAY.search(source.text, body)):
        line = source.text.count("\n", 0, stray.start()) + 1
        raise CosimlaError(f"{source.name}:{line}: `{stray[0]}` is not a number", hint="write 0.5 or 1e-3")


def _line_of(text: str, body: int, row: int) -> int | None:
    """The line of a row's first entry, if it has one."""
    entry = re.compile(rf"\n[ \t]*{row + 1}[ \t]").search(text, body)
    return text.count("\n", 0, entry.end()) + 1 if entry else None


def write(matrix: Matrix, continuous: bool, start: int) -> str:
    """Write the whole matrix in its own order, so that each state keeps its number or name."""
    comments = [f" transition {'rates' if continuous else 'probabilities'}"]
    comments += (f" name {row} {json.dumps(name)}" for row, name in enumerate(matrix.names, 1))
    comments += [f" start {start + 1}"] if start else []
    text = io.BytesIO()
    mmwrite(text, matrix.entries, "\n".join(comments), symmetry="general")
    return text.getvalue().decode()
