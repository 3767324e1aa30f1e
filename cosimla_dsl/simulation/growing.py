"""Arrays that grow at their end. A large one sets addresses aside, so that it seldom has to move.

The system gives a page memory only when it is first written, so unused addresses cost nothing. A move costs the copy,
and more for the fresh pages that it touches.
"""

import math
from typing import Any

import numpy as np

from cosimla_dsl.simulation.machine import memory_limit, unused_addresses_are_free

_LEAST_BYTES = 1 << 20  # a smaller array moves at once
# A large array sets aside this many bytes, or this share of the memory, since a system may limit what it promises.
_SPARE_BYTES, _SPARE_SHARE = 256 << 20, 1 / 64


def longer(array: Any, length: int) -> Any:
    """Return a copy that is padded with rows of zeros to this length."""
    result = np.zeros((length, *array.shape[1:]), array.dtype)
    result[: len(array)] = array
    return result


def grown(array: Any, length: int) -> Any:
    """Return the array padded with rows of zeros to this length, in the same memory if possible.

    The array must own its memory, or be the latest result of this function for that memory.
    """
    whole = array if array.base is None else array.base
    if len(whole) < length:
        row_bytes = array.itemsize * math.prod(array.shape[1:])
        spare_rows = 0
        if length * row_bytes >= _LEAST_BYTES and unused_addresses_are_free():
            spare_rows = int(min(_SPARE_BYTES, _SPARE_SHARE * memory_limit())) // row_bytes
        whole = longer(array, max(length, spare_rows))
    return whole[:length]


def unattached(part: Any) -> Any:
    """Return the same memory as an array that names no larger one as its base. SciPy would copy a small part."""
    return np.asarray(memoryview(part))
