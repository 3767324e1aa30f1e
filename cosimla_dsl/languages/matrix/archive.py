"""`.npz` files, as `scipy.sparse.save_npz` and `numpy.savez` write them. The text of one is its bytes in Base64."""

import base64
import io
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cosimla_dsl.errors import CosimlaError, Source
from cosimla_dsl.ir import limits
from cosimla_dsl.languages.matrix.entries import Matrix, check_shape, compressed

_HOW = "save the matrix with `scipy.sparse.save_npz`, or as the only array of `numpy.savez`"
_DAMAGE = (ValueError, TypeError, KeyError, OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


def read(source: Source) -> Matrix:
    try:
        content = base64.b64decode(source.text)
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.MATRIX_BYTES:
                raise limits.exceeded(f"{source.name} unpacks to too many bytes", limits.MATRIX_BYTES, None)
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            is_sparse = "format" in arrays.files and "shape" in arrays.files
            numbers = _sparse(source.name, content) if is_sparse else _only_array(source.name, arrays)
            names = [str(name) for name in arrays["names"].tolist()] if "names" in arrays.files else []
    except _DAMAGE as error:
        cause = "it holds pickled objects, which are never loaded" if "pickle" in str(error) else error
        raise CosimlaError(f"cannot read {source.name}: {cause}", hint=_HOW) from None
    return Matrix(source.name, compressed(source.name, numbers), names)


def _sparse(file: str, content: bytes) -> Any:
    numbers = sparse.load_npz(io.BytesIO(content))
    check_shape(file, numbers.shape)
    if numbers.format in ("csr", "csc", "bsr"):  # SciPy trusts their indices unless it is asked to check them
        numbers.check_format()
    return numbers


def _only_array(file: str, arrays: Any) -> Any:
    keys = [key for key in arrays.files if key != "names"]
    if len(keys) != 1:
        raise CosimlaError(f"{file} holds {len(keys)} arrays, not one: {', '.join(keys) or 'it is empty'}", hint=_HOW)
    return np.asarray(arrays[keys[0]])


def packed(file: str, entries: Any, names: Sequence[str]) -> Source:
    """The source that `read` turns back into this CSR array and these names."""
    content = io.BytesIO()
    parts = {name: getattr(entries, name) for name in ("format", "shape", "data", "indices", "indptr")}
    np.savez(content, **parts, names=np.array(names, str))
    return Source(file, base64.b64encode(content.getbuffer()).decode())
